"""Chambolle and Pock's accelerated steps for a strongly convex f."""

from typing import Any

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.fusion import stored
from afba_jax.base.term import replace
from afba_jax.base.tree import Scalar, Vector
from afba_jax.methods.base import Count, Repeat, State
from afba_jax.methods.geometry import Geometry
from afba_jax.methods.halpern import Halpern, HalpernState, anchored, residual_norm
from afba_jax.methods.lifted import Lifted
from afba_jax.problems import Probe, Problem, Steps

_ACCELERATED_STEPS = 256


class StronglyConvex(Halpern):
    """Accelerated steps for f of modulus c and no h or l, and then restarted Halpern iteration.

        x⁺ = prox_{γ₁f}(x − γ₁L*y)
        ϑ = 1/√(1 + cγ₁),   γ₁⁺ = ϑγ₁,   γ₂⁺ = γ₂/ϑ
        y⁺ = prox_{γ₂⁺g*}(y + γ₂⁺L(x⁺ + ϑ(x⁺ − x)))

    The O(1/k²) rate of these steps wins early on. Restarts then turn sharp problems' rates
    linear, and lose little if c turns out to be tiny.
    """

    def __init__(self):
        self.method = Lifted()

    def start(self, problem: Any, x: Vector, y: Vector, geometry: Geometry) -> HalpernState:
        # γ₁ above 1/c gains nothing.
        floor = tree.safe_divide(_modulus(problem, geometry), geometry.norm)
        geometry = geometry._replace(balance=jnp.maximum(geometry.balance, floor))
        state = super().start(problem, x, y, geometry)
        return replace(state, age=state.age - _ACCELERATED_STEPS)

    def step(self, problem: Any, state: HalpernState) -> HalpernState:
        return jax.lax.cond(state.age < 0, _accelerated_step, super().step, problem, state)

    def run(self, problem: Problem, state: Any, clock: Count, count: Count, repeat: Repeat) -> Any:
        # Two loops, one of them empty: a branch inside the loop would copy the state.
        early = jnp.clip(_ACCELERATED_STEPS - clock, 0, count)
        state = repeat(lambda state: _accelerated_step(problem, state), state, early)
        return repeat(lambda state: Halpern.step(self, problem, state), state, count - early)

    def review(self, problem: Problem, state: HalpernState, probe: Probe, clock: Count) -> Any:
        fresh = replace(anchored(state.inner, residual_norm(probe, state.steps)), age=state.age)
        return tree.where(state.age <= 0, fresh, super().review(problem, state, probe, clock))


def _accelerated_step(problem: Problem, state: HalpernState) -> HalpernState:
    inner: State = state.inner
    x, y, (gamma1, gamma2), geometry = inner.x, inner.y, inner.steps, inner.geometry
    x_next = problem.resolvent(problem.descend(x, problem.couple_adjoint(y), gamma1), gamma1)
    growth = tree.safe_divide(_modulus(problem, geometry), geometry.balance * geometry.norm)
    shrink = jax.lax.rsqrt(1 + growth)
    gamma1, gamma2 = tree.multiply(shrink, gamma1), tree.divide(gamma2, shrink)
    extrapolated = stored(tree.apply(lambda x_next, x: x_next + shrink * (x_next - x), x_next, x))
    # Read back, so that x can be overwritten without a copy.
    x_next = tree.apply(lambda x, far: x + (far - x) / (1 + shrink), x, extrapolated)
    y_next = problem.dual_resolvent(problem.ascend(y, problem.couple(extrapolated), gamma2), gamma2)
    geometry = geometry._replace(balance=geometry.balance / shrink)
    inner = inner.replace(x=x_next, y=y_next, steps=Steps(gamma1, gamma2), geometry=geometry)
    return replace(state, inner=inner, age=state.age + 1)


def _modulus(problem: Any, geometry: Geometry) -> Scalar:
    """The modulus of f in the metric of the primal step."""
    return tree.stop_gradient(problem.f.strong_convexity() / tree.largest(geometry.columns))
