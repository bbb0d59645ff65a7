"""The stopping rule: when a solve has converged, and when it has no digits left."""

from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from afba_jax.base import tree
from afba_jax.base.clock import at_doubling
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.methods import Count, Geometry, Method
from afba_jax.methods.base import Iterate
from afba_jax.problems import AbstractProblem, Probe, Steps
from afba_jax.problems.base import resolved
from afba_jax.solver.stopping import accuracy
from afba_jax.solver.stopping.accuracy import MOST_ROUNDING, USUAL_ROUNDING, Errors
from afba_jax.solver.stopping.sizes import CANCELLATION, uncancelled_bounds
from afba_jax.solver.stopping.status import Status

Pair = Float[Array, "2"]
"""A figure for the primal condition and one for the dual."""

# At the level of rounding, a solve ends if its error does not fall by this factor
# while its step number doubles, and grows by at least this.
_PROGRESS, _LEAST_PATIENCE = 0.9, 64
# Which of x and y may stand as 0 in each round of the test.
_ZEROINGS = (False, False), (True, True), (False, True), (True, False)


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
    since: Scalar
    """The step at which it was found, if only rounding keeps it from the tolerance; else −1."""

    def packed(self) -> Pair:
        """Two negative numbers. Stored format 1 has two sizes here, which so read as no record."""
        error = jnp.nan_to_num(self.error + jnp.finfo(self.error.dtype).tiny)
        return -jnp.stack([error, self.since + 1])

    @staticmethod
    def unpacked(pair: Pair) -> "Record":
        error, since = -pair[..., 0], -pair[..., 1] - 1
        return Record(jnp.where(error > 0, error, jnp.nan), jnp.maximum(since, -1))


class Verdict(NamedTuple):
    status: Count
    """The code of `converged`, `stalled` or `max_steps`."""
    record: Record
    is_kept: Flag
    """Whether this iterate replaces the one that the earlier record was of."""
    zeroed: Bool[Array, "2"]
    """Whether it passed as 0 in place of x, and of y."""

    def answer(self, probe: Probe) -> tuple[Vector, Vector]:
        """The x and y that were judged. A zero keeps the derivative of the iterate."""
        x, y = (
            tree.subtract(part, tree.where(zeroed, tree.stop_gradient(part), 0))
            for part, zeroed in zip(probe[:2], self.zeroed, strict=True)
        )
        return x, y


def default_rtol(precision: jnp.dtype) -> float:
    return 1e-6 if jnp.finfo(precision).bits == 64 else 1e-4


def residuals(probe: Probe) -> Pair:
    return jnp.stack([tree.norm(probe.primal_residual), tree.norm(probe.dual_residual)])


def judge(
    problem: AbstractProblem,
    method: Method,
    state: Iterate,
    probe: Probe,
    tolerance: Tolerance | None,
    best: Record,
    best_z: Vector,
    clock: Count,
    is_last: Flag,
    is_live: Flag,
    confirmed: Scalar,
) -> Verdict:
    """Converged if `accuracy.errors` are within `rtol`, or only rounding is left and it is small.

    `tolerance` is `None` if it is known not to be set. A batch member that is not `is_live` has
    ended, and asks for no work. All rounding is excused down to an error `confirmed` in float64.
    """
    steps = method.steps_of(state)
    terms, bounds = _worst_case(probe, steps, state.geometry)
    # A residual of 0 proves nothing where rounding may have swallowed all of its terms.
    is_exact = jnp.all((residuals(probe) == 0) & ((terms > 0) | (bounds == 0)))
    unknown = Errors(*[jnp.full_like(best.error, jnp.nan)] * 5), jnp.zeros(2, bool)
    if tolerance is None:
        return _verdict(*unknown, jnp.zeros_like(best.error), is_exact, best, clock)
    rtol, atol = tolerance

    # These bounds can only put the full test off, never pass it. Twice in each doubling of the
    # step number they are wide enough to find a solve that is stuck.
    on_watch = ((clock >= _LEAST_PATIENCE) & at_doubling(clock, 2)) | (confirmed <= rtol)
    rounding = jnp.where(on_watch, MOST_ROUNDING, USUAL_ROUNDING) * jnp.finfo(rtol.dtype).eps
    noise = CANCELLATION * rtol * bounds + rounding * (bounds + terms)
    may_pass = jnp.all(residuals(probe) <= atol + rtol * terms + noise)
    wanted = is_live & tolerance.is_set & (may_pass | is_last)
    vanishing = wanted & (terms < noise)

    def measure(index: Array, found: Any) -> Any:
        # Probing again spares every other test from keeping the terms in memory.
        zeroed = vanishing & jnp.array(_ZEROINGS)[index]
        again = _zeroed(problem, method.probe(problem, state), zeroed)
        again = jax.lax.cond(
            index > 0, lambda: _valid_at_zero(problem, again, probe, zeroed, steps), lambda: again
        )
        errors = accuracy.errors(problem, again, steps, state.geometry, atol)
        # Zeros stand in only for a pass, since what a stalled solve returns is an iterate.
        better = wanted & ((index == 0) | ((errors.measured <= rtol) & (found[0].measured > rtol)))
        return tree.where(better, (errors, zeroed), found)

    rounds = eqxi.unvmap_max(wanted.astype(jnp.int32) + jnp.any(vanishing) + 2 * jnp.all(vanishing))

    def test() -> Any:
        drifts = _drifts((probe.x, probe.y), best_z, clock.astype(rtol.dtype) - best.since)
        return jax.lax.fori_loop(0, rounds, measure, unknown), wanted & drifts

    # The branch keeps XLA from moving what the rounds share out of a loop that may not run.
    (errors, zeroed), drifts = jax.lax.cond(rounds > 0, test, lambda: (unknown, jnp.zeros(2, bool)))
    # An iterate that is still on its way leaves its record behind. A variable whose own condition
    # passes may move: y does for ever in the flat parts of an image.
    drifts = jnp.any(drifts & ~(jnp.stack([errors.of_x, errors.of_y]) <= rtol))
    best = best._replace(since=jnp.where(drifts & _has_waited(best, clock), -1, best.since))
    excused = jnp.maximum(errors.unexplained, confirmed)
    errors = errors._replace(
        measured=jnp.where(excused < errors.measured, excused, errors.measured)
    )
    return _verdict(errors, zeroed, rtol, is_exact & ~tolerance.is_set, best, clock)


