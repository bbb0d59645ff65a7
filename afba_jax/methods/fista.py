"""Restarted FISTA, for problems without g."""

import functools
from typing import Any

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.fusion import overwritten
from afba_jax.base.spectrum import eigenvalue_bound
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.methods.base import Count, Method, State
from afba_jax.methods.geometry import Geometry, measure
from afba_jax.methods.halpern import residual_norm
from afba_jax.problems import Probe, Problem

_MARGIN = 1.5  # over the secant; step counts hardly change from 1.4 to 2
_LEAST_SHARE = 1 / 64
# A rough β_h is 1/0.8 too high. Under an exact one, momentum is still stable down to 0.75.
_MOST_SHARE = 0.8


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
        return _advanced(problem, state, problem.forward(state.x), state.steps.primal)


class SecantState(FISTAState):
    last: tuple[Vector, Vector]
    """The last move of x, and the gradient before it."""
    share: Scalar
    """The curvature in use, over β_h."""
    least_share: Scalar
    record: Scalar
    """The least residual at a step number that was a power of two."""


class SecantFISTA(FISTA):
    """`FISTA` with the curvature ‖Δ∇h‖²/⟨Δ∇h, Δx⟩ of its last move in place of β_h.

    Entries that f holds still do not count, so a sparse solution sees only the curvature on its
    support. Whenever doubling the step number fails to halve the residual, the longest step allowed
    is halved. So the residual tends to 0, or this turns into plain `FISTA`.
    """

    def measure(self, problem: Problem, x: Vector, y: Vector) -> Geometry:
        # β_h only caps the secants, and a fine bound would cost as much as an easy solve.
        rough = functools.partial(eigenvalue_bound, steps=16)
        return measure(problem, x, y, precondition=True, eigenvalue=rough)

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> SecantState:
        plain = super().start(problem, x, y, geometry)
        return SecantState(
            **vars(plain),
            last=tree.zeros_like((x, x)),
            share=plain.t,
            least_share=plain.t * _LEAST_SHARE,
            record=plain.t * jnp.inf,
        )

    def step(self, problem: Problem, state: Any) -> SecantState:
        (dx, gradient), gamma = state.last, state.steps.primal
        gradient, dg = overwritten(gradient, problem.forward(state.x))
        dx, dg = tree.stop_gradient((dx, dg))
        free = tree.apply(lambda dg, dx, gamma: jnp.where(dx == 0, 0, gamma * dg), dg, dx, gamma)
        secant = tree.safe_divide(tree.dot(free, dg), jnp.abs(tree.dot(dx, dg)), 1)
        least = jnp.maximum(state.share / 2, state.least_share)
        share = jnp.maximum(jnp.minimum(_MARGIN * secant, _MOST_SHARE), least)
        moved = _advanced(problem, state, gradient, tree.multiply(1 / share, gamma))
        x, move = overwritten(state.x, moved.x)
        return moved.replace(x=x, last=(move, gradient), share=share)

    def review(self, problem: Problem, state: SecantState, probe: Probe, clock: Count) -> Any:
        residual, due = residual_norm(probe, state.steps), clock & (clock - 1) == 0
        stalled = due & (residual > state.record / 2)
        return state.replace(
            least_share=jnp.where(
                stalled, jnp.minimum(2 * state.least_share, 1), state.least_share
            ),
            record=jnp.where(due, jnp.minimum(residual, state.record), state.record),
        )


def _advanced(problem: Problem, state: Any, gradient: Vector, gamma: Scale) -> Any:
    x = state.x
    x_bar = problem.resolvent(tree.subtract(x, tree.multiply(gamma, gradient)), gamma)
    memory, velocity = overwritten(state.memory, x_bar)
    opposed = tree.dot(tree.divide(tree.subtract(x, memory), state.steps.primal), velocity) > 0
    t = jnp.where(opposed, 1, state.t)
    t_next = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
    x = tree.add_scaled(x_bar, (t - 1) / t_next, velocity)
    return state.replace(x=x, memory=memory, t=t_next)
