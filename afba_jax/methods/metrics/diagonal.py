"""Diagonal metrics for badly scaled data.

They become the matrix steps Γ₁ and Γ₂. The problem itself is never rescaled, so iterates,
residuals and tolerances stay in the user's units.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.spaces import space_of
from afba_jax.base.spectrum import eigenvalue_bound
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.methods import tuning
from afba_jax.methods.metrics.base import Metric, Scaling
from afba_jax.operators import Operator, Stack
from afba_jax.problems import AbstractProblem, Problem


class DiagonalMetric(Metric):
    """A step for each entry where L or h stores its own, and else one for each block of L."""

    name: ClassVar[str] = "diagonal"

    def scaling(self, problem: AbstractProblem, x: Vector, y: Vector) -> Scaling:
        return diagonal_scaling(problem, x, y)


def diagonal_scaling(problem: AbstractProblem, x: Vector, y: Vector) -> Scaling:
    if not isinstance(problem, Problem):
        return Scaling()
    return Scaling(*_equilibrate(problem, x, y), _curvatures(problem, x))


def _curvatures(problem: Problem, x: Vector) -> Scale | None:
    """The diagonal D of a quadratic h's Hessian, pooled as the prox of f needs."""
    diagonal = problem.hessian_diagonal()
    if diagonal is None or not any(jnp.ndim(leaf) for leaf in jax.tree.leaves(diagonal)):
        return None
    return problem.pool(tree.add(_real_zeros(x), diagonal))


def _equilibrate(problem: Problem, x: Vector, y: Vector) -> tuple[Scale, Scale, Scalar | None]:
    """Metrics C and R that even out the columns and rows of R^(−½) L C^(−½), and its norm.

    The norm is `None` where L is left as it is.
    """
    if problem.coupling is None:
        return 1.0, 1.0, None
    L = problem.coupling.bind(space_of(x))
    squares = L.entrywise(lambda entry: jnp.abs(entry) ** 2)
    if squares is None:
        return _equilibrate_blocks(problem, L)

    felt = _felt_columns(problem, squares, x)

    def ruiz_pass(_: Any, metrics: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        columns, rows = tree.divide(felt, metrics[0]), tree.reciprocal(metrics[1])
        sums = (
            problem.pool(tree.multiply(columns, squares.adjoint(rows))),
            problem.dual_pool(tree.multiply(rows, squares(columns))),
        )
        return tree.apply(lambda m, s: m * jnp.sqrt(jnp.where(s > 0, s, 1)), metrics, sums)

    metrics = jax.lax.fori_loop(0, tuning.RUIZ_PASSES, ruiz_pass, tree.add(_real_zeros((x, y)), 1))
    columns, rows = dominating_metrics(problem, L, *jax.tree.map(jax.lax.rsqrt, metrics))
    columns = problem.pool(tree.apply(lambda felt, c: jnp.maximum(c, 1 - felt), felt, columns))
    return columns, rows, _scaled_norm(L, columns, rows, x)


def _felt_columns(problem: Problem, squares: Operator, x: Vector) -> Vector:
    """1 for each column, or 0 if it is negligible in its rows both as given and in the units of h.

    Scaling such a column up would let it rule its rows, though h holds its variable far tighter.
    """
    ones, diagonal = tree.add(_real_zeros(x), 1), problem.hessian_diagonal()
    if diagonal is None:
        return ones
    diagonal, slopes = tree.broadcast_to(diagonal, x), problem.cocoercive(tree.zeros_like(x))
    units = tree.where(
        tree.largest(diagonal) > 0, diagonal, jax.tree.map(lambda q: abs(q) ** 2, slopes)
    )

    def shares(index: Array) -> Vector:
        weights = tree.apply(tree.safe_divide, ones, tree.where(index == 0, ones, units))
        rows = jax.tree.map(lambda total: tree.safe_divide(1, total), squares(weights))
        return tree.multiply(weights, squares.adjoint(rows))

    return tree.apply(
        lambda unit, both: (
            1 - ((unit > 0) & (both.max(0) < tuning.NEGLIGIBLE_COLUMN**2)).astype(unit.dtype)
        ),
        units,
        jax.lax.map(shares, jnp.arange(2)),
    )


def dominating_metrics(problem: Problem, L: Operator, d: Vector, s: Vector) -> tuple[Scale, Scale]:
    """Pock and Chambolle's C = |L|*s / d and R = |L|d / s, for which ‖R^(−½) L C^(−½)‖ ≤ 1."""
    magnitudes: Any = L.entrywise(jnp.abs)

    def metric(sums: Vector, sizes: Vector, pool: Any) -> Scale:
        pooled = pool(tree.divide(sums, sizes))
        return jax.tree.map(lambda m, size: jnp.where(m > 0, m, size**-2), pooled, pool(sizes))

    columns = metric(magnitudes.adjoint(s), d, problem.pool)
    return columns, metric(magnitudes(d), s, problem.dual_pool)


def _scaled_norm(L: Operator, columns: Scale, rows: Scale, x: Vector) -> Scalar:
    """‖R^(−½) L C^(−½)‖ for dominating metrics. Entries of mixed sign leave it far below 1."""
    root = jax.tree.map(jax.lax.rsqrt, columns)

    def scaled_gram(v: Vector) -> Vector:
        return tree.multiply(root, L.adjoint(tree.divide(L(tree.multiply(root, v)), rows)))

    return jnp.sqrt(jnp.minimum(eigenvalue_bound(scaled_gram, space_of(x)), 1))


def _equilibrate_blocks(problem: Problem, L: Operator) -> tuple[Scale, Scale, Scalar | None]:
    """Give each of several matrix-free operators norm 1."""
    if not (isinstance(L, Stack) and isinstance(problem.g, tuple)):
        return 1.0, 1.0, None
    squares = [operator.norm() ** 2 for operator in L.operators]
    rows = tuple(jnp.where(square > 0, square, 1) for square in squares)
    return 1.0, rows, jnp.sqrt(float(len(rows)))


def _real_zeros(x: Vector) -> Vector:
    return jax.tree.map(jnp.real, tree.zeros_like(x))
