"""The linear systems of an LP or a QP whose matrices are block tridiagonal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from afba_jax.base import tree
from afba_jax.base.linalg.banded import Band
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.linalg.stages import Stages
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Count, Flag, Scalar, Scale, Vector
from afba_jax.methods import bands
from afba_jax.problems import Problem
from afba_jax.problems.intervals import Columns, Intervals, Rows

_SOFTNESS = 0.5  # as a power of the rounding unit: a stiffer row would round away the curvature
_MOST_PASSES, _PROGRESS = 64, 0.9


class _Pass(NamedTuple):
    """Of the proximal method of multipliers, with what is left of the right-hand side."""

    count: Count
    x: Columns
    m: Rows
    force: Columns
    gaps: Rows
    error: Scalar
    before: Scalar


class Staged(NamedTuple):
    problem: Problem
    intervals: Intervals
    columns: Columns
    rows: Rows
    """The usual force for a unit of each entry of x, and of Gx."""

    @staticmethod
    def of(problem: Problem, z: Vector, columns: Scale, rows: Scale) -> "Staged":
        """With those forces for x and Lx."""
        intervals = Intervals.of(problem, *z)
        columns, rows = tree.broadcast_to((columns, None if z[1] is None else rows), z)
        return Staged(problem, intervals, columns, intervals.joined(columns, rows))

    def balanced(self, factor: Scalar) -> "Staged":
        return self._replace(columns=factor * self.columns, rows=factor * self.rows)

    @property
    def softness(self) -> float:
        return float(jnp.finfo(self.rows.dtype).eps) ** _SOFTNESS

    @property
    def stiffest(self) -> Rows:
        """The weight that stands for an equality."""
        return self.rows / self.softness

    def image(self, x: Columns) -> Rows:
        return self.intervals.image(self.problem, x)

    def pull(self, rows: Rows) -> Columns:
        return self.intervals.pull(self.problem, rows)

    def curvature(self, x: Columns) -> Columns:
        return tree.broadcast_to(self.problem.curvature(self.intervals.x, x), x)

    @property
    def stages(self) -> Stages:
        return bands.stages(self.problem, space_of(self.columns))  # pyright: ignore

    def band(self, weights: Rows, curved: Scalar | int) -> Band:
        """GᵀWG + `curved` · ∇²h."""

        def product(v: Columns) -> Columns:
            return curved * self.curvature(v) + self.pull(weights * self.image(v))

        return Band.of(product, self.columns, self.stages)

    def inverse(self, band: Band) -> LinearMap:
        """That of `band` + δ."""
        return band.plus_diagonal(self.softness * self.columns, self.stages).inverse(self.stages)

    def solved(
        self, is_active: Bool[Array, " rows"], force: Columns, gaps: Rows
    ) -> tuple[Columns, Rows, Scalar]:
        """x and m, with ∇²h x + Gᵀm = force and Gx = gaps in the active rows; and their error."""
        weights = jnp.where(is_active, self.stiffest, 0)
        inverse = self.inverse(self.band(weights, curved=1))

        def at(count: Count, x: Columns, m: Rows, before: Scalar) -> _Pass:
            left = force - self.curvature(x) - self.pull(m)
            open_ = jnp.where(is_active, gaps - self.image(x), 0)
            error = jnp.sum(tree.norms((left, 1 / self.columns), (open_, self.rows)))
            return _Pass(count, x, m, left, open_, error, before)

        def refined(last: _Pass) -> _Pass:
            dx = inverse(last.force + self.pull(weights * last.gaps))
            dm = weights * (self.image(dx) - last.gaps)
            return at(last.count + 1, last.x + dx, last.m + dm, last.error)

        def helps(last: _Pass) -> Flag:
            is_open = (last.count < _MOST_PASSES) & (last.error > self.softness**1.5 * first.error)
            return is_open & ((last.error < _PROGRESS * last.before) | (last.count < 2))

        first = at(jnp.asarray(0), *tree.zeros_like((force, gaps, force[0])))
        last = jax.lax.while_loop(helps, refined, first)
        return last.x, last.m, tree.safe_divide(last.error, first.error)
