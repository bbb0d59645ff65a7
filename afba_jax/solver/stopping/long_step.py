"""The residual that the stopping rule trusts: move/step, for one long prox step.

It is so long that a force as large as the terms of an entry would move that entry by its own size.
The method's steps play no part, since rounding can swallow a short one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.tree import Scale, Vector
from afba_jax.functions.catalogue.cones import with_tied_cones
from afba_jax.solver.stopping.scales import Scales, ceiling, sizes
from afba_jax.solver.stopping.survey import Iterate, Lengths, Pair


class Sums(NamedTuple):
    """Of each condition. The first three are norms in the metric."""

    residual: Pair
    terms: Pair
    size: Pair
    entries: Pair
    plain: Pair
    """The norm that `atol` is compared with."""
    noise: Pair
    """The norm of the method's own residual, in the metric of its steps."""
    rounding: Pair
    """What that would be if each number in a step were off by its own size."""
    products: Pair
    """Σ|x||r|."""


class LongStep(NamedTuple):
    move: Vector
    residual: Vector
    size: Scale
    sums: Array


def long_step(iterate: Iterate, lengths: Lengths, scales: Scales, side: int) -> LongStep:
    """That of x for side 0, and of y for side 1."""
    problem, probe, steps, geometry = iterate
    point, terms, short = probe[side], probe[2 + side], steps[side]
    if point is None:
        return LongStep(None, None, None, jnp.zeros(len(Sums._fields), geometry.norm.dtype))
    warm, metric = with_tied_cones(problem.near(probe.x)), (geometry.columns, geometry.rows)[side]
    prox, pool = ((warm.resolvent, warm.pool), (warm.dual_resolvent, warm.dual_pool))[side]
    whole, own = sizes(iterate, lengths, scales)[side], probe.magnitudes[side]
    inner = problem.inner_slope(point) if side == 0 else None
    own = own if inner is None else tree.magnitude(own, inner)
    root = jax.tree.map(jnp.sqrt, metric)
    reach = jax.tree.map(lambda root: lengths.in_metric[side] / root, root)
    if scales.spreads is None and inner is None and not tree.is_entrywise(whole):
        # One step for all entries of an array spares the memory of several vectors.
        size = tree.combine(lambda whole, root: whole + lengths.terms[side] * root, whole, root)
        step = tree.combine(_quotient, reach, size)
    else:
        size = pool(tree.add(own, ceiling(iterate, scales, side, whole)))
        reach = pool(tree.add(tree.magnitude(point), reach))
        step = tree.apply(_quotient, reach, size)

    force = tree.add(*terms[1:])
    move = tree.subtract(point, prox(tree.subtract(point, tree.multiply(step, force)), step))
    residual, weights = tree.divide(move, step), tree.reciprocal(metric)
    found = tree.add(terms[0], force)
    shares = tree.apply(ratio, tree.magnitude(residual), size)
    summands = Sums(
        residual=tree.squares(residual, weights),
        terms=tree.squares(own, weights),
        size=tree.squares(tree.add(own, whole), weights),
        entries=tree.squares(shares, 1 / tree.count(point)),
        plain=tree.squares(tree.magnitude(residual, found), 0.25),
        noise=tree.squares(found, short),
        rounding=tree.squares(tree.add(tree.divide(tree.magnitude(point), short), size), short),
        products=tree.products(tree.magnitude(point), tree.magnitude(residual)),
    )
    sums = tree.totals(*summands)
    return LongStep(move, residual, size, jnp.append(jnp.sqrt(sums[:-1]), sums[-1]))


def _quotient(reach: Array, size: Array) -> Array:
    """reach/size. Where either is 0 the step is extreme, but finite."""
    return jnp.maximum(reach, _least(reach)) / jnp.maximum(size, _least(reach))


def ratio(error: Array, size: Any) -> Array:
    """error/size, with the same stand-in for a size of 0."""
    return jnp.maximum(error, 0) / jnp.where(size == 0, _least(error), size)


def _least(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny) ** 0.5