def _verdict(
    errors: Errors, zeroed: Array, rtol: Scalar, is_exact: Flag, best: Record, clock: Count
) -> Verdict:
    now, at_rounding = clock.astype(rtol.dtype), errors.unexplained <= rtol
    # A resumed solve may have a looser tolerance, under which its record is no obstacle.
    has_best = (best.since >= 0) & (best.error > rtol)
    improved = ~has_best | (errors.measured < _PROGRESS * best.error)
    exhausted = at_rounding & ~improved & _has_waited(best, clock)
    error = jnp.where(exhausted & (errors.final <= rtol), errors.final, errors.measured)
    error = jnp.where(is_exact, 0, error)
    converged = error <= rtol
    status = jnp.where(exhausted, Status.stalled.code, Status.max_steps.code)
    record = Record(error, jnp.where(at_rounding & ~converged, now, -1))
    return Verdict(
        jnp.where(converged, Status.converged.code, status),
        tree.where(improved | converged, record, best),
        improved | converged,
        zeroed,
    )


def _has_waited(best: Record, clock: Count) -> Flag:
    return clock.astype(best.since.dtype) - best.since >= jnp.maximum(best.since, _LEAST_PATIENCE)


def _drifts(z: Vector, earlier: Vector, steps: Scalar) -> Bool[Array, "2"]:
    """Which of x and y moved by over a rounding unit a step. Down a slope, no residual falls."""
    reach = steps * jnp.finfo(steps.dtype).eps
    moves = zip(z, tree.subtract(z, earlier), strict=True)
    return jnp.array([tree.norm(move) > reach * tree.norm(part) for part, move in moves])


def _worst_case(probe: Probe, steps: Steps, geometry: Geometry) -> tuple[Pair, Pair]:
    """The size of each condition's terms, and a bound on all that their rounding scales with."""
    sides = probe.feasibility, probe.stationarity
    terms = jnp.sqrt(jnp.stack([sum(map(tree.squared_norm, side)) for side in sides]))
    stiffness = jax.tree.map(lambda step: step**-2, steps)
    through_steps = (probe.y, stiffness.dual), (probe.x, stiffness.primal)
    bounds = jnp.stack([tree.weighted_norm(*side) for side in through_steps])
    return terms, bounds + uncancelled_bounds(probe.x, probe.y, geometry)


def _zeroed(problem: AbstractProblem, probe: Probe, zeroed: Bool[Array, "2"]) -> Probe:
    """`probe` with 0 for x and v, or for y and u.

    Where x or y tends to 0 it can take all terms of a condition along, and leave nothing for its
    residual to be relative to. The solution is then 0 itself, and is tested as such.
    """
    (u, _, adjoint_y), (v, _, image) = probe.stationarity, probe.feasibility
    x, v, image = tree.where(~zeroed[0], (probe.x, v, image), 0)
    y, u, adjoint_y = tree.where(~zeroed[1], (probe.y, u, adjoint_y), 0)
    return Probe(x, y, (u, problem.forward(x), adjoint_y), (v, problem.dual_forward(y), image))


def _valid_at_zero(
    problem: AbstractProblem, new: Probe, old: Probe, zeroed: Bool[Array, "2"], steps: Steps
) -> Probe:
    """`new`, with the u of a zeroed x found afresh if that is worse, and likewise v.

    Terms also vanish where x lies in the null space of L, however large it is. Its u then says
    nothing of 0. The step from 0 is as long as x: a far longer or shorter one hides the force.
    """
    warm = problem.near(new.x)
    sides = []
    for i, prox in enumerate((warm.resolvent, warm.dual_resolvent)):
        (own, *others), step = new[2 + i], steps[i]
        if new[i] is not None:
            force = tree.add(others[0], others[1])
            reach = tree.weighted_norm(old[i], tree.reciprocal(step))
            push = tree.weighted_norm(force, step) + tree.weighted_norm(own, step)
            fitted = tree.multiply(jnp.where(reach > 0, tree.safe_divide(reach, push, 1), 1), step)
            found = resolved(prox, tree.negate(tree.multiply(fitted, force)), fitted)[1]
            is_worse = ~(tree.norm(tree.add(found, force)) <= tree.norm(tree.add(own, force)))
            own = tree.where(zeroed[i] & is_worse, found, own)
        sides.append((own, *others))
    return new._replace(stationarity=sides[0], feasibility=sides[1])
