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

# A term such as L*y or ∇h(x) is itself a sum, and may cancel to zero at the solution. It counts
# as at least this fraction of its size before cancellation.
_CANCELLATION = 1e-3


class Tolerance(NamedTuple):
    rtol: Scalar
    atol: Scalar


def default_rtol(precision: jnp.dtype) -> float:
    return 1e-6 if jnp.finfo(precision).bits == 64 else 1e-4


def residuals(probe: Probe) -> Pair:
    return jnp.stack([tree.norm(probe.primal_residual), tree.norm(probe.dual_residual)])


def is_converged(
    probe: Probe, geometry: Geometry, steps: Steps, first: Pair, tolerance: Tolerance
) -> Flag:
    """‖residual‖ ≤ atol + rtol · (size of its terms), for both conditions.

    `first` is the residuals at the start.
    """
    rtol, atol = tolerance
    x, y = probe.x, probe.y
    conditions = probe.feasibility, probe.stationarity
    sizes = jnp.stack([jnp.max(jnp.stack([tree.norm(t) for t in terms])) for terms in conditions])

    N, rows, columns, curvatures = (
        geometry.norm,
        geometry.rows,
        geometry.columns,
        geometry.curvatures,
    )
    uncancelled = jnp.stack(
        [
            N * tree.weighted_norm(x, columns) * _typical_root(rows, y)
            + geometry.dual_smoothness * tree.norm(y),
            N * tree.weighted_norm(y, rows) * _typical_root(columns, x)
            + geometry.smoothness
            * tree.weighted_norm(x, curvatures)
            * _typical_root(curvatures, x),
        ]
    )
    # Where x or y tends to 0 and takes all terms of a condition along, only rounding is left to
    # compare with: that of the other variable's step, capped in case the step is absurdly small.
    stiffness = jnp.stack([1 / tree.largest(step) for step in (steps.dual, steps.primal)])
    cap = jnp.where(N > 0, N * _typical_root(columns, x) * _typical_root(rows, y), 1)
    noise = jnp.minimum(stiffness, cap) * jnp.stack([tree.norm(y), tree.norm(x)])
    rounding = jnp.minimum(rtol, 4 * jnp.finfo(rtol.dtype).eps)
    floor = jnp.maximum(_CANCELLATION * rtol, rounding) * uncancelled
    floor += rounding * noise + rounding**2 * first
    return jnp.all(residuals(probe) <= atol + jnp.maximum(rtol * sizes, floor))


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
