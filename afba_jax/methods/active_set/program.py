"""A QP as dense matrices, in units that suit it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from afba_jax.base import tree
from afba_jax.base.internal import largest_in_batch
from afba_jax.base.linalg import dense
from afba_jax.base.tree import Vector
from afba_jax.methods import tuning
from afba_jax.problems import Problem
from afba_jax.problems.intervals import Intervals, Rows

Columns = Float[Array, " columns"]


class Program(NamedTuple):
    """minimize ½xᵀPx + qᵀx subject to lower ≤ Gx ≤ upper. Rows of G have norm 1 or 0."""

    P: Float[Array, "columns columns"]
    G: Float[Array, "rows columns"]
    is_equality: Bool[Array, " rows"]
    """In all members of a batch, so that they can share a factor."""
    q: Columns
    lower: Rows
    upper: Rows


class Coordinates(NamedTuple):
    """The matrices of a problem, and the way between its units and theirs."""

    like: Vector
    columns: Columns
    rows: Rows
    P: Float[Array, "columns columns"]
    G: Float[Array, "rows columns"]
    is_equality: Bool[Array, " rows"]

    @staticmethod
    def of(problem: Problem, intervals: Intervals) -> "Coordinates":
        x = intervals.x
        both = dense.transpose_of(
            lambda v: (problem.curvature(x, v), intervals.image(problem, v)), x
        )
        P, G = jnp.split(both.T, [len(both)])
        columns = _units(jnp.diagonal(P), G[len(P) * intervals.bounds_x :] ** 2)
        P, G = P * columns, G * columns
        rows = tree.safe_divide(1, jnp.linalg.norm(G, axis=1), 1)
        lower, upper = intervals.bounds(problem)
        is_equality = largest_in_batch(upper - lower) == 0
        return Coordinates(x, columns, rows, columns[:, None] * P, rows[:, None] * G, is_equality)

    def program(self, q: Vector, lower: Rows, upper: Rows) -> Program:
        q = self.columns * dense.packed(q)
        return Program(self.P, self.G, self.is_equality, q, self.rows * lower, self.rows * upper)

    def scaled(self, x: Vector, multipliers: Rows) -> tuple[Columns, Rows]:
        return dense.packed(x) / self.columns, multipliers / self.rows

    def unscaled(self, x: Columns, multipliers: Rows) -> tuple[Vector, Rows]:
        return dense.unpacked(self.columns * x, self.like), self.rows * multipliers


def _units(curvatures: Columns, squares: Float[Array, "rows columns"]) -> Columns:
    """Those in which h curves by 1. Where it is flat, Ruiz's passes even out the `squares` of L."""
    is_curved = curvatures > 0

    def evened(_: Array, metric: Columns) -> Columns:
        shares = tree.safe_divide(1, squares @ (1 / metric)) @ squares / metric
        return jnp.where(is_curved | (shares == 0), metric, metric * jnp.sqrt(shares))

    logs = jnp.log(jnp.where(is_curved, curvatures, 1))
    usual = jnp.exp(tree.safe_divide(*tree.totals(logs, is_curved)))
    start = jnp.where(is_curved, curvatures, usual)
    return jax.lax.rsqrt(jax.lax.fori_loop(0, tuning.RUIZ_PASSES, evened, start))
