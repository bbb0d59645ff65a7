"""The interface of a metric that is a whole matrix: Γ₁⁻¹ = ∇²h + M, for M ⪰ ρ₀I + Σ ρᵢLᵢ*Lᵢ.

Its penalties, ρ₀ for f and a ρᵢ for each gᵢ, are kept as `Steps(1/ρ₀, ρ)`.
"""

import abc
from typing import ClassVar, Protocol, Self

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.methods import tuning
from afba_jax.methods.metrics.balance import distances_moved, rebalance
from afba_jax.methods.metrics.base import Leg
from afba_jax.methods.metrics.diagonal import DiagonalMetric
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.problems import Problem, Steps

_CANCELLATION = 1e-3  # Lx may cancel to 0, and counts as at least this share of ‖L‖‖x‖


class Basis(Protocol):
    """Coordinates in which Γ₁ is quick to apply."""

    def point(self, coordinates: Vector) -> Vector: ...

    def move(self, at: Vector, force: Vector, geometry: Geometry) -> Vector:
        """The coordinates of −Γ₁(∇h(x) + force), for the x whose coordinates are `at`."""
        ...


class MatrixMetric(DiagonalMetric):
    """A subclass gives the `basis`. Tolerances and derivatives still use the diagonal geometry."""

    first_relaxation: ClassVar[float] = tuning.EARLY_RELAXATION
    has_dear_basis: ClassVar[bool] = False
    """Whether `basis` is not to be built for a run of no steps."""

    def prepared_for(self, problem: Problem, x: Vector, y: Vector) -> Self:
        """This metric with any factorisation that serves all penalties."""
        return self

    def steps(self, penalties: Steps) -> Steps:
        """Those of the proxes."""
        return penalties

    @abc.abstractmethod
    def basis(self, problem: Problem, x: Vector, penalties: Steps) -> Basis:
        """For vectors like x. It is built once for each run of steps."""

    def coordinates(self, problem: Problem, x: Vector, penalties: Steps) -> Vector:
        """Those of x in the basis."""
        return x

    def first_penalties(self, geometry: Geometry) -> Steps:
        gamma1, gamma2 = geometry.steps(smooth=0)
        return Steps(gamma1 / tuning.FIRST_STIFFNESS, gamma2)

    def next_penalties(
        self, problem: Problem, penalties: Steps, geometry: Geometry, leg: Leg, u0: Vector
    ) -> tuple[Steps, Geometry]:
        """Each ρᵢ moved toward ‖Δyᵢ‖/‖LᵢΔx‖ over the leg, and the geometry with that balance.

        Later on, it also leans toward the value at which the relative residuals are equal.
        `u0` is the dual variable of f at the start of the leg.
        """
        (x0, y0), probe = leg.start, leg.end
        u, (v, _, minus_Lx) = probe.stationarity[0], probe.feasibility
        dx, x_size, residual = probe.x - x0, tree.norm(probe.x), tree.norm(probe.dual_residual)
        dual_error = tree.safe_divide(residual, tree.longest(*probe.stationarity))

        def block(
            rho: Scalar, y: Vector, y0: Vector, v: Vector, Lx: Vector, move: Vector
        ) -> Scalar:
            size = tree.longest(v, Lx, _CANCELLATION * geometry.norm * x_size)
            ratio = tree.safe_divide(tree.norm(tree.add(v, Lx)), size * dual_error, 1)
            ratio = jnp.clip(ratio, 1 / tuning.RESIDUAL_REACH, tuning.RESIDUAL_REACH)
            by_distance = _by_distance(rho, y, y0, Lx, move)
            by_residual = rebalance(rho, jnp.ones_like(rho), rho * ratio)
            lean = (by_residual / by_distance) ** tuning.RESIDUAL_WEIGHT
            return by_distance * jnp.where(leg.clock >= tuning.EARLY_STEPS, lean, 1)

        squares = squared_norms(geometry)
        rho = jax.tree.map(block, penalties.dual, probe.y, y0, v, minus_Lx, problem.couple(dx))
        wanted = _by_distance(1 / penalties.primal, u, u0, probe.x, dx), tree.multiply(squares, rho)

        # The rounding of x reaches the dual residual through the stiffness, and must not drown it.
        eps, now = jnp.finfo(x_size.dtype).eps, tree.total(tree.multiply(squares, penalties.dual))
        beta = jnp.where(geometry.smoothness > 0, geometry.smoothness, now)
        most = jnp.where(residual <= eps * now * x_size, now / 2, beta / eps)
        greatest = jnp.clip(tree.largest(wanted), eps * beta, tuning.MOST_RESTING_STIFFNESS * beta)
        least = tuning.LEAST_STIFFNESS * greatest
        rho0, stiffness = jax.tree.map(lambda s: jnp.maximum(jnp.minimum(s, most), least), wanted)
        balance = tree.safe_divide(tree.total(stiffness), geometry.norm, geometry.balance)
        return Steps(1 / rho0, tree.divide(stiffness, squares)), geometry._replace(balance=balance)


def squared_norms(geometry: Geometry) -> Scale:
    """‖Lᵢ‖² for each block that has a penalty of its own."""
    if isinstance(geometry.rows, tuple):
        return geometry.rows
    return jnp.where(geometry.norm > 0, geometry.norm**2, 1)


def _by_distance(rho: Scalar, y: Vector, y0: Vector, image: Vector, move: Vector) -> Scalar:
    x_distance, y_distance = distances_moved((move, image, 1.0), (tree.subtract(y, y0), y, 1.0))
    rests = (y_distance == 0) & (x_distance > 0)
    return jnp.where(rests, rho / tuning.BALANCE_STRIDE, rebalance(rho, x_distance, y_distance))
