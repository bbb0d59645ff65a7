"""Further steps before a derivative, until it no longer matters that the solve was inexact.

A derivative depends on which constraints are active. One wrong entry can change it by half while x
is right to four digits, and float32 may have no more: a step too short to move x hides a force.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from afba_jax.base import tree
from afba_jax.base.arrays import precision_of, with_precision
from afba_jax.base.closure import has_callables
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.base.widening import has_float64, with_float64
from afba_jax.solver.driver import Limits
from afba_jax.solver.execute import Task, execute
from afba_jax.solver.solution import Solution
from afba_jax.solver.status import Status
from afba_jax.solver.stopping import Tolerance, default_rtol


class _Plan(NamedTuple):
    small: float
    """The share of the default tolerance to aim for on a small problem."""
    large: float
    effort: int
    """The further steps allowed for each one that the solve took."""


_PLANS = {32: _Plan(1e-5, 1e-2, 16), 64: _Plan(1e-3, 1e-1, 2)}
_LARGEST_SMALL, _LEAST_STEPS = 2**13, 2**12
_LEAST_GAIN = 10


def settle(task: Task, solution: Solution, max_steps: int | None) -> tuple[Vector, Flag]:
    """(x, y) to more digits, and whether that is enough to trust a derivative.

    The default method continues from the solution, in float64 where the platform has it.
    """
    precision, start = precision_of(solution.x), (solution.x, solution.y)
    if max_steps == 0:
        return start, jnp.asarray(True)
    plan, widens = _PLANS[np.finfo(precision).bits], precision == np.float32 and has_float64()
    # A callable keeps the precision that it was traced in, and its rounding with it.
    is_noisy = precision == np.float32 and (not widens or has_callables(task.problem))
    aim = plan.small if tree.size(start) <= _LARGEST_SMALL and not is_noisy else plan.large

    rtol, atol = task.limits.tolerance
    rtol = jnp.maximum(rtol, default_rtol(precision))
    ended = solution.converged | (solution.status == Status.stalled)
    allowed = plan.effort * jnp.minimum(solution.steps, 2**26) + _LEAST_STEPS
    allowed = jnp.where(ended, allowed if max_steps is None else np.int32(max_steps), 0)
    limits = Limits(Tolerance(aim * rtol, aim * atol), allowed, allowed)
    task = Task(task.problem, None, *start, None, limits, False, False, False)

    def go_on(task: Task) -> tuple[Vector, Scalar, Scalar]:
        again = execute(with_precision(task, np.dtype(float)) if widens else task)
        return with_precision(((again.x, again.y), again.accuracy, _residual(again)), precision)

    z, accuracy, residual = with_float64(go_on, task) if widens else go_on(task)
    gained = (_LEAST_GAIN * accuracy <= rtol) | (_LEAST_GAIN * residual < _residual(solution))
    # Float64 starts out with the digits that float32 is asked to gain.
    is_trusted = gained | ~ended | (is_noisy or not widens)
    return tree.where(ended & jnp.isfinite(accuracy), z, start), is_trusted


def _residual(solution: Solution) -> Scalar:
    """The geometric mean of the residuals, which the balance of the steps does not change."""
    if solution.y is None:
        return solution.dual_residual
    return jnp.sqrt(solution.primal_residual) * jnp.sqrt(solution.dual_residual)
