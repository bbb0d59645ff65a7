"""Further steps before a derivative, until it no longer matters that the solve was inexact.

A derivative depends on which constraints are active. One wrong entry can change it by half while x
is right to four digits, and float32 may have no more: a step too short to move x hides a force.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from afba_jax.base import tree
from afba_jax.base.arrays import is_concrete, precision_of, with_precision
from afba_jax.base.internal import has_float64, is_tied_to_precision, with_float64
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.problems import AbstractProblem
from afba_jax.solver.reporting.solution import Solution
from afba_jax.solver.running.execute import Task, execute
from afba_jax.solver.running.run import Limits
from afba_jax.solver.stopping.status import Status
from afba_jax.solver.stopping.verdict import Tolerance, default_rtol

T = TypeVar("T")


class _Plan(NamedTuple):
    small: float
    """The share of the default tolerance to aim for on a small problem."""
    large: float
    effort: int
    """The further steps allowed for each one that the solve took."""


_PLANS = {32: _Plan(1e-5, 1e-2, 16), 64: _Plan(1e-3, 1e-1, 2)}
_LARGEST_SMALL, _LEAST_STEPS = 2**13, 2**12
_LEAST_GAIN = 10


class Settled(NamedTuple):
    z: Vector
    objective: Scalar
    is_trusted: Flag
    """Whether it has the digits that a derivative needs."""


Run = Callable[[Callable[[Any], Any], Any], Any]
"""Calls a function on its argument, in the precision that was chosen."""


def settle(task: Task, solution: Solution, max_steps: int | None) -> Settled:
    """The solution to more digits. The default method continues from it."""
    precision, start = precision_of(solution.x), (solution.x, solution.y)
    if max_steps == 0:
        return Settled(start, solution.objective, jnp.asarray(True))

    def attempt(run: Run, aim: float) -> _Outcome:
        effort = _PLANS[np.finfo(precision).bits].effort
        limits = _limits(task.limits.tolerance, solution, aim, effort, max_steps)
        # As NumPy numbers they reuse the program that the solve compiled.
        limits = jax.device_get(limits) if is_concrete(limits) else limits
        further = Task(task.problem, None, *start, None, limits, False, False, False)
        return run(lambda task: _outcome(execute(task), precision), further)

    outcome = with_more_digits(attempt, task.problem, start)
    # Float64 starts out with the digits that float32 is asked to gain.
    return _chosen(task.limits.tolerance, solution, outcome, must_gain=precision == np.float32)


def with_more_digits(attempt: Callable[[Run, float], T], problem: AbstractProblem, z: Vector) -> T:
    """attempt(run, aim): in float64 where the platform has it, to this share of the tolerance."""
    precision = precision_of(z)
    plan = _PLANS[np.finfo(precision).bits]
    aim = plan.small if tree.size(z) <= _LARGEST_SMALL else plan.large
    if precision == np.float32:
        if has_float64() and not is_tied_to_precision(problem):
            # A user's own class may have float32 written into it.
            with contextlib.suppress(TypeError):
                return attempt(_widened, aim)
        aim = plan.large
    return attempt(lambda function, argument: function(argument), aim)


def _widened(function: Callable[[Any], Any], argument: Any) -> Any:
    return with_float64(lambda given: function(with_precision(given, np.dtype(float))), argument)


def tighter(tolerance: Tolerance, aim: float, max_steps: Count) -> Limits:
    return Limits(
        Tolerance(aim * asked_rtol(tolerance), aim * tolerance.atol), max_steps, max_steps
    )


class _Outcome(NamedTuple):
    z: Vector
    objective: Scalar
    accuracy: Scalar
    residual: Scalar


@eqx.filter_jit
def _limits(
    tolerance: Tolerance, solution: Solution, aim: float, effort: int, max_steps: int | None
) -> Limits:
    allowed = effort * jnp.minimum(solution.steps, 2**26) + _LEAST_STEPS
    allowed = allowed if max_steps is None else np.int32(min(max_steps, 2**30))
    return tighter(tolerance, aim, jnp.where(_has_ended(solution), allowed, 0))


@eqx.filter_jit
def _outcome(solution: Solution, precision: np.dtype) -> _Outcome:
    z = solution.x, solution.y
    outcome = _Outcome(z, solution.objective, solution.accuracy, _residual(solution))
    return with_precision(outcome, precision)


@eqx.filter_jit
def _chosen(
    tolerance: Tolerance, solution: Solution, outcome: _Outcome, must_gain: bool
) -> Settled:
    ended = _has_ended(solution)
    first = (solution.x, solution.y), solution.objective
    z, objective = tree.where(ended & jnp.isfinite(outcome.accuracy), outcome[:2], first)
    gained = _LEAST_GAIN * outcome.accuracy <= asked_rtol(tolerance)
    gained |= _LEAST_GAIN * outcome.residual < _residual(solution)
    return Settled(z, objective, gained | ~ended | (not must_gain))


def _has_ended(solution: Solution) -> Flag:
    """A solve that the user cut short is differentiated where it stopped."""
    return solution.converged | (solution.status == Status.stalled)


def asked_rtol(tolerance: Tolerance) -> Scalar:
    return jnp.maximum(tolerance.rtol, default_rtol(tolerance.rtol.dtype))


def _residual(solution: Solution) -> Scalar:
    """The geometric mean of the residuals, which the balance of the steps does not change."""
    if solution.y is None:
        return solution.dual_residual
    return jnp.sqrt(solution.primal_residual) * jnp.sqrt(solution.dual_residual)
