"""How far a probe is from a solution, measured on the problem's own data at that point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.methods import Geometry
from afba_jax.problems import AbstractProblem, Probe, Steps
from afba_jax.solver import sizes
from afba_jax.solver.sizes import Sizes, finite, magnitude, ratio

CANCELLATION = 1e-3
"""A sum that cancels, as ∇h(x) may, counts as at least this share of its uncancelled size."""

USUAL_ROUNDING, MOST_ROUNDING = 4, 64
"""What an iteration makes of one rounding error: as a rule, and at most."""

# Each part of the gap may be this many tolerances, or the first figure once only rounding is left.
# The first part has that from the start, since it overrates the error of x by far.
_GAP_TOLERANCES = 8, 4, 4
# Entries are compared with a random estimate of their size, which is now and then far too small.
_ENTRY_TOLERANCES, _ENTRY_ROUNDING = 10, 2


class Errors(NamedTuple):
    """Each is the least `rtol` at which a form of the test passes."""

    measured: Scalar
    unexplained: Scalar
    """With all excused that rounding could account for."""
    final: Scalar
    """For when only rounding is left: of the entries and the objective, less its own rounding."""


class _Side(NamedTuple):
    """One optimality condition. Vectors are shaped like its variable."""

    residual: Vector
    rounding: Vector
    """What one rounding error in each term, and in the step, does to the residual."""
    size: Scalar
    """Of the largest term."""
    moves: Vector
    """How far a long step moves each entry, relative to its size."""
    move_rounding: Vector
    move_size: Scalar
    """The share of the terms that does not cancel, times the tolerances allowed."""
    subgradient: Vector
    """Where the long step lands."""

    def error(self, units: int, is_excused: bool, atol: Scalar) -> Scalar:
        """Of the residual's norm, and of its entries.

        An entry that its step is too short to move is stuck, not solved. So the rounding of the
        step excuses no entry, unless the question is only why progress has stopped.
        """
        norm = ratio(tree.norm(self.residual) - atol - units * tree.norm(self.rounding), self.size)
        moves = (
            tree.add_scaled(self.moves, -units, self.move_rounding) if is_excused else self.moves
        )
        least = _ENTRY_ROUNDING * units * jnp.finfo(atol.dtype).eps
        return jnp.maximum(norm, ratio(sizes.relative_error(moves, 1.0) - least, self.move_size))


class _Gap(NamedTuple):
    """F(x) − F* ≤ ⟨dual residual, x − x*⟩ + ⟨y, primal residual⟩ + g(Lx) − g(v), in these parts."""

    parts: Float[Array, "3"]
    rounding: Float[Array, "3"]
    signed: Float[Array, "3"]
    """With the middle part summed as it is, so that noise cancels."""
    objective: Scalar
    extents: Float[Array, "3"]
    """How much the terms that bear on each part change between x/2 and x."""
    uncancelled: Scalar
    """Σ |xᵢ| · |slopeᵢ|, over f and h."""


def errors(
    problem: AbstractProblem, probe: Probe, steps: Steps, geometry: Geometry, atol: Scalar
) -> Errors:
    """The largest of the relative errors of the residuals, of the entries and of the objective."""
    eps, warm = jnp.finfo(atol.dtype).eps, problem.near(probe.x)

    def sums(x: Vector, y: Vector) -> Vector:
        primal = tree.add(problem.smooth_slope(x), problem.couple_adjoint(y))
        return primal, tree.subtract(problem.dual_forward(y), problem.couple(x))

    forces = magnitude(*probe.stationarity[1:]), magnitude(*probe.feasibility[1:])
    found = sizes.measure(sums, probe[:2], forces, geometry)
    of_x, of_y = (Sizes(*half) for half in zip(*found, strict=True))
    sides = (
        _side(probe.x, probe.stationarity, of_x, steps.primal, warm.resolvent, warm.pool, atol),
        _side(
            probe.y, probe.feasibility, of_y, steps.dual, warm.dual_resolvent, warm.dual_pool, atol
        ),
    )
    gap = _gap(problem, probe, *sides, found.uncancelled)

    def worst(of_objective: Scalar, units: int, is_excused: bool = False) -> Scalar:
        of_sides = [side.error(units, is_excused, atol) for side in sides if side is not None]
        return tree.largest([of_objective, of_sides]).astype(atol.dtype)

    explained = gap._replace(parts=gap.parts - MOST_ROUNDING * gap.rounding)
    # The objective's rounding excuses a gap, but not so far as to meet any tolerance.
    noise = gap._replace(parts=gap.signed * _tolerances(atol) / _GAP_TOLERANCES[0])
    final = jnp.maximum(
        _objective_error(noise, atol, excused=MOST_ROUNDING * eps),
        _objective_error(noise, atol, cancellation=1),
    )
    within_atol = tree.norm((probe.dual_residual, probe.primal_residual)) <= atol
    return Errors(
        measured=worst(_objective_error(gap, atol), USUAL_ROUNDING),
        unexplained=worst(_objective_error(explained, atol), MOST_ROUNDING, is_excused=True),
        final=worst(jnp.where(within_atol, 0, final), MOST_ROUNDING),
    )


def _side(
    point: Vector,
    terms: tuple[Vector, Vector, Vector],
    found: Sizes,
    step: Scale,
    prox: Callable[[Vector, Scale], Vector],
    pool: Callable[[Vector], Scale],
    atol: Scalar,
) -> _Side | None:
    """The error of the entries is how far one more step of the prox would move each.

    The method's own step may be so short that rounding swallows a force, or the slope of f. This
    one is so long that a force as large as an entry's terms moves it by its own size.
    """
    if point is None:
        return None
    eps, force = jnp.finfo(atol.dtype).eps, tree.add(*terms[1:])
    reach, size = pool(tree.add(magnitude(point), found.typical)), pool(found.padded)
    # Where either is 0 the step is extreme, but finite.
    usual = pool(tree.broadcast_to(step, point))
    reach = tree.apply(lambda r, s, usual: r + eps**2 * usual * s, reach, size, usual)
    long = tree.apply(
        lambda r, s, usual: tree.safe_divide(r, s + eps**2 * r / usual, usual), reach, size, usual
    )
    move = tree.subtract(point, prox(tree.subtract(point, tree.multiply(long, force)), long))
    beyond_atol = tree.add_scaled(magnitude(move), -atol, tree.broadcast(long, move))
    rounded = tree.add(magnitude(*terms, tree.divide(point, step)), found.uncancelled)
    rounding, share = tree.multiply(eps, rounded), sizes.relative_error(magnitude(force), size)
    return _Side(
        residual=magnitude(tree.add(terms[0], force)),
        rounding=rounding,
        size=tree.longest(*terms) + CANCELLATION * tree.norm(found.uncancelled),
        moves=tree.apply(ratio, beyond_atol, reach),
        move_rounding=tree.apply(ratio, tree.multiply(long, rounding), reach),
        move_size=jnp.minimum(_ENTRY_TOLERANCES * (share + CANCELLATION), 1),
        subgradient=tree.subtract(tree.divide(move, long), force),
    )


def _gap(problem: AbstractProblem, probe: Probe, of_x: Any, of_y: Any, sums: Vector) -> _Gap:
    """|x| stands for |x − x*|, unless strong convexity bounds that.

    Products are summed by magnitude, so that none hides another.
    """
    of_y = of_y or _Side._make([None] * len(_Side._fields))
    x, y = magnitude((probe.x, probe.y))
    image = tree.negate(tree.add(*probe.feasibility[1:]))
    direct, composed = problem.values(probe.x, image)
    _, inside = problem.values(probe.x, of_y.subgradient)
    direct_halved, composed_halved = problem.values(*tree.multiply(0.5, (probe.x, image)))

    def change(first: list[Scalar], second: list[Scalar]) -> Scalar:
        return tree.total([finite(abs(a - b)) for a, b in zip(first, second, strict=True)])

    uncancelled = tree.dot(x, magnitude(*probe.stationarity[:2]))
    objective = abs(tree.total(jax.tree.map(finite, [direct, inside])))
    objective += abs(tree.dot(probe.y, probe.feasibility[1]))
    extent = change(composed, composed_halved)
    if not direct + composed:  # an inclusion has no objective
        objective, extent = uncancelled, tree.dot((x, y), sums)
    curved = tree.safe_divide(tree.squared_norm(of_x.residual), problem.strong_convexity(), jnp.inf)
    parts = (
        jnp.minimum(tree.dot(x, of_x.residual), curved),
        tree.dot(y, of_y.residual),
        change(composed, inside),
    )
    # g is off by its slope times the residual, and that slope can far exceed y.
    share = tree.safe_divide(tree.norm(of_y.rounding), tree.norm(of_y.residual), 1)
    rounding = tree.dot(x, of_x.rounding), tree.dot(y, of_y.rounding), share * parts[2]
    extents = extent + change(direct, direct_halved), extent, extent + uncancelled
    signed = parts[0], abs(tree.dot(probe.y, probe.primal_residual)), parts[2]
    figures = parts, rounding, signed, objective, extents, uncancelled
    return _Gap(*(jnp.asarray(figure, tree.real_dtype(x)) for figure in figures))


def _objective_error(
    gap: _Gap, atol: Scalar, excused: Any = 0.0, cancellation: float = CANCELLATION
) -> Scalar:
    """The gap against the objective; or, if that is 0, both against its uncancelled size."""

    def error(parts: Array, extents: Array) -> Scalar:
        beyond = (parts - excused * extents) / _tolerances(atol) - atol
        return jnp.max(ratio(beyond, gap.objective + cancellation * extents))

    extents = jnp.max(gap.extents) + gap.uncancelled
    least = jnp.minimum(error(gap.parts, gap.extents), error(gap.parts + gap.objective, extents))
    # An objective that is 0 all around, as in a feasibility problem, has no error.
    return jnp.where(gap.objective + extents > 0, least, 0)


def _tolerances(like: Scalar) -> Float[Array, "3"]:
    return jnp.array(_GAP_TOLERANCES, like.dtype)
