"""Chambolle-Pock with h lifted into the dual."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.internal import reflected
from afba_jax.base.tree import Count, Scalar, Vector
from afba_jax.functions import Linear
from afba_jax.methods import tuning
from afba_jax.methods.base import State
from afba_jax.methods.metrics.balance import rebalance
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.methods.splittings.base import Anchorable
from afba_jax.problems import Probe, Problem, Steps


class Average(NamedTuple):
    w: Vector
    """Where the gradient is taken; `None` if h has no curvature."""


class LiftedState(State[Average]):
    sigma: Scalar
    """The dual step of the lifted term."""


class Lifted(Anchorable[LiftedState]):
    """The reflected θ = 2 step on the problem with ½‖Q^½x‖² moved from h into g.

    A forward step on h needs a number of iterations proportional to the condition number of its
    Hessian Q; as a dual term it needs the square root. Writing that term's dual variable as Q^½w
    removes the root: the gradient is simply taken at a running average w.

        x̄ = prox_{γ₁f}(x − γ₁L*y − γ₁∇h(w))
        ȳ = prox_{γ₂g*}(y + γ₂L(2x̄ − x))
        w̄ = (w + σ(2x̄ − x)) / (1 + σ),        1/γ₁ ≥ γ₂‖L‖² + σ‖Q‖
        z⁺ = 2z̄ − z

    The reflection is nonexpansive but no contraction, so this runs inside `Halpern`.
    """

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> LiftedState:
        curved = problem.h is not None and not isinstance(problem.h, Linear)
        return _tuned(
            x, y, x if curved else None, geometry, jnp.full_like(geometry.norm, tuning.FIRST_SIGMA)
        )

    def step(self, problem: Problem, state: LiftedState) -> LiftedState:
        return _step(problem, state)[1]

    def probe(self, problem: Problem, state: LiftedState) -> Probe:
        return problem.probe(state.x, state.y, state.steps, at=state.memory.w)

    def restart(
        self, problem: Problem, state: LiftedState, probe: Probe, anchor: Vector, geometry: Geometry
    ) -> LiftedState:
        w, sigma = _average(state, tree.apply(_reflect, state.x, probe.x)), state.sigma
        if w is not None:
            dx, dw = tree.subtract((probe.x, w), (anchor[0], anchor[2].w))
            x_distance = tree.weighted_norm(dx, geometry.curvatures) * jnp.sqrt(geometry.smoothness)
            w_distance = tree.safe_sqrt(tree.dot(dw, problem.curvature(w, dw)))
            balanced = rebalance(sigma, x_distance, w_distance)
            # A small σ magnifies the gradient's rounding by 1/σ. Once that is all that is left of
            # the residual, only a larger σ brings it down.
            gradient = geometry.smoothness * tree.norm(tree.multiply(geometry.curvatures, probe.x))
            drowned = (
                sigma * tree.norm(probe.dual_residual) <= jnp.finfo(sigma.dtype).eps * gradient
            )
            sigma = tree.stop_gradient(
                jnp.where(drowned, jnp.minimum(tuning.BALANCE_STRIDE * sigma, 1), balanced)
            )
        return _tuned(probe.x, probe.y, w, geometry, sigma)


class GuardedState(LiftedState):
    setbacks: Count
    """How many restarts came with a residual no lower than the one before."""
    residual: Scalar


class GuardedLifted(Lifted):
    """`Lifted` for an h that is not quadratic, and so nonexpansive only near a solution.

    After some restarts without progress it takes plain Vũ-Condat steps, which are
    nonexpansive everywhere: w = x, σ = ½ and no reflection.
    """

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> GuardedState:
        lifted = super().start(problem, x, y, geometry)
        return _guarded(lifted, jnp.zeros((), jnp.int32), jnp.full_like(lifted.sigma, jnp.inf))

    def step(self, problem: Problem, state: GuardedState) -> GuardedState:
        plain, far = _step(problem, state)
        return tree.where(state.setbacks < tuning.SETBACKS, far, plain)

    def restart(
        self,
        problem: Problem,
        state: GuardedState,
        probe: Probe,
        anchor: Vector,
        geometry: Geometry,
    ) -> GuardedState:
        setbacks = state.setbacks + (
            probe.residual_in(state.steps) > tuning.SETBACK_DECAY * state.residual
        )
        lifted = super().restart(problem, state, probe, anchor, geometry)
        plain = Lifted.start(self, problem, probe.x, probe.y, lifted.geometry)
        chosen = tree.where(setbacks < tuning.SETBACKS, lifted, plain)
        return _guarded(chosen, setbacks, probe.residual_in(chosen.steps))


def _guarded(state: LiftedState, setbacks: Count, residual: Scalar) -> GuardedState:
    return GuardedState(**vars(state), setbacks=setbacks, residual=residual)


def _step(problem: Problem, state: LiftedState) -> tuple[LiftedState, LiftedState]:
    """The states at (x̄, ȳ, x̄) and at 2z̄ − z."""
    x, y, w, (gamma1, gamma2) = state.x, state.y, state.memory.w, state.steps
    warm = problem.near(x)
    x_bar = warm.resolvent(problem.descend(x, problem.couple_adjoint(y), gamma1, at=w), gamma1)
    x_next = reflected(x, x_bar)
    y_bar = warm.dual_resolvent(problem.ascend(y, problem.couple(x_next), gamma2), gamma2)
    y_next, w_next = tree.apply(_reflect, (y, w), (y_bar, _average(state, x_next)))
    plain = state.replace(x=x_bar, y=y_bar, memory=Average(x_bar))
    return plain, state.replace(x=x_next, y=y_next, memory=Average(w_next))


def _reflect(z: Array, z_bar: Array) -> Array:
    return 2 * z_bar - z


def _tuned(x: Vector, y: Vector, w: Vector, geometry: Geometry, sigma: Scalar) -> LiftedState:
    steps: Steps = geometry.steps(
        coupling=tuning.LIFTED_MARGIN, smooth=tuning.LIFTED_MARGIN * sigma
    )
    return LiftedState(x, y, Average(w), steps, geometry, sigma)


def _average(state: LiftedState, far: Vector) -> Vector:
    """w̄, from 2x̄ − x."""
    if state.memory.w is None:
        return None
    return tree.divide(tree.add_scaled(state.memory.w, state.sigma, far), 1 + state.sigma)
