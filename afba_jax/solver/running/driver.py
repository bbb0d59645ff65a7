"""The one loop that runs every method: some steps, a stopping test, a review."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np

from afba_jax.base import tree
from afba_jax.base.arrays import is_inexact
from afba_jax.base.internal import chosen, is_closure, stored
from afba_jax.base.tree import Flag, Vector
from afba_jax.methods import Condition, Count, Method
from afba_jax.methods.base import S
from afba_jax.methods.finish import Finish
from afba_jax.methods.warm_start import better_start
from afba_jax.problems import AbstractProblem
from afba_jax.solver.reporting import history as histories
from afba_jax.solver.running import finishing
from afba_jax.solver.running.run import Limits, Run, Tries
from afba_jax.solver.stopping import infeasibility
from afba_jax.solver.stopping import verdict as stopping
from afba_jax.solver.stopping.status import Status

Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]
"""A stand-in for `lax.while_loop`."""

_FAILURES = np.array([s.code for s in (Status.invalid, Status.nonfinite, Status.not_monotone)])


def begin(
    problem: AbstractProblem,
    method: Method,
    x0: Vector,
    y0: Vector,
    history: bool,
    may_discard: Flag | None,
) -> tuple[Run, list[Condition]]:
    """`may_discard` allows zero in place of a start that is far worse."""
    if may_discard is None:
        state = method.init(problem, x0, y0)
    else:
        state = method.start(problem, *better_start(problem, method, x0, y0, may_discard))
    conditions = method.conditions(problem, state)
    valid = jnp.all(jnp.array([condition.holds for condition in conditions], bool))
    # NaN data fails the conditions too, and is better reported as what it is.
    valid |= jnp.isnan(tree.total(tree.stop_gradient([c.numbers for c in conditions])))
    invalid = problem.is_invalid() | method.is_invalid() | ~valid
    status = jnp.where(invalid, Status.invalid.code, Status.max_steps.code)
    status = jnp.where(~invalid & problem.is_not_monotone(x0), Status.not_monotone.code, status)
    status = jnp.where(_holds_nan(problem), Status.nonfinite.code, status)
    dtype = tree.real_dtype(x0)
    none, unknown = jnp.zeros((), jnp.int32), jnp.zeros(2, dtype)
    run = Run(
        state,
        none,
        none,
        none,
        status,
        x0,
        y0,
        unknown,
        unknown,
        Tries.none(like=unknown[0]),
        histories.empty(dtype) if history else None,
        infeasibility.blank(problem, x0, y0),
    )
    return run, conditions


def _holds_nan(problem: AbstractProblem) -> Any:
    """A NaN weight or bound fails every comparison, and so could pass for an absent one."""
    leaves = jax.tree.leaves(problem, is_leaf=is_closure)
    return jnp.any(jnp.array([jnp.isnan(a).any() for a in leaves if is_inexact(a)], bool))


def advance(
    problem: AbstractProblem,
    method: Method,
    run: Run,
    limits: Limits,
    loops: tuple[Loop, Loop],
    report: Callable[[Run], None] | None,
    finish: Finish | None,
) -> Run:
    """Test `run` as it stands, then iterate until it ends or pauses."""
    outer_loop, inner_loop = loops
    max_steps = jnp.maximum(limits.max_steps - run.earlier, 0)

    def repeat(step: Callable[[S], S], state: S, count: Count) -> S:
        start = jnp.zeros_like(count), state
        return inner_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, step(c[1])), start)[1]

    def unfinished(carry: tuple[Any, Run]) -> Any:
        tested, run = carry
        running = run.status == Status.max_steps.code
        return ~tested | (running & (run.clock < jnp.minimum(max_steps, limits.pause)))

    def iterate(carry: tuple[Any, Run]) -> tuple[Any, Run]:
        tested, run = carry
        # One clock for a whole batch keeps `vmap` from masking every step of the inner loop.
        active = unfinished(carry)
        clock = eqxi.unvmap_max(jnp.where(active, run.clock, 0))
        scheduled = _next_test(clock, method.longest_run) - clock
        allowed = jnp.where(tested, jnp.minimum(scheduled, max_steps - run.clock), 0)
        count = -eqxi.unvmap_max(jnp.where(active, -allowed, -method.longest_run))
        state = method.run(problem, run.state, clock, count, repeat)

        probe = method.probe(problem, state)
        seen = tree.stop_gradient(probe)
        residuals = stopping.residuals(seen).astype(run.residuals.dtype)
        steps = tree.stop_gradient(method.steps_of(state))
        verdict = stopping.judge(
            *tree.stop_gradient((problem, method, state, seen, limits.tolerance)),
            best=stopping.Record.unpacked(run.record),
            best_z=tree.stop_gradient((run.x, run.y)),
            clock=run.clock + count,
            is_last=run.clock + count >= max_steps,
            is_live=active,
            confirmed=jnp.where(run.clock + count == run.tries.clock, run.tries.confirmed, jnp.inf),
        )
        finite = jnp.isfinite(jnp.sum(residuals) + tree.norm(seen.x) + tree.norm(seen.y))
        status = jnp.where(finite, verdict.status, Status.nonfinite.code)
        status = jnp.where(method.refutes_monotonicity(state), Status.not_monotone.code, status)
        failed = jnp.any(run.status == _FAILURES)
        status = jnp.where(failed, run.status, status)

        certificate = run.certificate
        if certificate is not None:
            # Rounding grows with the iterate and drowns one leg's move, so some tries take it all.
            is_whole = (clock + count) % (8 * method.longest_run) == 6 * method.longest_run
            since = tree.where(~is_whole, (run.x, run.y), 0)
            moved = tree.stop_gradient((problem, (seen.x, seen.y), since, state.geometry))
            unproved = Status.max_steps.code, tree.zeros_like(certificate)
            # A proof costs two more products, so it is tried only now and then.
            due = (count > 0) & ((clock + count) % (2 * method.longest_run) == 0)
            proved, certificate = jax.lax.cond(
                due, lambda: infeasibility.certify(*moved), lambda: unproved
            )
            status = jnp.where(status == Status.max_steps.code, proved, status)

        # A review off the schedule would make a continued run differ from an unbroken one.
        reviewed = method.review(problem, state, probe, clock + count)
        state = chosen(count == scheduled, reviewed, state)
        # After an overflow, the last finite answer is the one worth keeping.
        is_kept = stored((finite & verdict.is_kept) | (~finite & ~tested))
        x, y, kept_residuals, record = tree.where(
            is_kept,
            (*verdict.answer(probe), residuals, verdict.record.packed()),
            (run.x, run.y, jnp.where(finite, run.residuals, residuals), run.record),
        )
        run = Run(
            state,
            run.clock + count,
            run.earlier,
            run.checksum,
            status,
            x,
            y,
            kept_residuals,
            record,
            run.tries,
            run.history,
            certificate,
        )
        if run.history is not None:
            objective = tree.stop_gradient(problem).objective(seen.x, seen.y, steps)
            history = histories.record(
                run.history, _tests_until(run.clock), run.earlier + run.clock, objective, residuals
            )
            run = run._replace(history=history)
        if report is not None:
            report(run)
        if finish is None:
            return jnp.ones_like(tested), run
        is_due = finishing.is_due(finish, run.status, run.clock, max_steps, run.tries)
        is_due &= active & limits.tolerance.is_set
        run = jax.lax.cond(
            eqxi.unvmap_any(is_due),
            lambda: finishing.finished(problem, method, run, is_due),
            lambda: run,
        )
        return ~is_due | (run.status != Status.max_steps.code), run

    return outer_loop(unfinished, iterate, _batched_with(run.status, (jnp.asarray(False), run)))[1]


def _batched_with(status: Count, carry: Any) -> Any:
    """`carry`, all batched if `status` is, which `vmap` would retrace the loop to find out."""
    anything = status >= 0
    return jax.tree.map(
        lambda leaf: jax.lax.select(anything, leaf, leaf) if eqx.is_array(leaf) else leaf, carry
    )


# A test costs three steps or more, so tests thin out: from each of these step numbers on, they
# come at the given interval, which balances their cost against the steps taken in vain.
_SCHEDULE = ((0, 8), (16, 16), (64, 32), (512, Method.longest_run))


def _next_test(clock: Count, longest: int) -> Count:
    interval = jnp.zeros_like(clock)
    for start, length in _SCHEDULE:
        interval = jnp.where(clock >= start, min(length, longest), interval)
    return (clock | (interval - 1)) + 1  # the intervals are powers of two


def _tests_until(clock: Any) -> Any:
    ends = [start for start, _ in _SCHEDULE[1:]] + [2**31 - Method.longest_run]
    spans = zip(_SCHEDULE, ends, strict=True)
    return sum((jnp.clip(clock, a, b) - a + length - 1) // length for (a, length), b in spans)
