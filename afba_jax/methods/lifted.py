"""Chambolle-Pock with h lifted into the dual."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.fusion import stored
from afba_jax.base.tree import Scalar, Vector
from afba_jax.functions import Linear
from afba_jax.methods.balance import rebalance, rebalanced
from afba_jax.methods.base import Count, State
from afba_jax.methods.geometry import Geometry, measure
from afba_jax.methods.halpern import Anchorable, residual_norm
from afba_jax.problems import Probe, Problem, Steps

_MARGIN = 1.002  # at the limit itself the metric is only semidefinite
_SETBACKS = 10


class LiftedState(State):
    sigma: Scalar
    """The dual step of the lifted term."""


class Lifted(Anchorable):
    """The reflected θ = 2 step on the problem with ½‖Q^½x‖² moved from h into g.

    A forward step on h needs a number of iterations proportional to the condition number of its
    Hessian Q; as a dual term it needs the square root. Writing that term's dual variable as Q^½w
    removes the root: the gradient is simply taken at a running average w, kept in `memory`.

        x̄ = prox_{γ₁f}(x − γ₁L*y − γ₁∇h(w))
        ȳ = prox_{γ₂g*}(y + γ₂L(2x̄ − x))
        w̄ = (w + σ(2x̄ − x)) / (1 + σ),        1/γ₁ ≥ γ₂‖L‖² + σ‖Q‖
        z⁺ = 2z̄ − z

    The reflection is nonexpansive but no contraction, so this runs inside `Halpern`.
    """

    def measure(self, problem: Problem, x: Vector, y: Vector) -> Geometry:
        return measure(problem, x, y, precondition=True)

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> LiftedState:
        curved = problem.h is not None and not isinstance(problem.h, Linear)
        return _tuned(x, y, x if curved else None, geometry, jnp.full_like(geometry.norm, 0.5))

    def step(self, problem: Problem, state: LiftedState) -> LiftedState:
        return _step(problem, state)[1]

    def probe(self, problem: Problem, state: LiftedState) -> Probe:
        return problem.probe(state.x, state.y, state.steps, at=state.memory)

    def restart(self, problem: Any, state: LiftedState, probe: Probe, anchor: Vector) -> State:
        geometry = rebalanced(problem, state.geometry, probe, anchor)
        reflected = tree.apply(_reflect, state.x, probe.x)
        w, sigma = _average(state, reflected), state.sigma
        if w is not None:
            dx, dw = tree.subtract((probe.x, w), (anchor[0], anchor[2]))
            x_distance = tree.weighted_norm(dx, geometry.curvatures) * jnp.sqrt(geometry.smoothness)
            w_distance = tree.safe_sqrt(tree.dot(dw, problem.curvature(w, dw)))
            balanced = rebalance(sigma, x_distance, w_distance)
            # A small σ magnifies the gradient's rounding by 1/σ. Once that is all that is left of
            # the residual, only a larger σ brings it down.
            gradient = geometry.smoothness * tree.norm(tree.multiply(geometry.curvatures, probe.x))
            drowned = (
                sigma * tree.norm(probe.dual_residual) <= jnp.finfo(sigma.dtype).eps * gradient
            )
            sigma = tree.stop_gradient(jnp.where(drowned, jnp.minimum(4 * sigma, 1), balanced))
        return _tuned(probe.x, probe.y, w, geometry, sigma)


class GuardedState(LiftedState):
    setbacks: Count
    """How many restarts came with a residual no lower than the one before."""
    residual: Scalar


class GuardedLifted(Lifted):
    """`Lifted` for an h that is not quadratic, and so nonexpansive only near a solution.

    After `_SETBACKS` restarts without progress it takes plain Vũ-Condat steps, which are
    nonexpansive everywhere: w = x, σ = ½ and no reflection.
    """

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> GuardedState:
        lifted = super().start(problem, x, y, geometry)
        return _guarded(lifted, jnp.zeros((), jnp.int32), jnp.full_like(lifted.sigma, jnp.inf))

    def step(self, problem: Problem, state: Any) -> GuardedState:
        plain, reflected = _step(problem, state)
        return tree.where(state.setbacks < _SETBACKS, reflected, plain)

    def restart(self, problem: Any, state: Any, probe: Probe, anchor: Vector) -> State:
        setbacks = state.setbacks + (residual_norm(probe, state.steps) > 0.99 * state.residual)
        lifted = super().restart(problem, state, probe, anchor)
        plain = Lifted.start(self, problem, probe.x, probe.y, lifted.geometry)
        chosen = tree.where(setbacks < _SETBACKS, lifted, plain)
        return _guarded(chosen, setbacks, residual_norm(probe, chosen.steps))


def _guarded(state: LiftedState, setbacks: Count, residual: Scalar) -> GuardedState:
    return GuardedState(**vars(state), setbacks=setbacks, residual=residual)


def _step(problem: Problem, state: LiftedState) -> tuple[LiftedState, LiftedState]:
    """The states at (x̄, ȳ, x̄) and at 2z̄ − z."""
    x, y, w, (gamma1, gamma2) = state.x, state.y, state.memory, state.steps
    warm = problem.near(x)
    x_bar = warm.resolvent(problem.descend(x, problem.couple_adjoint(y), gamma1, at=w), gamma1)
    x_next = stored(tree.apply(_reflect, x, x_bar))
    y_bar = warm.dual_resolvent(problem.ascend(y, problem.couple(x_next), gamma2), gamma2)
    y_next, w_next = tree.apply(_reflect, (y, w), (y_bar, _average(state, x_next)))
    plain = state.replace(x=x_bar, y=y_bar, memory=x_bar)
    return plain, state.replace(x=x_next, y=y_next, memory=w_next)


def _reflect(z: Array, z_bar: Array) -> Array:
    return 2 * z_bar - z


def _tuned(x: Vector, y: Vector, w: Vector, geometry: Geometry, sigma: Scalar) -> LiftedState:
    steps: Steps = geometry.steps(coupling=_MARGIN, smooth=_MARGIN * sigma)
    return LiftedState(x, y, w, steps, geometry, sigma)


def _average(state: LiftedState, reflected: Vector) -> Vector:
    """w̄, from 2x̄ − x."""
    if state.memory is None:
        return None
    return tree.divide(tree.add_scaled(state.memory, state.sigma, reflected), 1 + state.sigma)
