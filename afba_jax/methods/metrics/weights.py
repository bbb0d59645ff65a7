"""The weight of each entry of x and of Lx in a factorised metric."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.internal import largest_in_batch, stored
from afba_jax.base.linalg import dense
from afba_jax.base.tree import Vector
from afba_jax.functions import Function
from afba_jax.methods import tuning
from afba_jax.methods.metrics.base import Scaling
from afba_jax.problems import Problem

Weights: TypeAlias = tuple[Vector, Vector]
"""Shaped like (x, y), and pooled as the proxes need."""


def equilibrated(problem: Problem, x: Vector, y: Vector, diagonals: Scaling) -> Weights:
    """Those of the diagonal metric, in the units of h. Where h curves in all entries, its own."""
    columns, rows, norm, curvatures = diagonals
    columns, rows = tree.broadcast_to((columns, None if y is None else rows), (x, y))
    if curvatures is None:
        curvatures = jax.tree.map(abs, problem.curvature(x, tree.add(x, 1)))
    diagonal = dense.packed(tree.broadcast_to(curvatures, x))
    is_curved = diagonal > 0
    logs = stored(jnp.log(jnp.where(is_curved, diagonal / dense.packed(columns), 1)))
    unit = jnp.exp(tree.safe_divide(*tree.totals(logs, is_curved)))
    columns = dense.unpacked(jnp.where(is_curved, diagonal, unit * dense.packed(columns)), x)
    if y is None:
        return _pooled(problem, (columns, None))
    norm = problem.linear_norm(x) if norm is None else norm
    rows = tree.multiply(tree.safe_divide(unit, norm**2, unit), tree.reciprocal(rows))
    return _pooled(problem, (columns, rows))


class Holds(NamedTuple):
    """How f and g hold each entry."""

    firmness: Weights
    """A factor: large where it is fixed, small where it is free, and else 1."""
    widths: Weights
    """How far its prox can vary."""


def holds(problem: Problem, x: Vector, y: Vector) -> Holds:
    """From proxes near and far. A batch takes the loosest of its members, to share one factor."""
    eps = float(jnp.finfo(tree.real_dtype(x)).eps)
    free, fixed = eps**tuning.FREE_POWER, eps**-tuning.FIXED_POWER

    def spans(function: Function | None, like: Vector) -> tuple[Vector, Vector]:
        if function is None:
            return tree.add(like, tuning.FAR), like
        signs = jax.tree.map(jnp.sign, tree.noise_like(like))

        reaches = jnp.array([1, -1, tuning.FAR, -tuning.FAR], tree.real_dtype(like))

        def widened(index: Array, ends: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            point = tree.multiply(reaches[index], signs)
            found = function.prox(point, 1.0), function.conjugate_prox(point, 1.0)
            least, most = tree.where(index == 0, (found, found), ends)
            return jax.tree.map(jnp.minimum, least, found), jax.tree.map(jnp.maximum, most, found)

        least, most = jax.lax.fori_loop(0, len(reaches), widened, 2 * ((like, like),))
        return largest_in_batch(tree.subtract(most, least))

    widths, forces = (
        _pooled(problem, pair)
        for pair in zip(spans(problem.f, x), spans(problem.total_g, y), strict=True)
    )

    def factor(width: Array, force: Array) -> Array:
        return jnp.where(width == 0, fixed, jnp.where(force == 0, free, jnp.ones_like(width)))

    return Holds(jax.tree.map(factor, widths, forces), widths)


def by_leverage(
    problem: Problem, H: dense.Matrix, adjoint: dense.Matrix, plain: Weights, held: Holds
) -> Weights:
    """1/(kᵀH⁻¹k) for each row k of (I, L), with H⁻¹ taken within the equalities.

    That evens out the diagonal of the dual's Hessian (Giselsson and Boyd), whatever the units, and
    makes ρ = 1 nearly best. Where h and the equalities leave a direction flat, `plain` stays.
    """
    rows = jnp.concatenate([jnp.eye(len(H), dtype=H.dtype), adjoint], axis=1)
    weights, firmness, widths = map(dense.packed, (plain, *held))
    is_fixed, floor = widths == 0, float(jnp.finfo(H.dtype).eps) ** tuning.FLAT_POWER
    support = weights * jnp.where(is_fixed, firmness, floor)
    leverages = jnp.sum(dense.whitened(H + rows * support @ rows.T, rows) ** 2, axis=0)
    flat_directions = jnp.sum(jnp.where(is_fixed, 0, support * leverages))
    is_used = (flat_directions < 0.5) & ~is_fixed & (leverages > 0)

    # A narrow interval is the likelier to bind, and a row that binds wants more weight.
    is_interval = is_used & (widths < tuning.FAR / 2)
    logs = jnp.log(jnp.where(is_interval, jnp.sqrt(leverages) / widths, 1))
    narrowness = jnp.exp(logs - is_interval * tree.safe_divide(*tree.totals(logs, is_interval)))
    better = jnp.clip(narrowness, *tuning.NARROWNESS) / leverages
    weights = jnp.where(is_used, jnp.minimum(better, weights * tuning.MOST_LEVERAGE), weights)
    return _pooled(problem, dense.unpacked(firmness * weights, plain))


def _pooled(problem: Problem, weights: Weights) -> Weights:
    return tree.broadcast_to((problem.pool(weights[0]), problem.dual_pool(weights[1])), weights)
