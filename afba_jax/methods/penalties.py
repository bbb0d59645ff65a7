"""The penalties of `FourierADMM`: ρ₀ for f and a ρᵢ for each gᵢ, kept as `Steps(1/ρ₀, ρ)`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.tree import Flag, Scalar, Scale, Vector
from afba_jax.methods.balance import distance_moved, rebalance
from afba_jax.methods.geometry import Geometry
from afba_jax.operators import Stack
from afba_jax.problems import Probe, Problem, Steps

# A term's stiffness is ρ‖L‖². These are shares of the greatest: f's at first, and any at least.
_FIRST_SHARE, _LEAST_SHARE = 0.1, 1e-2
# Distances alone feed back, since a large ρ shortens the moves of x and so raises ρ.
_RESIDUAL_WEIGHT = 0.25


def first(geometry: Geometry) -> Steps:
    gamma1, gamma2 = geometry.steps(smooth=0)
    return Steps(gamma1 / _FIRST_SHARE, gamma2)


def spectrum_bounds(problem: Any) -> list[Array | None]:
    """`gram_spectrum_bound` of each Lᵢ."""
    L = problem.coupling
    blocks = L.operators if isinstance(L, Stack) and isinstance(problem.g, tuple) else (L,)
    return [block.gram_spectrum_bound() for block in blocks]


def metric_spectrum(problem: Problem, steps: Steps, geometry: Geometry) -> Array:
    """The spectrum of an M ⪰ ρ₀I + Σ ρᵢLᵢ*Lᵢ."""
    rhos, squares = jax.tree.leaves(steps.dual), jax.tree.leaves(_squared_norms(geometry))
    spectrum = 1 / steps.primal
    for bound, rho, square in zip(spectrum_bounds(problem), rhos, squares, strict=True):
        spectrum = spectrum + rho * (square if bound is None else bound.astype(rho.dtype))
    return spectrum


def retuned(
    problem: Problem, steps: Steps, geometry: Geometry, probe: Probe, anchor: Vector, settled: Flag
) -> tuple[Steps, Geometry]:
    """Each ρᵢ moved toward ‖Δyᵢ‖/‖LᵢΔx‖ since `anchor`, and the geometry with that balance.

    Once `settled`, it also leans toward the value at which the relative residuals are equal.
    """
    (x0, y0, u0), u, (v, _, minus_Lx) = anchor, probe.stationarity[0], probe.feasibility
    dx, x_size, dual_residual = probe.x - x0, tree.norm(probe.x), tree.norm(probe.dual_residual)
    dual_error = tree.safe_divide(dual_residual, tree.longest(*probe.stationarity))

    def block(rho: Scalar, y: Vector, y0: Vector, v: Vector, image: Vector, move: Vector) -> Scalar:
        size = tree.longest(v, image, 1e-3 * geometry.norm * x_size)  # Lx may cancel to 0
        ratio = tree.safe_divide(tree.norm(tree.add(v, image)), size * dual_error, 1)
        by_distance = _by_distance(rho, y, y0, image, move)
        by_residual = rebalance(rho, jnp.ones_like(rho), rho * jnp.clip(ratio, 1e-2, 1e2))
        return by_distance * jnp.where(settled, (by_residual / by_distance) ** _RESIDUAL_WEIGHT, 1)

    squares = _squared_norms(geometry)
    rho = jax.tree.map(block, steps.dual, probe.y, y0, v, minus_Lx, problem.couple(dx))
    stiffness = _by_distance(1 / steps.primal, u, u0, probe.x, dx), tree.multiply(squares, rho)

    # The rounding of x reaches the dual residual through the stiffness, and must not drown it.
    eps, now = jnp.finfo(x_size.dtype).eps, tree.total(tree.multiply(squares, steps.dual))
    beta = jnp.where(geometry.smoothness > 0, geometry.smoothness, now)
    most = jnp.where(dual_residual <= eps * now * x_size, now / 2, beta / eps)
    # A term that rests keeps some stiffness, in case it comes into play; but never more than h's.
    least = _LEAST_SHARE * jnp.clip(tree.largest(stiffness), eps * beta, 4 * beta)
    rho0, stiffness = jax.tree.map(lambda s: jnp.maximum(jnp.minimum(s, most), least), stiffness)
    balance = tree.safe_divide(tree.total(stiffness), geometry.norm, geometry.balance)
    return Steps(1 / rho0, tree.divide(stiffness, squares)), geometry._replace(balance=balance)


def _by_distance(rho: Scalar, y: Vector, y0: Vector, image: Vector, move: Vector) -> Scalar:
    x_distance, y_distance = distance_moved(move, image), distance_moved(tree.subtract(y, y0), y)
    rests = (y_distance == 0) & (x_distance > 0)
    return jnp.where(rests, rho / 4, rebalance(rho, x_distance, y_distance))


def _squared_norms(geometry: Geometry) -> Scale:
    """‖Lᵢ‖² for each block that has a penalty of its own."""
    if isinstance(geometry.rows, tuple):
        return geometry.rows
    return jnp.where(geometry.norm > 0, geometry.norm**2, 1)
