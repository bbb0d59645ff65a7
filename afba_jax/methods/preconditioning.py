"""Diagonal metrics for badly scaled data.

They become the matrix steps Γ₁ and Γ₂. The problem itself is never rescaled, so iterates,
residuals and tolerances stay in the user's units.
"""

from typing import Any

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.spaces import space_of
from afba_jax.base.spectrum import eigenvalue_bound
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.operators import Operator, Stack
from afba_jax.problems import Problem

_RUIZ_PASSES = 10


def curvature_metric(problem: Problem, x: Vector) -> Scale | None:
    """The diagonal D of a quadratic h's Hessian, pooled as the prox of f needs."""
    diagonal = None if problem.h is None else problem.h.hessian_diagonal()
    if diagonal is None or not any(jnp.ndim(leaf) for leaf in jax.tree.leaves(diagonal)):
        return None
    return problem.pool(tree.add(_real_zeros(x), diagonal))


def equilibrate(problem: Problem, x: Vector, y: Vector) -> tuple[Scale, Scale, Scalar | None]:
    """Metrics C and R that even out the columns and rows of R^(−½) L C^(−½), and its norm.

    The norm is `None` where L is left as it is.
    """
    if problem.coupling is None:
        return 1.0, 1.0, None
    L = problem.coupling.bind(space_of(x))
    magnitudes = L.entrywise(jnp.abs)
    if magnitudes is None:
        return _equilibrate_blocks(problem, L)
    squares: Any = L.entrywise(lambda entry: jnp.abs(entry) ** 2)

    def rescale(metrics: tuple[Vector, Vector], entries: Operator, power: float) -> Any:
        """Scale by the row and column sums of |entry|^(2 · power) of the scaled matrix."""
        columns, rows = (jax.tree.map(lambda m: m**-power, metric) for metric in metrics)
        column_sums = tree.multiply(columns, entries.adjoint(rows))
        row_sums = tree.multiply(rows, entries(columns))
        factors = (
            tree.broadcast(problem.pool(column_sums), x),
            tree.broadcast(problem.dual_pool(row_sums), y),
        )
        return jax.tree.map(
            lambda metric, sums: metric * jnp.where(sums > 0, sums, 1) ** (0.5 / power),
            metrics,
            factors,
        )

    # Ruiz's passes in the 2-norm, then Pock and Chambolle's in the 1-norm.
    metrics = tree.add(_real_zeros((x, y)), 1)
    metrics = jax.lax.fori_loop(0, _RUIZ_PASSES, lambda _, m: rescale(m, squares, 1.0), metrics)
    columns, rows = rescale(metrics, magnitudes, 0.5)
    root = jax.tree.map(jax.lax.rsqrt, columns)

    def scaled_gram(v: Vector) -> Vector:
        return tree.multiply(root, L.adjoint(tree.divide(L(tree.multiply(root, v)), rows)))

    # The last pass bounds the norm by 1, but entries of mixed sign leave it far lower.
    norm = jnp.sqrt(jnp.minimum(eigenvalue_bound(scaled_gram, space_of(x)), 1))
    return problem.pool(columns), problem.dual_pool(rows), norm


def _equilibrate_blocks(problem: Problem, L: Operator) -> tuple[Scale, Scale, Scalar | None]:
    """Give each of several matrix-free operators norm 1."""
    if not (isinstance(L, Stack) and isinstance(problem.g, tuple)):
        return 1.0, 1.0, None
    squares = [operator.norm() ** 2 for operator in L.operators]
    rows = tuple(jnp.where(square > 0, square, 1) for square in squares)
    return 1.0, rows, jnp.sqrt(float(len(rows)))


def _real_zeros(x: Vector) -> Vector:
    return jax.tree.map(jnp.real, tree.zeros_like(x))
