"""A QP as dense matrices, in units that suit it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from afba_jax.base import tree
from afba_jax.base.internal import largest_in_batch
from afba_jax.base.linalg import dense
from afba_jax.base.tree import Vector
from afba_jax.methods.metrics import DiagonalMetric
from afba_jax.methods.metrics.weights import equilibrated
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
        x, y, _ = intervals
        weights = equilibrated(problem, x, y, DiagonalMetric().scaling(problem, x, y))
        columns = jax.lax.rsqrt(dense.packed(weights[0]))
        both = dense.transpose_of(
            lambda v: (problem.curvature(x, v), intervals.image(problem, v)), x
        )
        P, G = jnp.split(both.T * columns, [len(columns)])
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
