"""When a solve has converged, and when it has no digits left."""

from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from afba_jax.base import tree
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods import Geometry
from afba_jax.problems import AbstractProblem, Probe, Steps
from afba_jax.solver.stopping import accuracy
from afba_jax.solver.stopping.accuracy import Errors
from afba_jax.solver.stopping.scales import Lengths, Pair, Scales, remeasured, uncancelled
from afba_jax.solver.stopping.status import Status

# At the level of rounding, a solve ends if its error does not fall by this factor
# while its step number doubles, and grows by at least this.
_PROGRESS, _LEAST_PATIENCE = 0.9, 64
_NEGLIGIBLE = 1e-3


class Tolerance(NamedTuple):
    rtol: Scalar
    atol: Scalar

    @property
    def is_set(self) -> Flag:
        """With no tolerance at all, a solve is asked for a fixed number of steps."""
        return self.rtol + self.atol > 0


class Record(NamedTuple):
    """What is known of the iterate that a run would return."""

    error: Scalar
    """The least `rtol` that it meets; NaN if that was not measured."""
    since: Count
    """The step at which it was found, if only rounding keeps it from the tolerance; else −1."""

    @staticmethod
    def none(like: Scalar) -> "Record":
        return Record(
            jnp.full(like.shape, jnp.nan, like.dtype), jnp.full(like.shape, -1, jnp.int32)
        )


class Iterate(NamedTuple):
    problem: AbstractProblem
    probe: Probe
    steps: Steps
    geometry: Geometry


class Survey(NamedTuple):
    """The norms of a probe."""

    residuals: Pair
    lengths: Lengths
    moves: Pair
    """Like `lengths.plain`, since the iterate that the record is of."""
    strides: Pair
    """Of x and y in the metric of the steps, where their units do not count."""
    push: Scalar
    """That of the forces on x."""

    @property
    def is_finite(self) -> Flag:
        return jnp.isfinite(jnp.sum(self.residuals + self.lengths.plain))


def survey(iterate: Iterate, kept: Vector) -> Survey:
    _, probe, steps, geometry = iterate
    z = probe.x, probe.y
    roots = jnp.sqrt(
        tree.totals(
            tree.squares(probe.dual_residual),
            tree.squares(probe.primal_residual),
            *(tree.squares(d, 1 / max(tree.size(d), 1)) for d in tree.subtract(z, kept)),
            *map(tree.squares, z, tree.reciprocal(steps)),
            tree.squares(tree.magnitude(*probe.stationarity), steps.primal),
            *Lengths.summands(*z, geometry),
        )
    )
    return Survey(roots[:2], Lengths.of(roots[7:]), roots[2:4], roots[4:6], roots[6])


class Verdict(NamedTuple):
    status: Count
    """The code of `converged`, `stalled` or `max_steps`."""
    record: Record
    is_kept: Flag
    """Whether this iterate replaces the one that the earlier record was of."""
    is_zero: Bool[Array, "2"]
    """Whether it passed with 0 in place of x, and of y."""

    def answer(self, probe: Probe) -> tuple[Vector, Vector]:
        """The x and y that were judged. A zero keeps the derivative of the iterate."""
        x, y = (
            tree.subtract(part, tree.where(is_zero, tree.stop_gradient(part), 0))
            for part, is_zero in zip(probe[:2], self.is_zero, strict=True)
        )
        return x, y


def is_exact(found: Survey) -> Flag:
    """A residual of 0 proves nothing where rounding may have swallowed all of its terms."""
    return jnp.all(found.residuals == 0) & ((found.push > 0) | (found.lengths.plain[0] == 0))


def without_tolerance(found: Survey) -> Verdict:
    exact, none = is_exact(found), Record.none(found.push)
    status = jnp.where(exact, Status.converged.code, Status.max_steps.code)
    record = none._replace(error=jnp.where(exact, 0, none.error))
    return Verdict(status, record, jnp.asarray(True), jnp.zeros(2, bool))


def rescaled(
    iterate: Iterate, found: Survey, scales: Scales, clock: Count, is_live: Flag
) -> Scales:
    problem, probe, _, geometry = iterate
    if scales.ceilings is None:
        return scales

    def measure() -> Any:
        energy = scales.cost / max(tree.size(probe.x), 1)
        return remeasured(
            problem, probe, scales, uncancelled(problem, geometry, found.lengths, energy, scales.force)
        ).ceilings

    is_due = is_live & (clock >= 2 * scales.clock) & (clock != scales.clock)
    ceilings = jax.lax.cond(
        eqxi.unvmap_any(is_due),
        lambda: tree.where(is_due, measure(), scales.ceilings),
        lambda: scales.ceilings,
    )
    return scales._replace(ceilings=ceilings, clock=jnp.where(is_due, clock, scales.clock))


