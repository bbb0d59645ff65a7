"""How far a probe is from a solution, measured on the problem's own data at that point."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.methods import Geometry
from afba_jax.problems import AbstractProblem, Probe, Steps
from afba_jax.solver.stopping import gap as gaps
from afba_jax.solver.stopping import sizes
from afba_jax.solver.stopping.sizes import CANCELLATION, Sizes, magnitude, ratio

USUAL_ROUNDING, MOST_ROUNDING = 4, 64
"""What an iteration makes of one rounding error: as a rule, and at most."""

# Entries get more of both, since a random estimate of their size is now and then far too small.
_ENTRY_TOLERANCES, _ENTRY_ROUNDING = 10, 2
# That is for up to 2⁸ entries. The rounding of a long sum or an FFT grows as its logarithm.
_SHORT = 2**8
# Cancellation in L or L* costs fewer digits than in a Hessian, and shows the noise of the other's
# step. So there an entry's terms count as at least this share of their uncancelled size.
_COUPLED = 0.3


class Errors(NamedTuple):
    """Each is the least `rtol` at which a form of the test passes."""

    measured: Scalar
    unexplained: Scalar
    """With all excused that rounding could account for."""
    final: Scalar
    """For when only rounding is left, which then still excuses no stuck entry and no gap."""
    of_x: Scalar
    of_y: Scalar
    """`measured`, without the condition of the other variable."""


class _Condition(NamedTuple):
    """One optimality condition. Vectors are shaped like its variable."""

    residual: Scalar
    size: Scalar
    rounding: Vector
    """What one rounding error in each term, and in the step, does to the residual."""
    moves: Scalar
    """How far a long step moves the entries, each relative to its own size."""
    unexplained_moves: Scalar
    move_size: Scalar
    """The share of the terms that does not cancel, times the tolerances allowed."""
    subgradient: Vector
    """Where the long step lands."""

    def error(self, units: int, moves: Scalar) -> Scalar:
        of_norm = ratio(self.residual - units * tree.norm(self.rounding), self.size)
        growth = math.log(max(tree.size(self.rounding), _SHORT), _SHORT)
        least = _ENTRY_ROUNDING * growth * units * jnp.finfo(moves.dtype).eps
        return jnp.maximum(of_norm, ratio(moves - least, self.move_size))


def errors(
    problem: AbstractProblem, probe: Probe, steps: Steps, geometry: Geometry, atol: Scalar
) -> Errors:
    """The largest of the relative errors of the residuals, of the entries and of the objective."""

    def sums(x: Vector, y: Vector) -> Vector:
        primal = tree.add(problem.smooth_slope(x), problem.couple_adjoint(y))
        return primal, tree.subtract(problem.dual_forward(y), problem.couple(x))

    z, terms = (probe.x, probe.y), (probe.stationarity, probe.feasibility)
    found = sizes.measure(sums, z, geometry)
    found = sizes.within_data(found, problem, probe)
    warm = problem.near(probe.x)
    proxes = (warm.resolvent, warm.pool), (warm.dual_resolvent, warm.dual_pool)
    of_x, of_y = (
        _condition(z[i], terms[i], Sizes(*(pair[i] for pair in found)), steps[i], *proxes[i], atol)
        for i in range(2)
    )
    if probe.y is not None:
        is_flat = (geometry.smoothness == 0) & (problem.strong_convexity() == 0)
        of_x = of_x._replace(move_size=jnp.maximum(of_x.move_size, jnp.where(is_flat, _COUPLED, 0)))
        of_y = of_y._replace(move_size=jnp.maximum(of_y.move_size, _COUPLED))
    rounding = of_x.rounding, of_y.rounding

    def measured() -> gaps.Gap:
        return gaps.measure(problem, probe, of_y.subgradient, found.uncancelled, rounding)

    # The branch comes after the sums above, so that their memory is free for its own.
    # A batch takes it as one, or `vmap` would copy shared matrices for each member.
    sums_done = ~jnp.isnan(of_x.moves + of_x.unexplained_moves + of_x.move_size + of_x.size)
    unknown = tree.add(tree.zeros_like(jax.eval_shape(measured)), jnp.nan)
    gap = jax.lax.cond(eqxi.unvmap_any(sums_done), measured, lambda: unknown)

    apart, size = problem.disagreement(probe.x) - atol, tree.norm(probe.x)

    def each(of_gap: Scalar, units: int, is_excused: bool = False) -> list[Scalar]:
        of_gap = jnp.maximum(of_gap, ratio(apart, size) - units * jnp.finfo(atol.dtype).eps)
        both = (
            c.error(units, c.unexplained_moves if is_excused else c.moves) for c in (of_x, of_y)
        )
        return [jnp.maximum(error, of_gap).astype(atol.dtype) for error in both]

    within_atol = jnp.maximum(of_x.residual, of_y.residual) <= 0
    usual = each(gap.error(atol), USUAL_ROUNDING)
    excused = each(gap.error(atol, MOST_ROUNDING), MOST_ROUNDING, is_excused=True)
    final = each(jnp.where(within_atol, 0, gap.final_error(atol, MOST_ROUNDING)), MOST_ROUNDING)
    return Errors(jnp.maximum(*usual), jnp.maximum(*excused), jnp.maximum(*final), *usual)


def _condition(
    point: Vector,
    terms: tuple[Vector, Vector, Vector],
    found: Sizes,
    step: Scale,
    prox: Callable[[Vector, Scale], Vector],
    pool: Callable[[Vector], Scale],
    atol: Scalar,
) -> _Condition:
    """The error of the entries is how far one more step of the prox would move each.

    The method's own step may be so short that rounding swallows a force, or the slope of f. This
    one is so long that a force as large as an entry's terms moves it by its own size.
    """
    if point is None:
        zero = jnp.zeros_like(atol)
        return _Condition(zero, zero, None, zero, zero, zero, None)
    eps, force = jnp.finfo(atol.dtype).eps, tree.add(*terms[1:])
    reach = pool(tree.add(magnitude(point), found.typical))
    size = pool(magnitude(*terms[1:], found.uncancelled, found.padding))
    # Where either is 0 the step is extreme, but finite.
    usual = pool(tree.broadcast_to(step, point))
    reach = tree.apply(lambda r, s, usual: r + eps**2 * usual * s, reach, size, usual)
    long = tree.apply(
        lambda r, s, usual: tree.safe_divide(r, s + eps**2 * r / usual, usual), reach, size, usual
    )
    move = tree.subtract(point, prox(tree.subtract(point, tree.multiply(long, force)), long))
    moves = tree.add_scaled(magnitude(move), -atol, tree.broadcast(long, move))

    rounded = tree.add(magnitude(*terms, tree.divide(point, step)), found.uncancelled)
    rounding = tree.multiply(eps, rounded)
    unexplained = tree.add_scaled(moves, -MOST_ROUNDING, tree.multiply(long, rounding))
    largest = jax.tree.map(lambda a, b, c: jnp.maximum(jnp.maximum(abs(a), abs(b)), abs(c)), *terms)
    share = sizes.relative_error(magnitude(force), size)
    return _Condition(
        residual=tree.norm(tree.add(terms[0], force)) - atol,
        size=tree.norm(tree.add_scaled(largest, CANCELLATION, found.uncancelled)),
        rounding=rounding,
        moves=sizes.relative_error(moves, reach),
        unexplained_moves=sizes.relative_error(unexplained, reach),
        move_size=jnp.minimum(_ENTRY_TOLERANCES * (share + CANCELLATION), 1),
        subgradient=tree.subtract(tree.divide(move, long), force),
    )
