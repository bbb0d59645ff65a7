"""The weight of each entry of x and of Lx in a factorised metric."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import dense, tree
from afba_jax.base.batching import in_every_member
from afba_jax.base.tree import Vector
from afba_jax.functions import Function
from afba_jax.methods import tuning
from afba_jax.methods.metrics.base import Scaling
from afba_jax.problems import Problem

Weights: TypeAlias = tuple[Vector, Vector]
"""Shaped like (x, y), and pooled as the proxes need."""

_FAR = 1e12


def equilibrated(problem: Problem, x: Vector, y: Vector, diagonals: Scaling) -> Weights:
    """Those of the diagonal metric, in the units of h. Where h curves in all entries, its own."""
    columns, rows, norm, curvatures = diagonals
    columns, rows = tree.broadcast_to((columns, None if y is None else rows), (x, y))
    if curvatures is None:
        curvatures = jax.tree.map(abs, problem.curvature(x, tree.add(x, 1)))
    diagonal = dense.packed(tree.broadcast_to(curvatures, x))
    is_curved = diagonal > 0
    logs = jnp.log(jnp.where(is_curved, diagonal / dense.packed(columns), 1))
    unit = jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(is_curved), 1))
    columns = dense.unpacked(jnp.where(is_curved, diagonal, unit * dense.packed(columns)), x)
    if y is None:
        return _pooled(problem, (columns, None))
    norm = problem.linear_norm(x) if norm is None else norm
    rows = tree.multiply(tree.safe_divide(unit, norm**2, unit), tree.reciprocal(rows))
    return _pooled(problem, (columns, rows))


def firmness(problem: Problem, x: Vector, y: Vector) -> Weights:
    """A factor: large where f or g fixes an entry, small where it leaves it free, and else 1."""
    eps = float(jnp.finfo(tree.real_dtype(x)).eps)
    free, fixed = eps**tuning.FREE_POWER, eps**-tuning.FIXED_POWER

    def factors(function: Function | None, like: Vector) -> Vector:
        if function is None:
            return tree.add(tree.zeros_like(like), free)
        signs = jax.tree.map(jnp.sign, tree.noise_like(like))

        def proxes(reach: Array) -> Any:
            point = tree.multiply(reach, signs)
            return function.prox(point, 1.0), function.conjugate_prox(point, 1.0)

        def is_constant(outputs: Vector) -> Vector:
            varies = jax.tree.map(lambda a: jnp.any(a != a[0], 0).astype(a.dtype), outputs)
            pooled = tree.broadcast_to(function.pool(varies), like)
            return in_every_member(jax.tree.map(lambda flag: flag == 0, pooled))

        reaches = jnp.array([1, -1, _FAR, -_FAR], tree.real_dtype(like))
        is_fixed, is_free = map(is_constant, jax.lax.map(proxes, reaches))
        return tree.apply(
            lambda like, a, b: jnp.where(a, fixed, jnp.where(b, free, 1)).astype(like.dtype),
            like,
            is_fixed,
            is_free,
        )

    return factors(problem.f, x), factors(problem.total_g, y)


def by_leverage(
    problem: Problem, H: dense.Matrix, adjoint: dense.Matrix, plain: Weights, firm: Weights
) -> Weights:
    """1/(kᵀH⁻¹k) for each row k of (I, L), with H⁻¹ taken within the equalities.

    That evens out the diagonal of the dual's Hessian (Giselsson and Boyd), whatever the units, and
    makes ρ = 1 nearly best. Where h and the equalities leave a direction flat, `plain` stays.
    """
    rows = jnp.concatenate([jnp.eye(len(H), dtype=H.dtype), adjoint], axis=1)
    weights, factors = dense.packed(plain), dense.packed(firm)
    floor = float(jnp.finfo(H.dtype).eps) ** tuning.FLAT_POWER
    support = weights * jnp.where(factors > 1, factors, floor)
    factor = dense.cholesky(H + rows * support @ rows.T)
    leverages = jnp.sum(dense.forward_substituted(factor, rows) ** 2, axis=0)
    flat_directions = jnp.sum(jnp.where(factors > 1, 0, support * leverages))
    is_used = (flat_directions < 0.5) & (factors <= 1) & (leverages > 0)
    better = jnp.minimum(1 / leverages, weights * jnp.max(factors, initial=1 / floor))
    return _pooled(problem, dense.unpacked(factors * jnp.where(is_used, better, weights), plain))


def _pooled(problem: Problem, weights: Weights) -> Weights:
    return tree.broadcast_to((problem.pool(weights[0]), problem.dual_pool(weights[1])), weights)
