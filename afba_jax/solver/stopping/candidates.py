"""The sums that the stopping rule needs of two candidates: the iterate, and it with zeros.

Where no datum gives a variable a size, as for a cone's apex, only 0 itself is accurate. So the
second candidate has 0 for each variable that seems to vanish.

This is where a large solve holds the most memory. So the side of x is summed before that of y
begins, and what a stencil makes of x is computed for each reader, and not kept.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from afba_jax.base import tree
from afba_jax.base.internal import has_callables, unshared
from afba_jax.base.sharding import enclosed_between
from afba_jax.base.tree import Count, Flag, Scale, Vector
from afba_jax.problems import Probe, Problem
from afba_jax.solver.stopping.long_step import Sums, long_step, summands
from afba_jax.solver.stopping.scales import Scales
from afba_jax.solver.stopping.survey import Iterate, Lengths

Flags = Bool[Array, "2"]
"""One for x and one for y."""

_Candidate = Callable[[int], Iterate]
"""The same iterate for any number, with a formula for Lx that no other number shares."""


class OfX(NamedTuple):
    """Sums over the entries of x, with the method's own residual r."""

    unspent: Any
    """What the long step can change in the objective."""
    cost: Any
    """Σ|x||slope|."""
    square: Any
    """‖r‖²."""
    way: Any
    """Σ|x||r|, with the x of the iterate even for a zero."""
    work: Any
    """Σ|x||force|, which stands in for the objective of an inclusion."""
    most_work: Any
    """The same if no terms cancelled."""
    apart: Any
    """The `disagreement` of x."""


class OfY(NamedTuple):
    """Sums over the entries of y, with the residual r of the long step."""

    priced: Any
    """⟨y, r⟩."""
    change: Any
    """Σ|g(Lx + r) − g(Lx)|."""
    smoothing: Any
    """⟨y, ∇l*(y)⟩."""


class Summary(NamedTuple):
    """Of one candidate."""

    sums: Sums
    """Each is a pair, for x and y."""
    of_x: OfX
    of_y: OfY
    values: Float[Array, " term"]
    """Those of the objective's terms, with g at Lx + r."""


def summaries(
    iterate: Iterate, lengths: Lengths, scales: Scales, vanishes: Flags, is_wanted: Flag
) -> Summary:
    """Both, along a first axis. One that no member of a batch needs is NaN."""
    problem, probe, dtype = *iterate[:2], scales.values.dtype
    count = eqxi.unvmap_max(jnp.where(is_wanted, 1 + jnp.any(vanishes).astype(jnp.int32), 0))
    direct, count = enclosed_between(
        count, lambda: jnp.array(problem.values(probe.x, probe.y)[0], dtype), probe.x
    )

    def table(side: Callable[..., Array], width: int, count: Count) -> Array:
        def fill(column: Count, columns: Array) -> Array:
            is_zero = vanishes & (column > 0)
            tried = functools.partial(_with_zeros, iterate, scales, is_zero)
            found = side(tried, _lengths_with_zeros(lengths, is_zero), scales)
            return jnp.where(jnp.arange(2) == column, found[:, None], columns)

        return jax.lax.fori_loop(0, count, fill, jnp.full((width, 2), jnp.nan, dtype))

    shared, own = len(Sums._fields), len(Sums._fields) + len(OfY._fields)
    of_x = table(functools.partial(_of_x, probe.x), shared + len(OfX._fields), count)
    # A square is never negative, but XLA cannot know that, and so keeps the order.
    count -= eqxi.unvmap_any(of_x[0, 0] < 0).astype(count.dtype)
    width = own + len(scales.values) - len(direct)
    of_y = jnp.zeros((width, 2), dtype) if probe.y is None else table(_of_y, width, count)

    is_zero = jnp.stack([False, vanishes[0]])[:, None]
    direct = jnp.where(is_zero, scales.values[: len(direct)], direct)
    return Summary(
        Sums(*jnp.stack([of_x[:shared], of_y[:shared]], -1)),
        OfX(*of_x[shared:]),
        OfY(*of_y[shared:own]),
        tree.finite(jnp.concatenate([direct, of_y[own:].T], 1)),
    )


def _of_x(given: Vector, tried: _Candidate, lengths: Lengths, scales: Scales) -> Array:
    iterate = tried(0)
    problem, probe, step = *iterate[:2], long_step(iterate, lengths, scales, 0)
    x, (u, gradient, adjoint_y) = tree.magnitude(probe.x), probe.stationarity
    forces = tree.magnitude(u, tree.add(gradient, adjoint_y))
    has_objective = isinstance(problem, Problem)
    own = OfX(
        unspent=tree.products(forces, tree.magnitude(step.move)),
        cost=tree.products(tree.magnitude(gradient, problem.tilt(probe.x)), x),
        square=tree.squares(probe.dual_residual),
        way=tree.magnitude(tree.multiply(given, probe.dual_residual)),
        work=None if has_objective else tree.products(x, probe.magnitudes[0]),
        most_work=None if has_objective else tree.multiply(step.size, x),
        apart=problem.disagreement(probe.x),
    )
    return tree.totals(*summands(iterate, lengths, scales, 0, step), *own)


def _of_y(tried: _Candidate, lengths: Lengths, scales: Scales) -> Array:
    step, iterate = long_step(tried(0), lengths, scales, 1), tried(1)

    def values(iterate: Iterate, shift: Scale) -> list[Array]:
        image = tree.negate(tree.add(*iterate.probe.feasibility[1:]))
        return iterate.problem.values(iterate.probe.x, tree.add(image, shift))[1]

    composed, inside = values(tried(2), 0), values(tried(3), step.residual)
    y, (_, smoothing, _) = iterate.probe.y, iterate.probe.feasibility
    own = OfY(
        priced=tree.products(y, step.residual),
        change=[abs(tree.finite(a - b)) for a, b in zip(composed, inside, strict=True)],
        smoothing=tree.products(y, smoothing),
    )
    return tree.totals(*summands(iterate, lengths, scales, 1, step), *own, *inside)


def _with_zeros(iterate: Iterate, scales: Scales, is_zero: Flags, reader: int) -> Iterate:
    (problem, probe, *_), keeps, L = iterate, ~is_zero, iterate.problem.coupling
    (u, gradient, adjoint_y), (v, _, image) = probe.stationarity, probe.feasibility
    if L is not None and not (jax.tree.leaves(L) or has_callables(L)):  # it reads nothing but x
        own, marks = unshared((probe.x, keeps + np.int32(2 * reader)))
        image, keeps = tree.negate(L(own)), marks % 2 == 1  # XLA would drop unread marks
    x, v, image = tree.where(keeps[0], (probe.x, v, image), 0)
    y, u, adjoint_y = tree.where(keeps[1], (probe.y, u, adjoint_y), 0)
    gradient = tree.where(keeps[0], gradient, scales.slope)
    probe = Probe(x, y, (u, gradient, adjoint_y), (v, problem.dual_forward(y), image))
    return iterate._replace(probe=probe)


def _lengths_with_zeros(lengths: Lengths, is_zero: Flags) -> Lengths:
    keeps = ~is_zero
    flags = keeps, keeps, jnp.stack([True, keeps[0]]), keeps[0]
    return Lengths(*map(jnp.multiply, flags, lengths))
