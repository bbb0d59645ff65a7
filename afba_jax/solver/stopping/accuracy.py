"""The stopping rule: how far a point is from a solution, as a share of the problem's scales.

With the residual r of a `long_step`, each of the two optimality conditions has three errors:

    norm       ‖r‖ / (√(‖terms‖ ‖sizes‖) + share · ‖sizes‖)
    entries    the root mean square of rᵢ/sizeᵢ, in which no entry can hide by being small
    gap        its part of the duality gap / (|objective| + share · the objective's scale)

The sizes are those of the terms before they cancel, so `share` leaves a scale where they vanish.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from afba_jax.base import tree
from afba_jax.base.tree import Count, Scalar
from afba_jax.problems import Problem
from afba_jax.solver.stopping.long_step import LongStep, Sums, long_step, ratio
from afba_jax.solver.stopping.scales import Scales
from afba_jax.solver.stopping.survey import Iterate, Lengths, Pair, Survey

_CANCELLED_SHARE = 1e-3
_USUAL_ROUNDING, _MOST_ROUNDING = 4, 64  # what an iteration makes of one rounding error
_OVERRATED = 8  # Σ|x||r|, in which no product can hide another, far exceeds what r costs
_DRIFT = 0.1  # a steady drift makes all of a point in the steps so far, and convergence nearly none


class Errors(NamedTuple):
    """The least `rtol` that each condition meets."""

    usual: Pair
    final: Pair
    """With the share that the most rounding needs, for when no digits are left."""
    is_rounding: Bool[Array, "2"]
    """Whether rounding in the method's step could account for its whole residual."""


def default_rtol(precision: Any) -> float:
    return 1e-6 if jnp.finfo(precision).bits == 64 else 1e-4


def errors(iterate: Iterate, lengths: Lengths, scales: Scales, atol: Scalar) -> Errors:
    of_x, of_y = (long_step(iterate, lengths, scales, side) for side in (0, 1))
    sums, x = Sums(*jnp.stack([of_x.sums, of_y.sums], 1)), iterate.probe.x
    gaps, objective, scale = _gap(iterate, scales, of_x, of_y, sums.products)

    eps, share = jnp.finfo(atol.dtype).eps, _shares(atol.dtype)
    of_norm = ratio(sums.residual, jnp.sqrt(sums.terms) * jnp.sqrt(sums.size) + share * sums.size)
    gaps, objective = jnp.maximum(gaps - atol, 0), np.array([_OVERRATED, 1], atol.dtype) * objective
    of_gap = tree.safe_divide(gaps, objective + share * scale)
    # An offset inflates the scale, so that excuses a gap only if the residual is as small.
    unscaled = tree.safe_divide(gaps, objective, jnp.inf)
    unexcused = jnp.minimum(unscaled, ratio(sums.residual, share * sums.size))
    apart = ratio(iterate.problem.disagreement(x) - atol, lengths.plain[0] * tree.size(x) ** 0.5)
    beyond_atol = jnp.maximum(1 - ratio(atol, sums.plain), 0)
    of_residual = beyond_atol * jnp.maximum(jnp.maximum(of_norm, sums.entries), unexcused)
    usual, final = jnp.maximum(jnp.maximum(of_residual, of_gap), apart)
    return Errors(usual, final, sums.noise <= _MOST_ROUNDING * eps * sums.rounding)


def fixed_point_errors(iterate: Iterate, found: Survey, atol: Scalar, clock: Count) -> Errors:
    """Those of a problem with a denoiser, which allows no long step and has no gap.

    In the metric of the steps, the method's own residual bounds the move of one fixed-point step.
    That is compared with the point and the forces, and with a share of what cancels within ∇h.
    """
    _, probe, steps, geometry = iterate
    moves = tree.norms((probe.dual_residual, steps.primal), (probe.primal_residual, steps.dual))
    size = jnp.sum(found.strides + found.pushes)
    cancelled = steps.primal * geometry.smoothness * found.strides[0]
    beyond_atol = jnp.maximum(1 - ratio(atol, found.residuals), 0)
    relative = ratio(moves, size + _shares(atol.dtype) * cancelled)
    # With no fixed point, x may grow until a move that never shrinks is small beside it.
    drift = clock.astype(atol.dtype) * ratio(moves, size + cancelled)
    usual, final = beyond_atol * jnp.maximum(relative, jnp.where(drift > _DRIFT, drift, 0))
    rounding = _MOST_ROUNDING * jnp.finfo(atol.dtype).eps * (size + cancelled)
    return Errors(usual, final, moves <= rounding)


def _shares(precision: Any) -> np.ndarray:
    """The usual one and the final one, as a column."""
    eps, units = jnp.finfo(precision).eps, np.array([[_USUAL_ROUNDING], [_MOST_ROUNDING]])
    return (_CANCELLED_SHARE + units * eps / default_rtol(precision)).astype(precision)


def _gap(
    iterate: Iterate, scales: Scales, of_x: LongStep, of_y: LongStep, products: Pair
) -> tuple[Pair, Scalar, Scalar]:
    """The two parts of the gap, the objective's magnitude, and its scale.

    F(x) − F* ≤ ⟨r, x − x*⟩ + ⟨y, v − Lx⟩ + g(Lx) − g(v), in which |x| stands for |x − x*|.
    """
    problem, probe = iterate[:2]
    x, y, (u, gradient, adjoint_y), (_, smoothing, minus_Lx) = probe
    image, eps = tree.negate(tree.add(smoothing, minus_Lx)), jnp.finfo(products.dtype).eps
    direct, composed = problem.values(x, image)
    _, inside = problem.values(x, tree.add(image, of_y.residual))
    values = tree.finite(jnp.array([*direct, *inside], products.dtype))
    if isinstance(problem, Problem):
        unlisted = tree.products(y, smoothing), None
    else:  # work, the product of x and a force, stands in for an objective
        forces = probe.magnitudes[0], tree.broadcast_to(of_x.size, x)
        unlisted = tuple(tree.products(tree.magnitude(x), force) for force in forces)
    unspent, cost, square, priced, of_g, objective, scale = tree.totals(
        tree.products(tree.magnitude(u, tree.add(gradient, adjoint_y)), tree.magnitude(of_x.move)),
        tree.products(tree.magnitude(gradient, problem.tilt(x)), tree.magnitude(x)),
        tree.squares(probe.dual_residual),
        tree.products(y, of_y.residual),
        [abs(tree.finite(a - b)) for a, b in zip(composed, inside, strict=True)],
        *unlisted,
    )
    curved = tree.safe_divide(square, problem.strong_convexity(), jnp.inf)
    # Far along a ray, residuals can round to 0 at an x whose objective has no digit right.
    of_f = jnp.minimum(products[0] + unspent, curved) + eps * cost
    objective += abs(jnp.sum(values)) + eps * cost
    scale += jnp.sum(abs(tree.finite(scales.values - values))) + scales.cost
    return jnp.stack([of_f, products[1] / _OVERRATED + abs(priced) + of_g]), objective, scale
