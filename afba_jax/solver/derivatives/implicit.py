"""The implicit derivative of a solution, and the envelope derivative of its objective."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.internal import directional, partials, runs_now
from afba_jax.base.scope import scoped
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.functions.custom import has_denoiser
from afba_jax.methods import Geometry
from afba_jax.methods.plan import plan
from afba_jax.problems import AbstractProblem, Problem, Steps
from afba_jax.solver.derivatives import active_rows, iterated
from afba_jax.solver.derivatives.linear_solve import LinearSolve
from afba_jax.solver.derivatives.piggyback import Piggyback
from afba_jax.solver.derivatives.plain_step import plain_steps
from afba_jax.solver.derivatives.settling import Depth, Settled, Settling, solve_and_settle
from afba_jax.solver.reporting.solution import Solution
from afba_jax.solver.running.execute import Task, execute
from afba_jax.solver.stopping.accuracy import default_rtol
from afba_jax.solver.stopping.status import Status

P = TypeVar("P", bound=AbstractProblem)

_USUAL_ACCURACY = 1e-2


class Rule(NamedTuple):
    """The options of the derivative."""

    linear_solve: LinearSolve
    depth: Depth
    throw: bool
    is_iterated: bool
    """Whether the solver's own method takes the place of `linear_solve`."""
    accuracy: float | None
    reads_active_rows: bool = False
    """Whether it is a QP whose factor takes that place."""


class _Found(NamedTuple):
    """What the derivative reads of a solve. Given no state, its program serves every method."""

    z: Vector
    objective: Scalar
    status: Status
    geometry: Geometry
    settled: Settling
    rtol: Scalar
    has_own_geometry: bool
    """Whether that is the default method's."""


def differentiable(task: Task, rule: Rule, kept: Vector = None) -> Solution:
    """The solution, whose x, y and objective have derivatives in the problem's data.

    A solve that ran out of steps is differentiated where it stopped. One with no answer gets zero
    derivatives, so that it does not spoil those of parameters shared across a batch. `kept` is an
    adjoint to start from, and its cotangent is the new one.
    """
    fixed = tree.stop_gradient(task)
    # Under a bare `grad` a derivative is certain. JAX runs rules under other options, and so would
    # compile the solve once more there.
    settled = solve_and_settle(fixed, rule.depth) if runs_now(fixed) else None
    answer, solution = _solved((task.problem, kept), (fixed, settled), rule=rule)
    return (tree.stop_gradient(solution) if settled is None else settled.solution).with_answer(
        *answer
    )


@eqx.filter_custom_jvp
def _solved(data: Any, given: tuple[Task, Settled | None], *, rule: Rule) -> Any:
    task, settled = given
    solution = execute(task) if settled is None else settled.solution
    return (solution.x, solution.y, solution.objective), None if settled else solution


@_solved.def_jvp
@scoped
def _solved_jvp(primals: Any, tangents: Any, *, rule: Rule) -> Any:
    """Only a derivative reaches this rule, so only a derivative pays for settling."""
    (data, (task, settled)), (d_data, _) = primals, tangents
    solution, settling = settled or solve_and_settle(task, rule.depth)
    found = _Found(
        (solution.x, solution.y),
        solution.objective,
        solution.status,
        solution.state.state.geometry,
        settling,
        task.limits.tolerance.rtol,
        has_own_geometry=task.method is None or not rule.is_iterated,
    )
    answer, change = _linearised(data, d_data, found, rule)
    rest = None if settled else solution
    return (answer, rest), (change, jax.tree.map(lambda _: None, rest))


@eqx.filter_jit
def _linearised(data: Any, d_data: Any, found: _Found, rule: Rule) -> Any:
    z, usable, is_settled = found.z, has_answer(found.status), found.settled.is_trusted
    steps = tree.where(usable, plain_steps(data[0], found.geometry, z), 1)

    def answer(data: tuple[AbstractProblem, Vector]) -> Any:
        problem, kept = data
        if rule.is_iterated:
            arranged, solver, checks = _piggyback(problem, found, rule)
            x, y = _iterated_point((arranged, kept), z, solver, checks)
        else:
            posed = (
                plan(problem, None, space_of(z[0])).problem if rule.reads_active_rows else problem
            )
            x, y = _fixed_point((posed, z, steps, usable, is_settled), rule=rule)
        if not isinstance(problem, Problem) or has_denoiser(problem):
            return x, y, found.objective
        return x, y, _optimal_value(problem, (found.objective, (x, y), steps, usable))

    return directional(answer, data, d_data)


def _piggyback(problem: Any, found: _Found, rule: Rule) -> tuple[Any, Piggyback, iterated.Checks]:
    """The problem as the default method has it, and that method at the solution."""
    usable, dtype = has_answer(found.status), found.objective.dtype
    at = tree.where(usable, found.settled.at, 0)
    z = at[:2]
    arranged, method, *_ = plan(problem, None, space_of(z[0]))
    fixed = tree.stop_gradient(arranged).prepare()
    method = method.prepared_for(fixed, *z)
    geometry = found.geometry if found.has_own_geometry else method.measure(fixed, *z)
    steps = tree.where(usable, plain_steps(fixed, geometry, z), 1)

    rtol = jnp.where(found.rtol > 0, found.rtol, default_rtol(dtype))
    # A solution that is settled in full is worth more digits.
    accuracy = jnp.sqrt(rtol) if rule.depth.is_rough else rtol / _USUAL_ACCURACY
    accuracy = jnp.clip(accuracy, jnp.finfo(dtype).eps ** 0.4, _USUAL_ACCURACY)
    accuracy = jnp.asarray(accuracy if rule.accuracy is None else rule.accuracy, dtype)
    goes_on = None
    if rule.depth.is_rough and rule.depth.max_steps is None:
        goes_on = found.status != Status.max_steps
    clock, most = found.settled.steps, rule.linear_solve.krylov_steps + rule.linear_solve.max_steps
    solver = Piggyback(fixed, method, at, geometry, steps, clock, accuracy, goes_on, most)
    tolerated = jnp.asarray(rule.accuracy or _USUAL_ACCURACY, dtype)
    checks = iterated.Checks(usable, found.settled.is_trusted, tolerated, rule.throw)
    return arranged, solver, checks


@eqx.filter_custom_jvp
def _iterated_point(data: Any, z: Vector, solver: Piggyback, checks: iterated.Checks) -> Vector:
    return z


@_iterated_point.def_jvp
@scoped
def _iterated_point_jvp(primals: Any, tangents: Any) -> Any:
    ((problem, kept), _, solver, checks), ((d_problem, d_kept), *_) = primals, tangents
    solution = _iterated_point(*primals)
    kept = tree.stop_gradient(kept), d_kept if jax.tree.leaves(d_kept) else None
    z = tree.where(checks.is_usable, solution, 0)
    return solution, iterated.change(finite(problem), d_problem, z, solver, kept, checks)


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
    if rule.reads_active_rows:
        tolerated = jnp.asarray(default_rtol(tree.real_dtype(z)), tree.real_dtype(z))
        checks = iterated.Checks(usable, is_settled, tolerated, rule.throw)
        return solution, active_rows.change(problem, d_problem, z, steps, checks)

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
