"""The scales against which residuals count as small.

The metric of the steps gives each row and column its unit, and the origin gives the objective its
own. Both come from the data, once. So they stay when x, y or the objective tends to 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.internal import stored
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Count, Scalar, Scale, Vector
from afba_jax.methods import Geometry
from afba_jax.methods.metrics.probing import holds_data
from afba_jax.problems import AbstractProblem, Probe, Problem

Pair = Float[Array, "2"]
"""A figure for the condition on x, and one for that on y."""

_DRAWS = 2
# Where all terms of an entry vanish, it keeps this share of its size in the metric.
_LEAST_SHARE = {32: 0.05, 64: 0.005}


class Scales(NamedTuple):
    slope: Vector
    """∇h(0)."""
    values: Float[Array, " term"]
    """Those of the objective's terms at 0."""
    cost: Scalar
    """About what it costs to get from 0 to a feasible point."""
    force: Scalar
    ceilings: Vector
    """For (x, y), limits on the sizes that the metric gives; `None` where it can be trusted."""
    clock: Count
    """The step at which those were measured, or −1."""


def from_data(problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry) -> Scales:
    """Those of `problem`, for vectors like x and y."""
    origin, dtype = tree.zeros_like((x, y)), tree.real_dtype(x)
    slope, (x_near, image_near) = tree.finite(problem.forward(origin[0])), problem.nearest(*origin)
    C, R, D = geometry.columns, geometry.rows, tree.broadcast_to(geometry.curvatures, x)
    to_f, to_g, force, softness, curved = tree.totals(
        tree.squares(x_near, C),
        tree.squares(image_near, tree.reciprocal(R)),
        tree.squares(tree.add(slope, problem.tilt(x)), tree.reciprocal(C)),
        tree.apply(lambda d, c: tree.safe_divide(c, d), D, C),
        jax.tree.map(lambda d: d > 0, D),
    )
    # The harmonic mean, since the way can go round a stiff entry.
    curvature = geometry.smoothness * tree.safe_divide(curved, softness)
    square = to_f + tree.safe_divide(to_g, geometry.norm**2)
    cost = jnp.sqrt(square) * jnp.sqrt(force) + curvature * square
    values = jnp.array(jax.tree.leaves(problem.values(*origin)), dtype)
    ceilings = tree.magnitude(origin) if _is_uneven(problem, x, geometry) else None
    return Scales(
        None if problem.is_smooth_free and isinstance(problem, Problem) else slope,
        values,
        cost.astype(dtype), jnp.sqrt(curvature * cost / max(tree.size(x), 1)).astype(dtype),
        ceilings,
        jnp.full((), -1, jnp.int32),
    )


def _is_uneven(problem: AbstractProblem, x: Vector, geometry: Geometry) -> bool:
    """Equilibration leaves open the scale of a block of L that shares no row with the rest."""
    if not isinstance(problem, Problem):
        return True
    has_diagonal = any(leaf.ndim for leaf in jax.tree.leaves(geometry.curvatures))
    maps = [] if has_diagonal or problem.h is None else [problem.h]
    L = problem.coupling
    has_entries = L is not None and L.bind(space_of(x)).entrywise(abs) is not None
    return has_entries or holds_data((maps, L))


class Lengths(NamedTuple):
    """Root mean squares of the entries of x and y."""

    in_metric: Pair
    plain: Pair
    in_curvature: Scalar

    @staticmethod
    def summands(x: Vector, y: Vector, geometry: Geometry) -> list[Vector]:
        pairs = (x, geometry.columns), (y, geometry.rows), (x, 1.0), (y, 1.0)
        pairs += ((x, geometry.curvatures),)
        return [tree.squares(z, tree.divide(w, max(tree.size(z), 1))) for z, w in pairs]

    @staticmethod
    def of(roots: Array) -> "Lengths":
        return Lengths(roots[:2], roots[2:4], roots[4])


def uncancelled(
    problem: AbstractProblem, geometry: Geometry, lengths: Lengths, energy: Scalar, force: Scalar
) -> tuple[Scale, Scale]:
    """Each entry of ∇h(x) + L*y and of ∇l*(y) − Lx, if none of its terms cancelled.

    A curved entry counts as displaced by at least what costs `energy`.
    """
    N, beta_h, beta_l, _, C, R, D = geometry
    (x_size, y_size), (x_plain, y_plain) = lengths.in_metric, lengths.plain
    bend = beta_h * lengths.in_curvature + jnp.sqrt(beta_h) * jnp.sqrt(energy)
    of_f = problem.strong_convexity() * x_plain
    if not isinstance(problem, Problem) and problem.coupling is None:  # N is then that of M
        y_size = x_size
    forces = tree.combine(lambda c, d: (N * y_size + force) * jnp.sqrt(c) + bend * jnp.sqrt(d) + of_f, C, D)
    return forces, jax.tree.map(lambda r: N * x_size * jnp.sqrt(r) + beta_l * y_plain, R)


def remeasured(problem: AbstractProblem, probe: Probe, scales: Scales, sizes: Any) -> Scales:
    """With ceilings from how the conditions change when x and y move by fractions of themselves.

    An entry whose terms all vanish shows no change. It keeps a share of its size in the metric,
    but never so much that this hides its own slope or a bound that it violates.
    """

    def sums(x: Vector, y: Vector) -> Vector:
        force = tree.add(problem.forward(x), problem.couple_adjoint(y))
        return force, tree.subtract(problem.dual_forward(y), problem.couple(x))

    z, share = (probe.x, probe.y), _LEAST_SHARE[jnp.finfo(scales.cost.dtype).bits]
    base = tuple(tree.add(*terms[1:]) for terms in (probe.stationarity, probe.feasibility))
    slope = tree.add(problem.tilt(probe.x), 0.0 if scales.slope is None else scales.slope)
    data = tree.magnitude((slope, problem.violated_bounds(tree.negate(probe.feasibility[2]))))
    least = tree.apply(
        lambda datum, size: jnp.minimum(share * size, jnp.where(datum > 0, datum / share, jnp.inf)),
        data,
        (sizes[0], None if probe.y is None else sizes[1]),
    )
    return scales._replace(ceilings=tree.add(least, sensitivity(sums, z, base, tree.magnitude(z))))


def sensitivity(sums: Callable[..., Vector], z: Vector, base: Vector, reach: Vector) -> Vector:
    """How much `base` = sums(*z) changes when each entry of z moves by a random share of `reach`."""
    nudge = float(jnp.finfo(tree.real_dtype(z)).eps) ** 0.5

    def draw(index: Array, total: Vector) -> Vector:
        move = tree.multiply(reach, tree.noise_like(z, index))
        change = tree.subtract(sums(*stored(tree.add_scaled(z, nudge, move))), base)
        return tree.add_scaled(total, 1 / nudge, tree.finite(tree.magnitude(change)))

    return jax.lax.fori_loop(0, _DRAWS, draw, tree.magnitude(tree.zeros_like(z)))
