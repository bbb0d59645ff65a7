"""Diagonal metrics for badly scaled data.

They become the matrix steps Γ₁ and Γ₂. The problem itself is never rescaled, so iterates,
residuals and tolerances stay in the user's units.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.linalg.spectrum import eigenvalue_bound
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Count, Scalar, Scale, Vector
from afba_jax.functions import Linear
from afba_jax.functions.catalogue.cones import with_tied_cones
from afba_jax.methods import tuning
from afba_jax.methods.metrics.agents import by_agent
from afba_jax.methods.metrics.base import Metric, Scaling
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.methods.metrics.probing import denoised, holds_data, squared_sums
from afba_jax.operators import Operator, Stack
from afba_jax.problems import AbstractProblem, Problem
from afba_jax.problems.consensus import Consensus


class DiagonalMetric(Metric):
    """A step for each entry where L or h holds data, and else one for each block of L."""

    name: ClassVar[str] = "diagonal"
    shares_floor: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether the agents of a consensus average their scales, once."""

    def scaling(self, problem: AbstractProblem, x: Vector, y: Vector) -> Scaling:
        if not isinstance(problem, Problem):
            return Scaling()
        problem = with_tied_cones(problem)
        return Scaling(*_equilibrate(problem, x, y), _curvatures(problem, x))

    def measure(self, problem: AbstractProblem, x: Vector, y: Vector) -> Geometry:
        if isinstance(problem, Consensus):
            agents, z = tree.stop_gradient((problem, (x, y)))
            return by_agent(super().measure, agents, z, self.shares_floor)
        return super().measure(problem, x, y)


def _curvatures(problem: Problem, x: Vector) -> Scale | None:
    """The diagonal D of a bound on the Hessian of h, pooled as the prox of f needs."""
    h, diagonal = problem.h, problem.hessian_diagonal()
    if h is not None and diagonal is None and (parts := h.as_loss()) is not None:
        diagonal = parts[1].gram_diagonal(parts[1](x))
    if diagonal is None and holds_data(h):
        diagonal = _probed_curvatures(problem, x)
    if diagonal is None or not tree.is_entrywise(diagonal):
        return None
    return problem.pool(tree.add(_real_zeros(x), diagonal))


def _probed_curvatures(problem: Problem, x: Vector) -> Vector:
    bound = problem.curvature_bound(x)

    def sums(round: Count, weights: Vector) -> Vector:
        return tree.multiply(weights, squared_sums(bound, x, weights, round))

    return denoised(*_ruiz(sums, x, tuning.PROBED_PASSES))


