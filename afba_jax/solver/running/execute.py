"""The driver as compiled programs: one to begin, and one to advance and report."""

import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from afba_jax.base import tree
from afba_jax.base.arrays import is_concrete, precision_of, with_precision
from afba_jax.base.internal import runs_now
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Vector
from afba_jax.methods import Condition, Method
from afba_jax.methods.base import name_of
from afba_jax.methods.finish import Finish
from afba_jax.methods.plan import plan
from afba_jax.problems import AbstractProblem
from afba_jax.problems.inclusion import is_nonlinear
from afba_jax.solver.reporting import progress
from afba_jax.solver.reporting.solution import Label, Solution
from afba_jax.solver.running import driver, finishing, resuming
from afba_jax.solver.running.compilation import Opening, compiled, opening
from afba_jax.solver.running.driver import Loop
from afba_jax.solver.running.run import Limits, Run
from afba_jax.solver.stopping.status import Status
from afba_jax.solver.stopping.verdict import Tolerance

_PLAIN_LOOPS = jax.lax.while_loop, jax.lax.while_loop
_NO_PAUSE = np.int32(2**31 - 1)
_SECONDS_PER_PAUSE = 0.25
_ENTRIES_BEFORE_FIRST_PAUSE = 2**27  # array entries touched: a fraction of a second's work


class Task(NamedTuple):
    """The arguments of `solve`, checked and in one precision."""

    problem: AbstractProblem
    method: object
    x0: Vector
    y0: Vector
    resume: Solution | None
    limits: Limits
    history: bool
    progress: bool
    is_warm: bool


def execute(task: Task, loops: tuple[Loop, Loop] = _PLAIN_LOOPS) -> Solution:
    """Run `task` to its end. Outside a trace, pause a few times a second for Ctrl-C."""
    is_now = runs_now(task)
    first = opening((task.problem, task.x0, task.y0)) if is_now else Opening()
    # A named method, or a fixed number of steps, starts where it is told to. Outside a trace a
    # cold start takes the same program as a warm one, which then needs no compilation.
    screened = task.method is None and task.resume is None and (task.is_warm or is_now)
    screened &= not is_nonlinear(task.problem)  # its M need not be defined at 0
    tolerance = task.limits.tolerance if screened else None
    stored, writer = (
        (None, None) if task.resume is None else (task.resume.state, task.resume.method)
    )
    arguments = (*task[:4], stored, tolerance)
    problem, method, finish, run, conditions = compiled(_begin, first.effort)(
        *arguments, history=task.history, writer=writer
    )
    # Newton steps have no derivative to unroll.
    finish = finish if loops is _PLAIN_LOOPS else None
    options = {"loops": loops, "show": task.progress}
    leaves = jax.tree.leaves((problem, run, task.limits))
    if not is_concrete(leaves):
        limits = task.limits._replace(pause=_NO_PAUSE)
        # A fixed number of steps needs neither the memory nor the compile time of the full test.
        if is_concrete(limits.tolerance) and not any(map(float, limits.tolerance)):
            limits, finish = limits._replace(tolerance=None), None
        return compiled(_advance, "full")(problem, method, run, limits, finish, **options)

    _raise_if_broken(conditions)
    clock = 0 if task.resume is None else int(jax.device_get(run.clock))
    entries = sum(getattr(leaf, "size", 0) for leaf in leaves)
    stride = _ENTRIES_BEFORE_FIRST_PAUSE // (entries + 2**12)
    stride *= method.longest_run == Method.longest_run  # other steps are far dearer
    solution, passed = task.resume, clock - 1
    finish = (
        jax.device_get(finish) if finish and jax.device_get(task.limits.tolerance).is_set else None
    )
    try:
        while True:
            started = time.perf_counter()
            effort, until = first if clock < first.steps else ("full", _NO_PAUSE)
            pause = np.int32(min(clock + 1 + stride, until))
            if finish is not None:  # called from here, it is compiled only if it is needed
                pause = np.int32(min(pause, finish.next_after(passed)))
            limits = task.limits._replace(pause=pause)
            solution = compiled(_advance, effort)(problem, method, run, limits, None, **options)
            run, previous = solution.state, clock
            *counts, tries = jax.device_get((run.status, run.clock, solution.steps, run.tries))
            status, clock, steps = map(int, counts)
            allowed, passed = task.limits.max_steps - (steps - clock), clock
            if finish and finishing.is_due(finish, status, np.int32(clock), allowed, tries):
                run = compiled(finishing.finished, first.effort)(problem, method, run, np.True_)
                if jax.device_get(run.status) == Status.max_steps.code:
                    continue
            if status != Status.max_steps.code or steps >= task.limits.max_steps:
                return solution
            if run.clock.is_fully_addressable:  # several hosts must all pause at the same step
                rate = (clock - previous) / (time.perf_counter() - started)
                stride = int(rate * _SECONDS_PER_PAUSE)
    except KeyboardInterrupt as interrupt:
        # Python ends a process as interrupted only for this very class, so it gets no subclass.
        vars(interrupt)["solution"] = solution
        if solution is not None:
            interrupt.add_note("The solve so far is in this error's `.solution`.")
        raise
    finally:
        progress.close()


def first_run(problem: AbstractProblem, method: object, x0: Vector, y0: Vector) -> tuple[Run, str]:
    """The run before any step, and the name of its method."""
    method = with_precision(method, precision_of(x0))
    _, method, _, run, _ = _begin(problem, method, x0, y0, None, None, history=False, writer=None)
    return run, name_of(method)


def _begin(
    problem: AbstractProblem,
    method: object,
    x0: Vector,
    y0: Vector,
    stored: Run | None,
    tolerance: Tolerance | None,
    *,
    history: bool,
    writer: str | None,
) -> tuple[AbstractProblem, Method, Finish | None, Any, list[Condition]]:
    problem, chosen, _, finish, _ = plan(problem, method, space_of(x0))
    prepared = problem.prepare()
    chosen = chosen.prepared_for(*tree.stop_gradient((prepared, x0, y0)))
    may_discard = None if tolerance is None else tolerance.is_set
    run, conditions = driver.begin(prepared, chosen, x0, y0, history, may_discard)
    run = run._replace(checksum=resuming.checksum(method))
    if stored is not None:
        run = resuming.continued(run, stored, writer == name_of(chosen), method)
    return prepared, chosen, finish and finish.prepared_for(prepared, x0), run, conditions


def _advance(
    problem: AbstractProblem,
    method: Method,
    run: Run,
    limits: Limits,
    finish: Finish | None,
    *,
    loops: Any,
    show: bool,
) -> Solution:
    report = functools.partial(progress.report, max_steps=limits.max_steps) if show else None
    run = driver.advance(problem, method, run, limits, loops, report, finish)
    return Solution(
        x=run.x,
        y=run.y,
        status=Status(run.status),
        converged=run.status == Status.converged.code,
        steps=run.earlier + run.clock,
        objective=problem.objective(run.x, run.y, method.steps_of(run.state)),
        primal_residual=run.residuals[0],
        dual_residual=run.residuals[1],
        certificate=run.certificate,
        history=run.history,
        state=run,
        label=Label(name_of(method)),
    )


def _raise_if_broken(conditions: list[Condition]) -> None:
    for condition in conditions:
        if is_concrete(condition) and not jax.device_get(condition.holds):
            numbers = jax.tree.map(float, jax.device_get(condition.numbers))
            if not np.isnan(sum(numbers.values())):
                raise ValueError(condition.message.format(**numbers))
