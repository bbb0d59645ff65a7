"""The scales against which a residual counts as small.

The metric of the steps gives each row and column its unit, and the origin gives the objective its
own. Both come from the data, once, and so stay when x, y or the objective tends to 0.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.tree import Count, Flag, Scalar, Scale, Vector
from afba_jax.methods import Geometry
from afba_jax.problems import AbstractProblem, Problem
from afba_jax.solver.stopping import spreads
from afba_jax.solver.stopping.spreads import Spreads
from afba_jax.solver.stopping.survey import Iterate, Lengths

_HOPS = 4  # a constraint may reach the objective only through a chain of others
# By precision, the share of its size in the metric that an entry keeps if all its terms vanish.
_LEAST_SHARES = {32: 0.05, 64: 0.005}


class Scales(NamedTuple):
    slope: Vector
    """∇h(0)."""
    values: Float[Array, " term"]
    """Those of the objective's terms at 0."""
    cost: Scalar
    """About what it costs to get from 0 to a feasible point."""
    misfit: Scalar
    """That, and what h makes of the data at 0. It tells the size of the terms within ∇h."""
    force: Scalar
    """What the curvature of h makes of that way, for one entry in the metric."""
    spreads: Spreads | None
    clock: Count
    """The step at which those were measured, or −1."""


def from_data(problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry) -> Scales:
    """Those of `problem`, for vectors like x and y."""
    origin, dtype = tree.zeros_like((x, y)), geometry.norm.dtype
    slope, values = tree.finite(problem.forward(origin[0])), problem.values(*origin)
    way = _toward_feasibility(problem, origin[0], geometry)
    D = tree.broadcast_to(geometry.curvatures, x)
    changes = tree.subtract(problem.values(way, origin[1])[0], values[0])
    # Entry by entry, since a product of norms overrates by as much as the metric is uneven.
    cost, curved, softness = tree.totals(
        tree.products(tree.magnitude(way), tree.magnitude(slope, problem.tilt(x))),
        jax.tree.map(lambda d: d > 0, D),
        tree.apply(lambda d, c: tree.safe_divide(c, d), D, geometry.columns),
    )
    cost += tree.total(tree.magnitude(tree.finite(changes)))
    # The harmonic mean, since the way can go round a stiff entry.
    curvature = geometry.smoothness * tree.safe_divide(curved, softness)
    return Scales(
        slope=0.0 if isinstance(problem, Problem) and problem.h is None else slope,
        values=jnp.array(jax.tree.leaves(values), dtype),
        cost=cost,
        misfit=cost + abs(tree.finite(jnp.asarray(problem.misfit(origin[0]), dtype))),
        force=jnp.sqrt(curvature) * jnp.sqrt(cost / tree.count(x)),
        spreads=spreads.blank(problem, x, y, geometry),
        clock=jnp.full((), -1, jnp.int32),
    )


def _toward_feasibility(problem: AbstractProblem, x: Vector, geometry: Geometry) -> Vector:
    """A few steps of x ← P(x) + C⁻¹L*R⁻¹(Q(Lx) − Lx)/N², with P onto dom f and Q onto dom g."""
    if not problem.is_constrained:
        return x

    def hop(_: Array, x: Vector) -> Vector:
        image = problem.couple(x)
        inside, image_inside = problem.nearest(x, image)
        violation = tree.subtract(image_inside, image)
        pull = problem.couple_adjoint(tree.divide(violation, geometry.rows))
        stiffness = tree.multiply(geometry.norm**2, geometry.columns)
        return tree.add(inside, tree.apply(tree.safe_divide, tree.broadcast(pull, x), stiffness))

    return jax.lax.fori_loop(0, _HOPS, hop, x)


def sizes(iterate: Iterate, lengths: Lengths, scales: Scales) -> tuple[Scale, Scale]:
    """Each entry of ∇h(x) + L*y and of ∇l*(y) − Lx, as it would be if no terms cancelled."""
    problem, probe, _, (N, beta_h, beta_l, _, C, R, D) = iterate
    (x_length, y_length), (x_plain, y_plain) = lengths.in_metric, lengths.plain
    # Without a y, N is the norm of an inclusion's M.
    coupled = N * (x_length if probe.y is None else y_length) + scales.force
    curved = beta_h * lengths.in_curvature + _of_misfit(iterate, scales)
    of_f = problem.strong_convexity() * x_plain
    forces = tree.combine(lambda c, d: coupled * jnp.sqrt(c) + curved * jnp.sqrt(d) + of_f, C, D)
    images = jax.tree.map(lambda r: N * x_length * jnp.sqrt(r) + beta_l * y_plain, R)
    return forces, None if probe.y is None else images


def _of_misfit(iterate: Iterate, scales: Scales) -> Scalar:
    """The force that it stands for, on one entry in the metric of the curvature."""
    share = scales.misfit / tree.count(iterate.probe.x)
    return jnp.sqrt(iterate.geometry.smoothness) * jnp.sqrt(share)


def ceiling(iterate: Iterate, scales: Scales, side: int, size: Scale) -> Scale:
    """The `size` that the metric gives each entry of one condition, unless that overrates it.

    An entry whose terms all vanish has no spread. It keeps a share of its size, but never so much
    that this could hide its own slope, or a bound that it violates.
    """
    if scales.spreads is None:
        return size
    problem, probe = iterate[:2]
    share = _LEAST_SHARES[jnp.finfo(scales.cost.dtype).bits]

    def limited(spread: Array, datum: Array, room: Array, size: Array) -> Array:
        most = jnp.where(datum == 0, jnp.inf, abs(datum))
        least = jnp.minimum(share * jnp.minimum(room, size), most)
        return jnp.minimum(spread + least, size)

    if side == 0:
        slopes = tree.add(problem.tilt(probe.x), scales.slope)
        roots = jax.tree.map(jnp.sqrt, iterate.geometry.curvatures)
        forces = tree.add_scaled(scales.spreads.forces, share * _of_misfit(iterate, scales), roots)
        room = size if probe.y is not None or scales.spreads.room is None else scales.spreads.room
        return tree.apply(limited, forces, slopes, room, size)
    bounds = problem.violated_bounds(tree.negate(probe.feasibility[2]))
    return tree.apply(limited, scales.spreads.images, bounds, scales.spreads.room, size)


def updated(
    scales: Scales, iterate: Iterate, lengths: Lengths, clock: Count, is_live: Flag
) -> Scales:
    """`scales`, with spreads measured afresh if the step number has doubled since the last.

    The metric of an inclusion follows its path and bounds nothing, so its spreads are never old.
    """
    if scales.spreads is None:
        return scales
    if not isinstance(iterate.problem, Problem):
        return scales._replace(spreads=spreads.measured(iterate, lengths, scales.cost))
    is_due = is_live & (clock >= 2 * scales.clock) & (clock != scales.clock)
    found = jax.lax.cond(
        eqxi.unvmap_any(is_due),
        lambda: tree.where(is_due, spreads.measured(iterate, lengths, scales.cost), scales.spreads),
        lambda: scales.spreads,
    )
    return scales._replace(spreads=found, clock=jnp.where(is_due, clock, scales.clock))
