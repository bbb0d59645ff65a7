"""The implicit derivative of a solution, and the envelope derivative of its objective."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.internal import directional, partials, runs_now
from afba_jax.base.scope import scoped
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.functions.custom import has_denoiser
from afba_jax.methods import Geometry
from afba_jax.problems import AbstractProblem, Problem, Steps
from afba_jax.solver.derivatives.linear_solve import LinearSolve
from afba_jax.solver.derivatives.settling import Settled, solve_and_settle
from afba_jax.solver.reporting.solution import Solution
from afba_jax.solver.running.execute import Task, execute
from afba_jax.solver.stopping.status import Status

P = TypeVar("P", bound=AbstractProblem)

_MOST_RAISE = 100  # an x that is 0 but for noise must not set the balance


class Rule(NamedTuple):
    """The options of the derivative."""

    linear_solve: LinearSolve
    settling_steps: int | None
    throw: bool


def differentiable(task: Task, rule: Rule) -> Solution:
    """The solution, whose x, y and objective have derivatives in the problem's data.

    A solve that ran out of steps is differentiated where it stopped. One with no answer gets zero
    derivatives, so that it does not spoil those of parameters shared across a batch.
    """
    fixed = tree.stop_gradient(task)
    # Under a bare `grad` a derivative is certain. JAX runs rules under other options, and so would
    # compile the solve once more there.
    settled = solve_and_settle(fixed, rule.settling_steps) if runs_now(fixed) else None
    answer, solution = _solved(task.problem, (fixed, settled), rule=rule)
    return (tree.stop_gradient(solution) if settled is None else settled.solution).with_answer(
        *answer
    )


@eqx.filter_custom_jvp
def _solved(problem: AbstractProblem, given: tuple[Task, Settled | None], *, rule: Rule) -> Any:
    task, settled = given
    solution = execute(task) if settled is None else settled.solution
    return (solution.x, solution.y, solution.objective), None if settled else solution


@_solved.def_jvp
@scoped
def _solved_jvp(primals: Any, tangents: Any, *, rule: Rule) -> Any:
    """Only a derivative reaches this rule, so only a derivative pays for settling."""
    (problem, (task, settled)), (d_problem, _) = primals, tangents
    solution, is_settled = settled or solve_and_settle(task, rule.settling_steps)
    # Given no state, the program of the derivative serves every method.
    found = (solution.x, solution.y), solution.objective, is_settled
    geometry = solution.state.state.geometry
    answer, change = _linearised(problem, d_problem, found, solution.status, geometry, rule)
    rest = None if settled else solution
    return (answer, rest), (change, jax.tree.map(lambda _: None, rest))


@eqx.filter_jit
def _linearised(
    problem: AbstractProblem,
    d_problem: AbstractProblem,
    found: tuple[Vector, Scalar, Flag],
    status: Status,
    geometry: Geometry,
    rule: Rule,
) -> Any:
    z, objective, is_settled = found
    usable = has_answer(status)
    steps = tree.where(usable, _steps(problem, geometry, z), 1)

    def answer(problem: AbstractProblem) -> Any:
        x, y = _fixed_point((problem, z, steps, usable, is_settled), rule=rule)
        if not isinstance(problem, Problem) or has_denoiser(problem):
            return x, y, objective
        return x, y, _optimal_value(problem, (objective, (x, y), steps, usable))

    return directional(answer, problem, d_problem)


def _steps(problem: AbstractProblem, geometry: Geometry, z: Vector) -> Steps:
    """Those of the map T. The error of y hides an active set unless ω is at least about ‖y‖/‖x‖.

    A solve tends to stop just when ω has swung far below that.
    """
    if has_denoiser(problem):  # its step has set the balance
        return problem.pinned(geometry.steps(coupling=1.05))
    x_size, y_size = tree.norms((z[0], geometry.columns), (z[1], geometry.rows))
    own = geometry.balance
    balance = jnp.clip(tree.safe_divide(y_size, x_size), own, _MOST_RAISE * own)
    primal, dual = geometry._replace(balance=balance).steps(coupling=1.05)
    if tree.is_entrywise(primal):  # the default may have moved an f that takes only one step
        primal = tree.reciprocal(problem.pool(tree.broadcast_to(tree.reciprocal(primal), z[0])))
    return Steps(primal, dual)


@eqx.filter_custom_jvp
def _fixed_point(arguments: Any, *, rule: Rule) -> Vector:
    return arguments[1]


@_fixed_point.def_jvp
@scoped
def _fixed_point_jvp(primals: Any, tangents: Any, *, rule: Rule) -> Any:
    ((problem, _, steps, usable, is_settled),), ((d_problem, *_),) = primals, tangents
    # Calling the rule again makes higher derivatives see that z depends on the data.
    solution = _fixed_point(*primals, rule=rule)
    problem, z = finite(problem), tree.where(usable, solution, 0)

    # In units of √γ the step is close to nonexpansive in the plain norm, whatever the scaling.
    unit = tree.broadcast(jax.tree.map(jnp.sqrt, tuple(steps)), z)
    push, move = partials(
        lambda p, z: p.prepare().plain_move(*z, p.pinned(steps)), problem, d_problem, z
    )
    dz = rule.linear_solve.solve(
        lambda v: tree.negate(tree.divide(move(tree.multiply(unit, v)), unit)),
        tree.where(usable, tree.divide(push, unit), 0),
        is_settled,
        rule.throw,
    )
    return solution, tree.where(usable, tree.multiply(unit, dz), 0)


@eqx.filter_custom_jvp
def _optimal_value(problem: Problem, solved: tuple[Scalar, Vector, Steps, Flag]) -> Scalar:
    return solved[0]


@_optimal_value.def_jvp
@scoped
def _optimal_value_jvp(primals: Any, tangents: Any) -> Any:
    (problem, (_, z, steps, usable)), (d_problem, _) = primals, tangents
    problem = finite(problem)
    lagrangian = problem.prepare().lagrangian_at(*tree.where(usable, z, 0), steps)
    _, change = directional(lambda p: lagrangian(p.prepare()), problem, d_problem)
    return _optimal_value(*primals), jnp.where(usable, change, 0)


def has_answer(status: Status) -> Flag:
    return (status == Status.converged) | (status == Status.stalled) | (status == Status.max_steps)


def finite(problem: P) -> P:
    """`problem` with NaN and infinity replaced, since 0 · NaN would reach shared parameters."""

    def each(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        huge = float(jnp.finfo(leaf.dtype).max) ** 0.45
        return jnp.nan_to_num(leaf, nan=1.0, posinf=huge, neginf=-huge)

    return jax.tree.map(each, problem)
