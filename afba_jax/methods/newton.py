"""The proximal method of multipliers (Rockafellar, 1976), with semismooth Newton steps inside."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.linalg import banded, dense
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Count, Scalar, Vector
from afba_jax.methods import bands, costs, tuning
from afba_jax.methods.base import Method, State
from afba_jax.methods.line_search import line_search
from afba_jax.methods.metrics import DiagonalMetric, Geometry
from afba_jax.problems import AbstractProblem, Probe, Problem


class Subproblem(NamedTuple):
    centre: Vector
    offset: Vector
    """The Newton iterate less the centre, kept apart lest large penalties magnify its rounding."""
    sigma: Scalar
    age: Count
    """The Newton steps spent on it."""


class NewtonState(State[Subproblem]):
    """x and y are the prox outputs at the last centre."""

    u: Vector
    """In ∂f(x)."""
    v: Vector
    """In ∂g*(y)."""


class _Trial(NamedTuple):
    phi: Vector
    u: Vector
    y: Vector


class Newton(Method[NewtonState]):
    """Proximal point steps on the optimality conditions, each by Newton's method on

        φ(x) = ∇h(x) + ū + L*ȳ + (δ/σ)Γ₁⁻¹(x − xₖ) = 0
        ū = prox_{σΓ₁⁻¹f*}(u + σΓ₁⁻¹x),     ȳ = prox_{σΓ₂g*}(y + σΓ₂Lx)

    Γ₁ and Γ₂ are the steps of the diagonal metric, and σ grows while the subproblems are easy.
    A step factorises the Jacobian of φ, so it takes time n³ and memory n² for n unknowns, or time
    and memory n if the problem is banded. Conditioning costs few steps, but digits: use float64.

    Example:
        >>> A = [[1.0, 1.0], [1.0, 1.001]]
        >>> problem = afba.Problem(f=fn.NonNegative(), h=fn.LeastSquares(A, [3.0, 3.002]))
        >>> afba.solve(problem, afba.Newton()).x.round(4).tolist()
        [1.0, 2.0]
    """

    longest_run = 4
    chooses_steps = False  # pyright: ignore

    def measure(self, problem: AbstractProblem, x: Vector, y: Vector) -> Geometry:
        if not isinstance(problem, Problem):
            raise TypeError("Newton solves a `Problem`. Leave `method` out for an inclusion.")
        if bands.stages(problem, space_of(x)) is None and dense.real_size(x) > costs.MOST_NAMED:
            raise ValueError(
                f"`method` is Newton, which would factorise a matrix for {dense.real_size(x):,} "
                f"unknowns and takes at most {costs.MOST_NAMED:,}. Leave `method` out."
            )
        return DiagonalMetric().measure(problem, x, y)

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> NewtonState:
        steps = geometry.steps()
        probe = problem.probe(x, y, steps)
        sigma, age = jnp.full_like(geometry.norm, tuning.FIRST_PENALTY), jnp.zeros((), jnp.int32)
        first = Subproblem(x, tree.zeros_like(x), sigma, age)
        subgradients = probe.stationarity[0], probe.feasibility[0]
        return NewtonState(probe.x, probe.y, first, steps, geometry, *subgradients)

    def probe(self, problem: Problem, state: NewtonState) -> Probe:
        return problem.probe_at(state.x, state.y, state.u, state.v)

    def step(self, problem: Problem, state: NewtonState) -> NewtonState:
        centre, offset, sigma, age = state.memory
        geometry, warm = state.geometry, problem.near(state.x)
        rho0 = tree.multiply(sigma, tree.reciprocal(state.steps.primal))
        rho = geometry._replace(balance=sigma * geometry.balance).steps().dual
        pull = tree.multiply(tuning.PROXIMAL_SHARE / sigma**2, rho0)
        u_input = tree.add_scaled(state.u, rho0, centre)
        y_input = problem.ascend(state.y, problem.couple(centre), rho)

        def inputs(offset: Vector) -> tuple[Vector, Vector]:
            pushed = tree.add_scaled(y_input, rho, problem.couple(offset))
            return tree.add_scaled(u_input, rho0, offset), pushed

        @jax.jit  # traced once for its three uses
        def trial(offset: Vector) -> _Trial:
            u, y = inputs(offset)
            u = tree.zeros_like(u) if warm.f is None else warm.f.conjugate_prox(u, rho0)
            y = warm.dual_resolvent(y, rho)
            force = tree.add(tree.add_scaled(u, pull, offset), problem.couple_adjoint(y))
            return _Trial(tree.add(problem.forward(tree.add(centre, offset)), force), u, y)

        phi, jacobian = jax.linearize(lambda offset: trial(offset).phi, offset)
        direction = tree.negate(_inverse(problem, jacobian, offset)(phi))
        direction = tree.finite(direction)
        slope = tree.dot(phi, direction)
        length = line_search(
            lambda t: tree.dot(trial(tree.add_scaled(offset, t, direction)).phi, direction), slope
        )
        offset = tree.add_scaled(offset, length, direction)
        found = trial(offset)

        # The residuals of the optimality conditions, were the centre to move here.
        moves = tree.subtract((found.u, found.y), (state.u, state.y))
        lag = tree.multiply(pull, offset), *tree.divide(moves, (rho0, rho))
        gamma1, gamma2 = state.steps
        outer, inner, before, travelled = tree.norms(
            (lag, (gamma1, tree.reciprocal(gamma1), gamma2)),
            (found.phi, gamma1),
            (phi, gamma1),
            (moves, tree.reciprocal((rho0, rho))),
        )
        is_solved = inner <= tuning.INNER_SHARE * outer
        # Newton's own estimate of the gain is nothing, yet φ does not fall: rounding is left.
        is_spent = -slope < tuning.SPENT_DECREMENT * travelled**2
        is_stuck = is_spent & (age > 2) & (inner > before / 2)
        is_stuck |= (length == 0) | (age >= tuning.MOST_INNER_STEPS)

        growth = jnp.where(age < tuning.EASY_STEPS, tuning.PENALTY_GROWTH, 1)
        growth = jnp.where(age < 1, tuning.PENALTY_GROWTH**2, growth)
        growth = jnp.where(is_solved, growth, 1 / tuning.PENALTY_GROWTH)
        most = 1 / jnp.finfo(sigma.dtype).eps
        u_at, y_at = inputs(offset)
        moved = state.replace(
            x=warm.resolvent(tree.divide(u_at, rho0), tree.reciprocal(rho0)),
            y=found.y,
            u=found.u,
            v=tree.divide(tree.subtract(y_at, found.y), rho),
            memory=Subproblem(
                tree.add(centre, offset),
                tree.zeros_like(offset),
                jnp.clip(growth * sigma, 1, most).astype(sigma.dtype),
                jnp.zeros_like(age),
            ),
        )
        kept = state.replace(memory=Subproblem(centre, offset, sigma, age + 1))
        return tree.where(is_solved | is_stuck, moved, kept)


def _inverse(problem: Problem, jacobian: Callable[[Vector], Vector], like: Vector) -> Any:
    if (stages := bands.stages(problem, space_of(like))) is None:
        return dense.inverse(jacobian, like)
    return banded.inverse(jacobian, like, stages)
