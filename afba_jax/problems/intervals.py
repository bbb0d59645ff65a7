"""A problem whose f and g only bound entries, read as lower ≤ Gx ≤ upper for G = (I, L)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.linalg import dense
from afba_jax.base.tree import Scalar, Vector
from afba_jax.functions import Function, SeparableSum, Zero
from afba_jax.problems.base import Probe
from afba_jax.problems.composite import Problem

Columns = Float[Array, " columns"]
Rows = Float[Array, " rows"]
"""A number for each row of G."""


def is_interval(function: Function | None) -> bool:
    """Whether it keeps each entry within bounds of its own, and does nothing else."""
    if isinstance(function, SeparableSum):
        return all(map(is_interval, function._parts))
    if function is None or isinstance(function, Zero):
        return True
    return function.is_separable and function.is_indicator


def is_program(problem: Any) -> bool:
    """Whether it is an LP or a QP."""
    if not isinstance(problem, Problem) or problem.l is not None:
        return False
    return problem.has_affine_gradient and is_interval(problem.f) and is_interval(problem.total_g)


def absent_bound(like: Vector) -> float:
    """What stands for ∞, so that 0 times a bound is 0."""
    return float(jnp.finfo(tree.real_dtype(like)).max) ** 0.75


def is_present(bounds: Array) -> Array:
    """Whether each is a real bound, and not `absent_bound` in any units."""
    return abs(bounds) < absent_bound(bounds) ** 0.5


def rms(values: Array) -> Scalar:
    return jnp.sqrt(jnp.mean(values**2))


def usual_size(distances: Array) -> Scalar:
    """A mean of distances to bounds that neither a tiny nor a huge one rules; 0 if none counts."""
    counts = (distances > 0) & (distances < absent_bound(distances) ** 0.25)
    roots = jnp.sqrt(jnp.sqrt(jnp.where(counts, distances, 0)))
    return tree.safe_divide(*tree.totals(roots, counts)) ** 4


class Intervals(NamedTuple):
    """Zeros like x and y, and the maps between such vectors and the rows of G."""

    x: Vector
    y: Vector
    bounds_x: bool
    """Whether G has the rows of I."""

    @staticmethod
    def of(problem: Problem, x: Vector, y: Vector) -> "Intervals":
        return Intervals(tree.zeros_like(x), tree.zeros_like(y), problem.f is not None or y is None)

    def joined(self, of_f: Vector, of_g: Vector) -> Rows:
        return dense.packed((of_f if self.bounds_x else None, of_g))

    def split(self, rows: Rows) -> tuple[Vector, Vector]:
        of_f, of_g = dense.unpacked(rows, (self.x if self.bounds_x else None, self.y))
        return of_f if self.bounds_x else self.x, of_g

    def image(self, problem: Problem, x: Vector) -> Rows:
        """Gx."""
        return self.joined(x, problem.couple(x))

    def pull(self, problem: Problem, rows: Rows) -> Vector:
        """Gᵀ · rows."""
        u, y = self.split(rows)
        return tree.add(u, problem.couple_adjoint(y))

    def bounds(self, problem: Problem) -> tuple[Rows, Rows]:
        """Where the proxes take points that are far below and far above."""

        def nearest(far: float) -> Rows:
            x, y = tree.add((self.x, self.y), far)
            g = problem.total_g
            return self.joined(problem.resolvent(x, 1.0), g and g.prox(y, 1.0))

        return nearest(-absent_bound(self.x)), nearest(absent_bound(self.x))

    def data(self, problem: Problem) -> tuple[Vector, Rows, Rows]:
        """q, lower and upper."""
        return problem.forward(self.x), *self.bounds(problem)

    def multipliers(self, problem: Problem, x: Vector, y: Vector) -> Rows:
        """y, and for each entry of x at a bound, the force that presses it there."""
        force = tree.negate(tree.add(problem.forward(x), problem.couple_adjoint(y)))
        lower, upper = (self.split(side)[0] for side in self.bounds(problem))

        def held(x: Array, force: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(jnp.where(force > 0, x >= upper, x <= lower), force, 0)

        return self.joined(jax.tree.map(held, x, force, lower, upper), y)

    def probe(self, problem: Problem, x: Vector, multipliers: Rows) -> Probe:
        """With each row that has a multiplier exactly at its bound."""
        lower, upper = self.bounds(problem)
        inside = jnp.clip(self.image(problem, x), lower, upper)
        inside = jnp.select([multipliers > 0, multipliers < 0], [upper, lower], inside)
        (u, y), (within_f, v) = self.split(multipliers), self.split(inside)
        return problem.probe_at(within_f if self.bounds_x else x, y, u, v)
