"""The implicit derivative of a solution, and the envelope derivative of its objective."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.linear import directional
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.problems import AbstractProblem, Problem, Steps
from afba_jax.solver.linear_solve import LinearSolve
from afba_jax.solver.solution import Solution
from afba_jax.solver.status import Status


@eqx.filter_jit
def differentiable(
    problem: AbstractProblem, solution: Solution, linear_solve: LinearSolve, throw: bool
) -> tuple[Vector, Vector, Scalar]:
    """The solution's x, y and objective, with derivatives in the problem's data.

    A solve that ran out of steps is differentiated where it stopped. Any other failure gets zero
    derivatives, so that it does not spoil those of parameters shared across a batch.
    """
    usable = solution.converged | (solution.status == Status.max_steps)
    steps = tree.where(usable, solution.state.state.geometry.steps(coupling=1.05), 1)
    z = solution.x, solution.y
    z = _fixed_point((problem, z, steps, usable), linear_solve=linear_solve, throw=throw)
    if not isinstance(problem, Problem):
        return *z, solution.objective
    return *z, _optimal_value(problem, (solution.objective, z, steps, usable))


@eqx.filter_custom_jvp
def _fixed_point(arguments: Any, *, linear_solve: LinearSolve, throw: bool) -> Vector:
    return arguments[1]


@_fixed_point.def_jvp
def _fixed_point_jvp(primals: Any, tangents: Any, *, linear_solve: LinearSolve, throw: bool) -> Any:
    ((problem, _, steps, usable),), ((d_problem, *_),) = primals, tangents
    # Calling the rule again makes higher derivatives see that z depends on the data.
    solution = _fixed_point(*primals, linear_solve=linear_solve, throw=throw)
    problem, z = _finite(problem), tree.where(usable, solution, 0)

    # In units of √γ the step is close to nonexpansive in the plain norm, whatever the scaling.
    unit = tree.broadcast(jax.tree.map(jnp.sqrt, tuple(steps)), z)
    prepared = problem.prepare()
    _, step = jax.linearize(lambda z: prepared.plain_step(*z, steps), z)
    _, push = directional(lambda p: p.prepare().plain_step(*z, steps), problem, d_problem)
    dz = linear_solve.fixed_point(
        lambda v: tree.divide(step(tree.multiply(unit, v)), unit),
        tree.where(usable, tree.divide(push, unit), 0),
        throw,
    )
    return solution, tree.where(usable, tree.multiply(unit, dz), 0)


@eqx.filter_custom_jvp
def _optimal_value(problem: Problem, solved: tuple[Scalar, Vector, Steps, Flag]) -> Scalar:
    return solved[0]


@_optimal_value.def_jvp
def _optimal_value_jvp(primals: Any, tangents: Any) -> Any:
    (problem, (_, z, steps, usable)), (d_problem, _) = primals, tangents
    problem = _finite(problem)
    lagrangian = problem.prepare().lagrangian_at(*tree.where(usable, z, 0), steps)
    _, change = directional(lambda p: lagrangian(p.prepare()), problem, d_problem)
    return _optimal_value(*primals), jnp.where(usable, change, 0)


def _finite(problem: Any) -> Any:
    """`problem` with NaN and infinity replaced, since 0 · NaN would reach shared parameters."""

    def finite(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        huge = float(jnp.finfo(leaf.dtype).max) ** 0.45
        return jnp.nan_to_num(leaf, nan=1.0, posinf=huge, neginf=-huge)

    return jax.tree.map(finite, problem)
