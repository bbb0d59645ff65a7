"""Restarted FISTA, for problems without g."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.clock import at_doubling
from afba_jax.base.internal import overwritten
from afba_jax.base.tree import Count, Scalar, Scale, Vector
from afba_jax.methods import tuning
from afba_jax.methods.accelerations.base import Acceleration
from afba_jax.methods.base import State
from afba_jax.methods.metrics import DiagonalMetric, Geometry
from afba_jax.methods.splittings.proximal_gradient import ProximalGradient
from afba_jax.problems import AbstractProblem, Probe, Problem


class Landing(NamedTuple):
    x_bar: Vector
    """The last prox output."""


class FISTAState(State[Landing]):
    """`x` is the extrapolated point."""

    t: Scalar


F = TypeVar("F", bound=FISTAState)


class FISTA(Acceleration[FISTAState]):
    """x̄ = prox_{γf}(x − γ∇h(x)), then x⁺ = x̄ + (t − 1)/t⁺ · (x̄ − x̄⁻), t⁺ = (1 + √(1 + 4t²))/2.

    The momentum restarts when the step opposes it (O'Donoghue and Candès). γ is diagonal where
    h is a quadratic with a stored matrix.

    Example:
        >>> problem = afba.Problem(f=fn.L1(), h=fn.SquaredL2(center=[3.0, 0.5]))
        >>> afba.solve(problem, afba.FISTA()).x.round(4).tolist()
        [2.0, 0.0]
    """

    method: ProximalGradient = ProximalGradient(DiagonalMetric())
    """Set by the default plan. Leave it out."""

    def measure(self, problem: AbstractProblem, x: Vector, y: Vector) -> Geometry:
        if not isinstance(problem, Problem) or problem.g is not None:
            raise TypeError("FISTA solves a `Problem` without `g`. Leave `method` out instead.")
        return super().measure(problem, x, y)

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> FISTAState:
        steps = self.method.start(problem, x, y, geometry).steps
        return FISTAState(x, y, Landing(x), steps, geometry, jnp.ones_like(geometry.norm))

    def step(self, problem: Problem, state: FISTAState) -> FISTAState:
        return self._advanced(problem, state, problem.forward(state.x), state.steps.primal)

    def _advanced(self, problem: Problem, state: F, gradient: Vector, gamma: Scale) -> F:
        x_bar = self.method.landing(problem, state.x, gradient, gamma)
        landed, velocity = overwritten(state.memory.x_bar, x_bar)
        uphill = tree.divide(tree.subtract(state.x, landed), state.steps.primal)
        t = jnp.where(tree.dot(uphill, velocity) > 0, 1, state.t)
        t_next = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        x = tree.add_scaled(x_bar, (t - 1) / t_next, velocity)
        return state.replace(x=x, memory=Landing(landed), t=t_next)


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

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> SecantState:
        plain = super().start(problem, x, y, geometry)
        return SecantState(
            **vars(plain),
            last=tree.zeros_like((x, x)),
            share=plain.t,
            least_share=plain.t * tuning.LEAST_CURVATURE,
            record=plain.t * jnp.inf,
        )

    def step(self, problem: Problem, state: SecantState) -> SecantState:
        (dx, gradient), gamma = state.last, state.steps.primal
        gradient, dg = overwritten(gradient, problem.forward(state.x))
        dx, dg = tree.stop_gradient((dx, dg))
        free = tree.apply(lambda dg, dx, gamma: jnp.where(dx == 0, 0, gamma * dg), dg, dx, gamma)
        secant = tree.safe_divide(tree.dot(free, dg), jnp.abs(tree.dot(dx, dg)), 1)
        least = jnp.maximum(state.share / 2, state.least_share)
        share = jnp.maximum(
            jnp.minimum(tuning.SECANT_MARGIN * secant, tuning.MOST_CURVATURE), least
        )
        moved = self._advanced(problem, state, gradient, tree.multiply(1 / share, gamma))
        x, move = overwritten(state.x, moved.x)
        return moved.replace(x=x, last=(move, gradient), share=share)

    def review(
        self, problem: Problem, state: SecantState, probe: Probe, clock: Count
    ) -> SecantState:
        residual, due = probe.residual_in(state.steps), at_doubling(clock)
        stalled, least = due & (residual > state.record / 2), state.least_share
        return state.replace(
            least_share=jnp.where(stalled, jnp.minimum(2 * least, 1), least),
            record=jnp.where(due, jnp.minimum(residual, state.record), state.record),
        )
