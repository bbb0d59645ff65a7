"""Restarted FISTA, for problems without g."""

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.tree import Scalar, Vector
from afba_jax.methods.base import Method, State
from afba_jax.methods.geometry import Geometry, measure
from afba_jax.problems import Problem


class FISTAState(State):
    """`x` is the extrapolated point and `memory` the last prox output."""

    t: Scalar


class FISTA(Method):
    """x̄ = prox_{γf}(x − γ∇h(x)), then x⁺ = x̄ + (t − 1)/t⁺ · (x̄ − x̄⁻), t⁺ = (1 + √(1 + 4t²))/2.

    The momentum restarts when the step opposes it (O'Donoghue and Candès). γ is diagonal where
    h is a quadratic with a stored matrix.

    Example:
        >>> problem = afba.Problem(f=fn.L1(), h=fn.SquaredL2(center=[3.0, 0.5]))
        >>> afba.solve(problem, afba.FISTA()).x.round(4).tolist()
        [2.0, 0.0]
    """

    def measure(self, problem: Problem, x: Vector, y: Vector) -> Geometry:
        if not isinstance(problem, Problem) or problem.g is not None:
            raise TypeError("FISTA solves a `Problem` without `g`. Leave `method` out instead.")
        return measure(problem, x, y, precondition=True)

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> FISTAState:
        return FISTAState(x, y, x, geometry.steps(), geometry, jnp.ones_like(geometry.norm))

    def step(self, problem: Problem, state: FISTAState) -> FISTAState:
        x, gamma = state.x, state.steps.primal
        x_bar = problem.resolvent(problem.descend(x, 0.0, gamma), gamma)
        velocity = tree.subtract(x_bar, state.memory)
        opposed = tree.dot(tree.divide(tree.subtract(x, x_bar), gamma), velocity) > 0
        t = jnp.where(opposed, 1, state.t)
        t_next = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        x = tree.add_scaled(x_bar, (t - 1) / t_next, velocity)
        return state.replace(x=x, memory=x_bar, t=t_next)
