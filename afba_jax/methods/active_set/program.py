"""A QP as dense matrices, in units that suit it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from afba_jax.base import tree
from afba_jax.base.internal import largest_in_batch
from afba_jax.base.linalg import dense
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.problems import Problem
from afba_jax.problems.intervals import Columns, Intervals, Rows, rms, usual_size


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
    def of(problem: Problem, intervals: Intervals, x: Vector, is_wanted: Flag) -> "Coordinates":
        """For a solution that may be as large as x, in the members that want one."""
        origin, (q, lower, upper) = intervals.x, intervals.data(problem)
        both = dense.transpose_of(
            lambda v: (problem.curvature(origin, v), intervals.image(problem, v)), origin
        )
        P, G = jnp.split(both.T, [len(both)])
        metric = _evened(G[len(P) * intervals.bounds_x :] ** 2)
        distances = abs(jnp.stack([lower, upper])) * jax.lax.rsqrt(G**2 @ (1 / metric))[None]
        way = jnp.maximum(usual_size(distances), rms(dense.packed(x) * jnp.sqrt(metric)))
        curvatures, q = jnp.diagonal(P), abs(dense.packed(q))
        # No entry can gain more than its curvature allows, however faint its column of L is.
        most = tree.safe_divide(q**2, curvatures * way, jnp.inf)
        slope = rms(jnp.minimum(q * jax.lax.rsqrt(metric), most))
        sizes = largest_in_batch(tree.where(is_wanted, tree.finite((slope, way)), 0))
        columns = _units(curvatures, metric, secant=tree.safe_divide(*sizes))
        P, G = P * columns, G * columns
        rows = tree.safe_divide(1, jnp.linalg.norm(G, axis=1), 1)
        is_equality = largest_in_batch(upper - lower) == 0
        return Coordinates(
            origin, columns, rows, columns[:, None] * P, rows[:, None] * G, is_equality
        )

    def program(self, q: Vector, lower: Rows, upper: Rows) -> Program:
        q = self.columns * dense.packed(q)
        return Program(self.P, self.G, self.is_equality, q, self.rows * lower, self.rows * upper)

    def scaled(self, x: Vector, multipliers: Rows) -> tuple[Columns, Rows]:
        return dense.packed(x) / self.columns, multipliers / self.rows

    def unscaled(self, x: Columns, multipliers: Rows) -> tuple[Vector, Rows]:
        return dense.unpacked(self.columns * x, self.like), self.rows * multipliers


def _evened(squares: Float[Array, "rows columns"]) -> Columns:
    """The metric of x in which the columns of L are even, by Ruiz's passes."""

    def once(_: Array, metric: Columns) -> Columns:
        shares = tree.safe_divide(1, squares @ (1 / metric)) @ squares / metric
        return metric * jnp.sqrt(jnp.where(shares > 0, shares, 1))

    return jax.lax.fori_loop(0, tuning.RUIZ_PASSES, once, jnp.ones(squares.shape[1], squares.dtype))


def _units(curvatures: Columns, metric: Columns, secant: Scalar) -> Columns:
    """Those in which h curves by 1, or else the `secant`: its slope over the way to the bounds.

    A free step along a weaker curvature would go so far that its rounding drowns all else.
    """
    is_curved = curvatures > 0
    logs = jnp.log(jnp.where(is_curved, curvatures / metric, 1))
    usual = jnp.exp(tree.safe_divide(*tree.totals(logs, is_curved)))
    least = jnp.where((secant > 0) | is_curved, secant, usual) * metric
    return jax.lax.rsqrt(jnp.maximum(curvatures, least))
