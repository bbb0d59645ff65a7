"""Newton steps on the barrier of an LP or a QP in stages, by Mehrotra's predictor and corrector.

Each bound has a slack s and a multiplier z, and the steps drive all s·z to 0 together. A step
eliminates both, which leaves ∇²h + δ + GᵀWG. As in the proximal method of multipliers, δ and a cap
on W keep that definite, and true residuals on the right undo their effect (Pougkakiotis and
Gondzio, 2021). It takes a few dozen factorisations, nearly whatever the length and the active rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from afba_jax.base import tree
from afba_jax.base.linalg.banded import Band
from afba_jax.base.tree import Count, Flag, Scalar
from afba_jax.methods.staged import Staged
from afba_jax.problems.intervals import Columns, Rows, is_present, rms, usual_size

Sides = Float[Array, "2 rows"]
"""A number for each lower bound, and one for each upper bound."""
Sizes = tuple[Scalar, Scalar]
"""A length and a force, in the metric."""

_MOST_STEPS, _PROGRESS = 160, 0.9
_PATIENCE, _CLOSE_PATIENCE = 64, 16  # steps without progress. Far from the end, they may be short.
_TO_BOUNDARY, _FIRST_MARGIN = 0.995, 3
# As powers of the rounding unit: an error that ends it, and one that is worth a restart.
_EXACT, _CLOSE = 0.6, 0.33


class _Point(NamedTuple):
    x: Columns
    y: Rows
    """The multipliers of the equalities."""
    slacks: Sides
    z: Sides

    @property
    def multipliers(self) -> Rows:
        return self.y + self.z[1] - self.z[0]


class Answer(NamedTuple):
    x: Columns
    multipliers: Rows
    """0 in each row whose slack is the larger of its two numbers."""
    error: Scalar
    """The largest of the two residuals and of min(s, z), each over the size of its terms."""

    @property
    def is_close(self) -> Flag:
        return self.error <= jnp.finfo(self.error.dtype).eps ** _CLOSE


class _Residuals(NamedTuple):
    force: Columns
    of_equalities: Rows
    of_slacks: Sides
    balance: Scalar
    """The size of the forces over that of x."""
    error: Scalar


class _Search(NamedTuple):
    count: Count
    point: _Point
    best: Answer
    idle: Count


class _Barrier(NamedTuple):
    system: Staged
    bounds: Sides
    is_equality: Bool[Array, " rows"]
    is_bounded: Bool[Array, "2 rows"]
    fixed: Band
    """∇²h, and the part of GᵀWG that the equalities make at a balance of 1."""
    is_diagonal: Flag
    """Whether the rest is, because each inequality reads one entry of x."""

    @staticmethod
    def of(system: Staged) -> "_Barrier":
        bounds = jnp.stack(system.intervals.bounds(system.problem))
        is_equality = bounds[0] == bounds[1]
        is_bounded = is_present(bounds) & ~is_equality[None]
        ties, shares = jnp.where(is_equality, system.stiffest, 0), jnp.array([1, 0], bounds.dtype)
        fixed = jax.lax.map(lambda curved: system.band((1 - curved) * ties, curved), shares)
        # Only in a row with one entry is (Gv)² = (G1)(Gv²) for every v.
        v = tree.noise_like(system.columns)
        ones, once, twice = jax.vmap(system.image)(jnp.stack([v**0, v, v**2]))
        is_single = abs(ones * twice - once**2) <= system.softness * once**2
        is_diagonal = jnp.all(is_single | ~is_bounded.any(0))
        return _Barrier(system, bounds, is_equality, is_bounded, fixed, is_diagonal)

    def band(self, balance: Scalar, weights: Rows) -> Band:
        """∇²h + GᵀWG, with these weights for the inequalities."""
        system, fixed = self.system, Band(*(part[0] + balance * part[1] for part in self.fixed))

        def with_diagonal() -> Band:
            sums = system.pull(weights * system.image(jnp.ones_like(system.columns)))
            return fixed.plus_diagonal(sums, system.stages)

        return jax.lax.cond(
            self.is_diagonal, with_diagonal, lambda: tree.add(fixed, system.band(weights, 0))
        )

    def gaps(self, image: Rows) -> Sides:
        lower, upper = self.bounds
        return jnp.where(self.is_bounded, jnp.stack([image - lower, upper - image]), 1)

    def mean(self, values: Sides) -> Scalar:
        return tree.safe_divide(
            *tree.totals(jnp.where(self.is_bounded, values, 0), self.is_bounded)
        )

    def usual_sizes(self, x: Columns) -> Sizes:
        """From the bounds, and from h."""
        system, image = self.system, self.system.image(x)
        roots, unit = jnp.sqrt(system.rows), jax.lax.rsqrt(system.columns)
        usual = usual_size(roots[None] * abs(image[None] - self.bounds))
        violation = rms(roots * (image - jnp.clip(image, *self.bounds)))
        length = jnp.maximum(jnp.where(usual > 0, usual, 1), violation)
        force = rms(unit * (abs(system.problem.forward(x)) + abs(system.curvature(length * unit))))
        return length, jnp.where(force > 0, force, 1)

    def inside(self, point: _Point, length: Scalar, force: Scalar) -> _Point:
        """With no slack shorter than `length`, and no s·z less than the work over it."""
        slacks = jnp.maximum(point.slacks, length * jax.lax.rsqrt(self.system.rows)[None])
        z = jnp.where(self.is_bounded, jnp.maximum(point.z, force * length / slacks), 0)
        return point._replace(slacks=slacks, z=z)

    def reflected(self, point: _Point, sizes: Sizes) -> _Point:
        """A point that has overshot its bounds, brought inside by more than it overshot."""
        roots = jnp.sqrt(self.system.rows)[None]
        length, force = (
            jnp.maximum(size, _FIRST_MARGIN * jnp.sqrt(self.mean(jnp.minimum(part, 0) ** 2)))
            for size, part in zip(sizes, (point.slacks * roots, point.z / roots), strict=True)
        )
        return self.inside(point._replace(slacks=abs(point.slacks), z=abs(point.z)), length, force)

    def residuals(self, point: _Point) -> _Residuals:
        system, (x, _, slacks, z), multipliers = self.system, point, point.multipliers
        image, slope = system.image(x), system.problem.forward(x)
        force = slope + system.pull(multipliers)
        of_equalities = jnp.where(self.is_equality, image - self.bounds[0], 0)
        of_slacks = jnp.where(self.is_bounded, self.gaps(image) - slacks, 0)
        violation = abs(of_equalities) + abs(of_slacks[0]) + abs(of_slacks[1])
        dual, primal, size, slope, duals = tree.norms(
            (force, 1 / system.columns),
            (violation, system.rows),
            (x, system.columns),
            (slope, 1 / system.columns),
            (multipliers, 1 / system.rows),
        )
        forces, size = slope + duals, size + primal
        balance = jnp.where(forces > 0, tree.safe_divide(forces, size, 1), 1)
        # Unlike the gap, this tells how far the point is from one with a definite active set.
        lesser = sum(jnp.minimum(z[k], balance * system.rows * slacks[k]) for k in (0, 1))
        errors = jnp.stack([dual, primal, tree.norms((lesser, 1 / system.rows))[0]])
        error = jnp.max(tree.safe_divide(errors, jnp.stack([forces, size, forces]), errors))
        return _Residuals(force, of_equalities, of_slacks, balance, error)

    def step(self, point: _Point, at: _Residuals, sizes: Sizes, is_first: Flag) -> _Point:
        """The first one is a whole predictor, which tells the size of the solution."""
        system, (_, _, slacks, z) = self.system.balanced(at.balance), point
        eased = slacks + z / system.stiffest[None]
        penalties = jnp.where(self.is_equality, system.stiffest, 0)
        inverse = system.inverse(self.band(at.balance, z[0] / eased[0] + z[1] / eased[1]))

        def direction(
            _: Count, carry: tuple[Sides, _Point, Scalar]
        ) -> tuple[Sides, _Point, Scalar]:
            """Toward s·z = target; the next target; and how far s and z stay positive."""
            excess = jnp.where(self.is_bounded, carry[0] - slacks * z, 0)
            push = (excess - z * at.of_slacks) / eased
            dx = -inverse(at.force + system.pull(penalties * at.of_equalities + push[1] - push[0]))
            image = system.image(dx)
            widening = jnp.stack([image, -image])
            dz = push - z / eased * widening
            ds = jnp.where(self.is_bounded, widening + at.of_slacks + dz / system.stiffest[None], 0)
            rate = jnp.max(jnp.maximum(-ds / slacks, tree.safe_divide(-dz, z)))
            length = jnp.minimum(1, _TO_BOUNDARY / jnp.maximum(rate, 0.5))
            now, then = self.mean(slacks * z), self.mean((slacks + length * ds) * (z + length * dz))
            target = now * tree.safe_divide(then, now) ** 3 - ds * dz
            return target, _Point(dx, penalties * (image + at.of_equalities), ds, dz), length

        first = jnp.zeros_like(z), point, jnp.ones_like(at.error)
        _, move, length = jax.lax.fori_loop(0, jnp.where(is_first, 1, 2), direction, first)
        moved = tree.add_scaled(point, jnp.where(is_first, 1, length), move)
        return jax.lax.cond(is_first, self.reflected, lambda moved, _: moved, moved, sizes)

    def answer(self, point: _Point, at: _Residuals) -> Answer:
        z = jnp.where(point.z > at.balance * self.system.rows[None] * point.slacks, point.z, 0)
        return Answer(point.x, point._replace(z=z).multipliers, at.error)


def solved(system: Staged, x: Columns) -> Answer:
    """The best point on the way from x."""
    barrier, exact = _Barrier.of(system), jnp.finfo(x.dtype).eps ** _EXACT
    sizes = barrier.usual_sizes(x)

    def unfinished(last: _Search) -> Flag:
        patience = jnp.where(last.best.is_close, _CLOSE_PATIENCE, _PATIENCE)
        return (last.count < _MOST_STEPS) & (last.idle < patience) & (last.best.error > exact)

    def iterate(last: _Search) -> _Search:
        at = barrier.residuals(last.point)
        best = tree.where(at.error < last.best.error, barrier.answer(last.point, at), last.best)
        idle = jnp.where(at.error < _PROGRESS * last.best.error, 0, last.idle + 1)
        idle = jnp.where(jnp.isfinite(at.error), idle, _PATIENCE)
        judged = _Search(last.count + 1, last.point, best, idle)
        point = jax.lax.cond(
            unfinished(judged),
            lambda: barrier.step(last.point, at, sizes, last.count == 0),
            lambda: last.point,
        )
        return judged._replace(point=point)

    zero, gaps = jnp.zeros((), jnp.int32), barrier.gaps(system.image(x))
    point = barrier.inside(_Point(x, jnp.zeros_like(gaps[0]), gaps, jnp.zeros_like(gaps)), *sizes)
    first = _Search(zero, point, Answer(x, point.y, jnp.full((), jnp.inf, x.dtype)), zero)
    return jax.lax.while_loop(unfinished, iterate, first).best