def _ruiz(sums: Callable[..., Vector], like: Vector, passes: int) -> tuple[Vector, Vector]:
    """The metric m in which `sums(round, 1/m)` are near 1; and where they are not 0."""

    def ruiz_pass(round: Count, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        found = tree.broadcast_to(sums(round, tree.reciprocal(carry[0])), like)
        metric = tree.apply(lambda m, s: m * jnp.sqrt(jnp.where(s > 0, s, 1)), carry[0], found)
        return metric, jax.tree.map(lambda s: s > 0, found)

    ones = tree.add(_real_zeros(like), 1)
    return jax.lax.fori_loop(0, passes, ruiz_pass, (ones, jax.tree.map(lambda a: a > 0, ones)))


def _equilibrate(problem: Problem, x: Vector, y: Vector) -> tuple[Scale, Scale, Scalar | None]:
    """Metrics C and R that even out the columns and rows of R^(−½) L C^(−½), and its norm.

    The norm is `None` where L is left as it is.
    """
    if problem.coupling is None:
        return 1.0, 1.0, None
    L = problem.coupling.bind(space_of(x))
    squares = L.entrywise(lambda entry: jnp.abs(entry) ** 2)
    if squares is None:
        return (
            _equilibrate_probed(problem, L, x, y) if holds_data(L) else _by_block(problem, L, x, y)
        )

    felt = _felt_columns(problem, squares, x)

    def sums(_: Count, weights: tuple[Vector, Vector]) -> tuple[Scale, Scale]:
        columns, rows = tree.multiply(felt, weights[0]), weights[1]
        return (
            problem.pool(tree.multiply(columns, squares.adjoint(rows))),
            problem.dual_pool(tree.multiply(rows, squares(columns))),
        )

    metrics, _ = _ruiz(sums, (x, y), tuning.RUIZ_PASSES)
    columns, rows = dominating_metrics(problem, L, *jax.tree.map(jax.lax.rsqrt, metrics))
    columns = problem.pool(tree.apply(lambda felt, c: jnp.maximum(c, 1 - felt), felt, columns))
    # These metrics dominate, but entries of mixed sign leave the norm far below 1.
    return columns, rows, jnp.minimum(scaled_norm(L, columns, rows, x), 1)


def _equilibrate_probed(
    problem: Problem, L: Operator, x: Vector, y: Vector
) -> tuple[Scale, Scale, Scalar]:
    def sums(round: Count, weights: tuple[Vector, Vector]) -> Vector:
        columns = squared_sums(L.adjoint, y, weights[1], round)
        return tree.multiply(weights, (columns, squared_sums(L.__call__, x, weights[0], round)))

    columns, rows = denoised(*_ruiz(sums, (x, y), tuning.PROBED_PASSES))
    columns, rows = problem.pool(columns), problem.dual_pool(rows)
    return columns, rows, scaled_norm(L, columns, rows, x)


def _felt_columns(problem: Problem, squares: Operator, x: Vector) -> Vector:
    """1 for each column, or 0 if it is negligible in its rows both as given and in the units of h.

    Scaling such a column up would let it rule its rows, though h holds its variable far tighter.
    """
    ones, diagonal = tree.add(_real_zeros(x), 1), problem.hessian_diagonal()
    if diagonal is None:
        return ones
    units = tree.broadcast_to(diagonal, x)
    if isinstance(problem.h, Linear):
        units = jax.tree.map(lambda q: abs(q) ** 2, problem.cocoercive(tree.zeros_like(x)))

    def shares(index: Array) -> Vector:
        weights = tree.apply(tree.safe_divide, ones, tree.where(index == 0, ones, units))
        rows = jax.tree.map(lambda total: tree.safe_divide(1, total), squares(weights))
        return tree.multiply(weights, squares.adjoint(rows))

    return tree.apply(
        lambda unit, both: (
            1 - ((unit > 0) & (both.max(0) < tuning.NEGLIGIBLE_COLUMN**2)).astype(both.dtype)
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


def scaled_norm(L: Operator, columns: Scale, rows: Scale, x: Vector) -> Scalar:
    """‖R^(−½) L C^(−½)‖."""
    root = jax.tree.map(jax.lax.rsqrt, columns)

    def scaled_gram(v: Vector) -> Vector:
        return tree.multiply(root, L.adjoint(tree.divide(L(tree.multiply(root, v)), rows)))

    return jnp.sqrt(jnp.abs(eigenvalue_bound(scaled_gram, space_of(x))))


def _by_block(problem: Problem, L: Operator, x: Vector, y: Vector) -> tuple[Scale, Scale, Any]:
    """Give each of several matrix-free operators norm 1, and uneven samples their own steps."""
    is_listed = isinstance(L, Stack) and isinstance(problem.g, tuple)
    if not is_listed and L.row_density() is None:
        return 1.0, 1.0, None

    def rows(operator: Operator, g: Any, y: Vector) -> Scale:
        if (density := operator.row_density()) is None:
            square = operator.norm() ** 2
            return jnp.where(square > 0, square, 1)
        density = g.pool(jnp.broadcast_to(jnp.where(density > 0, density, 1), y.shape))
        return density * scaled_norm(operator, 1.0, density, x) ** 2

    if not is_listed:
        return 1.0, rows(L, problem.total_g, y), jnp.asarray(1.0)
    return 1.0, tuple(map(rows, L.operators, problem.g, y)), jnp.sqrt(float(len(y)))  # pyright: ignore


def _real_zeros(x: Vector) -> Vector:
    return jax.tree.map(jnp.real, tree.zeros_like(x))
