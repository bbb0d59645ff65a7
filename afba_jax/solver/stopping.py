"""The stopping rule: each optimality residual against the size of its own terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.tree import Flag, Scalar, Scale, Vector
from afba_jax.methods import Geometry
from afba_jax.problems import Probe, Steps

Pair = Float[Array, "2"]
"""A figure for the primal condition and one for the dual."""

# A term such as L*y or ∇h(x) is itself a sum, and may cancel to zero at the solution. Unless
# `atol` covers that, it counts as at least this fraction of its size before cancellation.
_CANCELLATION = 1e-3
# The duality gap may be this many tolerances, or the residuals must be smaller by this factor.
_GAP, _WITHOUT_GAP = 10, 1e-3
_STILL_FALLING = 0.1


class Tolerance(NamedTuple):
    rtol: Scalar
    atol: Scalar


def default_rtol(precision: jnp.dtype) -> float:
    return 1e-6 if jnp.finfo(precision).bits == 64 else 1e-4


def residuals(probe: Probe) -> Pair:
    return jnp.stack([tree.norm(probe.primal_residual), tree.norm(probe.dual_residual)])


def is_converged(
    probe: Probe,
    geometry: Geometry,
    steps: Steps,
    at_start: Pair,
    descent: Scalar | None,
    tolerance: Tolerance,
) -> Flag:
    """‖residual‖ ≤ atol + rtol · (size of its terms), for both conditions.

    `at_start` is `uncancelled_sizes` of the start, and `descent` is `infeasibility.descent`.
    """
    rtol, atol = tolerance
    sizes = jnp.stack([tree.longest(*probe.feasibility), tree.longest(*probe.stationarity)])
    uncancelled = uncancelled_sizes(probe.x, probe.y, geometry)
    rounding = jnp.minimum(rtol, 4 * jnp.finfo(rtol.dtype).eps)
    floor = jnp.maximum(_CANCELLATION * rtol, rounding)
    noise = _noise(probe, geometry, steps, uncancelled)

    allowed = atol + jnp.maximum(rtol * sizes, jnp.where(atol > 0, 0, floor * uncancelled))
    allowed *= _gap_factor(probe, tolerance)
    met = residuals(probe) <= jnp.maximum(allowed, rounding * jnp.maximum(uncancelled, noise))
    # Where x or y tends to 0 and takes all terms of a condition along, nothing is left to be
    # relative to. They end up as noise, or as the rounding of the start.
    quiet = jnp.maximum(32 * _CANCELLATION * rtol, 4 * rounding)
    negligible = quiet * noise + rounding**2 * at_start
    vanished = jnp.maximum(sizes, _CANCELLATION * uncancelled) <= negligible
    converged = jnp.all(met | vanished)
    if descent is None:
        return converged
    # The floors grow with x, and on an unbounded problem end up covering its slope. So they do not
    # count while the residual could account for the descent so far.
    residual = residuals(probe)[1]
    may_fall = (descent > 0) & (residual * tree.norm(probe.x) > _STILL_FALLING * descent)
    return converged & (~may_fall | (residual <= atol + rtol * sizes[1]))


def _gap_factor(probe: Probe, tolerance: Tolerance) -> Scalar:
    """1 if the duality gap is small too, and else the factor by which to tighten the tolerance.

    On badly scaled data, a small residual times a large entry of x or y can still be a large
    error in the objective. The gap is the sum of those products.
    """
    rtol, atol = tolerance
    attainable = float(jnp.finfo(rtol.dtype).eps) ** 0.6
    if attainable > 1e-6:  # float32 has no digits to spare
        return jnp.ones_like(rtol)
    sides = (probe.x, probe.stationarity), (probe.y, probe.feasibility)
    products = jnp.array([[tree.dot(point, term) for term in terms] for point, terms in sides])
    gap, size = jnp.sum(jnp.abs(jnp.sum(products, axis=1))), jnp.max(jnp.abs(products))
    tighter = jnp.clip(tree.safe_divide(attainable, jnp.maximum(rtol, atol)), _WITHOUT_GAP, 1)
    return jnp.where(gap <= _GAP * (atol + rtol * size), 1, tighter)


def _noise(probe: Probe, geometry: Geometry, steps: Steps, uncancelled: Pair) -> Pair:
    """What an error of relative size 1 in y, and in x, leaves in its residual through its step."""
    x, y = probe.x, probe.y
    stiffness = jnp.stack([tree.safe_divide(1, tree.largest(s)) for s in steps[::-1]])
    # The cap keeps an absurdly small step from excusing everything.
    cap = geometry.norm * _typical_root(geometry.columns, x) * _typical_root(geometry.rows, y)
    noise = jnp.minimum(stiffness, cap) * jnp.stack([tree.norm(y), tree.norm(x)])
    # With f alone the residual is its own only term, and ends as the rounding of the prox.
    alone = (uncancelled[1] == 0) & (tree.norm(probe.stationarity[1:]) == 0)
    own = 2 * jnp.minimum(stiffness[1], geometry.balance) * tree.norm(x)
    return jnp.where(alone & jnp.array([False, True]), own, noise)


def uncancelled_sizes(x: Vector, y: Vector, geometry: Geometry) -> Pair:
    """‖L‖‖x‖ + β_l‖y‖ and ‖L‖‖y‖ + β_h‖x‖, read through the geometry's metrics."""

    def through(vector: Vector, source: Scale, target: Scale, like: Vector) -> Scalar:
        return tree.weighted_norm(vector, source) * _typical_root(target, like)

    N, beta_h, beta_l, _, columns, rows, curvatures = geometry
    primal = N * through(x, columns, rows, y) + beta_l * tree.norm(y)
    dual = N * through(y, rows, columns, x) + beta_h * through(x, curvatures, curvatures, x)
    return jnp.stack([primal, dual])


def _typical_root(metric: Scale, like: Vector) -> Scalar:
    """The geometric mean of √metric, which a few huge entries do not sway."""
    if tree.size(like) == 0:
        return jnp.asarray(1.0)
    logs = tree.apply(
        lambda leaf, m: jnp.mean(jnp.log(jnp.where(m > 0, m, 1))) * leaf.size if leaf.size else 0.0,
        like,
        metric,
    )
    return jnp.exp(tree.total(logs) / (2 * tree.size(like)))