def judge(
    iterate: Iterate,
    found: Survey,
    scales: Scales,
    tolerance: Tolerance,
    best: Record,
    clock: Count,
    confirmed: Scalar,
    is_live: Flag,
) -> Verdict:
    """Converged if `accuracy.errors` are within `rtol`, or only rounding is left and it is small.

    All rounding is excused down to an error that was `confirmed` in float64.
    """
    (problem, probe, steps, geometry), (rtol, atol) = iterate, tolerance
    is_live &= tolerance.is_set
    others = found.strides[::-1] + found.push * jnp.array([1, 0], rtol.dtype)
    vanishes = (found.strides < _NEGLIGIBLE * others) | (found.moves > found.lengths.plain)
    vanishes &= found.lengths.plain > 0

    def attempt(carry: Any) -> Any:
        count, earlier, _ = carry
        is_zero = vanishes & (count > 0)
        lengths = Lengths(
            *tree.where(~is_zero, found.lengths[:2], 0), jnp.where(is_zero[0], 0, found.lengths[2])
        )
        tried = _with_zeros(problem, probe, scales, is_zero)
        errors = accuracy.errors(problem, tried, steps, geometry, scales, lengths, atol)
        # Zeros stand in only for a pass, since what a stalled solve returns is an iterate.
        is_better = (count == 0) | (jnp.all(errors.usual <= rtol) & ~jnp.all(earlier.usual <= rtol))
        return count + 1, tree.where(is_better, errors, earlier), is_zero & is_better

    def is_wanted(carry: Any) -> Flag:
        count, errors, _ = carry
        again = (count == 1) & jnp.any(vanishes) & ~jnp.all(errors.usual <= rtol)
        return eqxi.unvmap_any(is_live & ((count == 0) | again))

    unknown, no = jnp.full(2, jnp.nan, rtol.dtype), jnp.zeros(2, bool)
    _, errors, is_zero = jax.lax.while_loop(
        is_wanted, attempt, (0, Errors(unknown, unknown, no), no)
    )

    is_open = errors.usual > rtol
    at_rounding = jnp.all(errors.is_rounding | (errors.usual <= rtol))
    waited = clock - best.since
    has_waited = (best.since >= 0) & (waited >= jnp.maximum(best.since, _LEAST_PATIENCE))
    # Down a slope no residual falls. A variable whose own condition passes may move for ever.
    reach = waited.astype(rtol.dtype) * jnp.finfo(rtol.dtype).eps * found.lengths.plain
    drifts = has_waited & jnp.any(is_open & (found.moves > reach))

    error, final = jnp.max(errors.usual), jnp.max(errors.final)
    error = jnp.where(at_rounding & (confirmed < error), confirmed, error)
    error = jnp.where(tolerance.is_set, error, jnp.where(is_exact(found), 0, jnp.nan))
    # A resumed solve may have a looser tolerance, under which its record is no obstacle.
    has_best = (best.since >= 0) & (best.error > rtol) & ~drifts
    improved = ~has_best | (error < _PROGRESS * best.error)
    exhausted = at_rounding & ~improved & has_waited
    error = jnp.where(exhausted & (final <= rtol), final, error)
    converged = error <= rtol
    status = jnp.where(exhausted, Status.stalled.code, Status.max_steps.code)
    record = Record(error, jnp.where(at_rounding & ~converged, clock, -1))
    return Verdict(
        jnp.where(converged, Status.converged.code, status),
        tree.where(improved | converged, record, best),
        improved | converged,
        is_zero,
    )


def _with_zeros(problem: AbstractProblem, probe: Probe, scales: Scales, is_zero: Array) -> Probe:
    """Where a variable tends to 0 and no datum gives it a size, only 0 itself can be accurate."""
    (u, gradient, adjoint_y), (v, _, image) = probe.stationarity, probe.feasibility
    x, v, image = tree.where(~is_zero[0], (probe.x, v, image), 0)
    y, u, adjoint_y = tree.where(~is_zero[1], (probe.y, u, adjoint_y), 0)
    gradient = tree.where(~is_zero[0], gradient, 0.0 if scales.slope is None else scales.slope)
    return Probe(x, y, (u, gradient, adjoint_y), (v, problem.dual_forward(y), image))
