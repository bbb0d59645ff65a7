"""Chambolle and Pock's accelerated steps for a strongly convex f, ahead of Halpern's."""

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.internal import extrapolated
from afba_jax.base.term import replace
from afba_jax.base.tree import Count, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.accelerations.halpern import Halpern, HalpernState, anchored
from afba_jax.methods.base import Repeat, State
from afba_jax.methods.metrics import Geometry
from afba_jax.problems import Probe, Problem, Steps


class AcceleratedHalpern(Halpern, init=False):
    """An opening of accelerated steps for f of modulus c and no h or l, and then `Halpern`.

        x⁺ = prox_{γ₁f}(x − γ₁L*y)
        ϑ = 1/√(1 + cγ₁),   γ₁⁺ = ϑγ₁,   γ₂⁺ = γ₂/ϑ
        y⁺ = prox_{γ₂⁺g*}(y + γ₂⁺L(x⁺ + ϑ(x⁺ − x)))

    The O(1/k²) rate of these steps wins early on. Restarts then turn sharp problems' rates
    linear, and lose little if c turns out to be tiny. The step number tells the phase.
    """

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> HalpernState:
        # γ₁ above 1/c gains nothing.
        floor = tree.safe_divide(_modulus(problem, geometry), geometry.norm)
        geometry = geometry._replace(balance=jnp.maximum(geometry.balance, floor))
        return super().start(problem, x, y, geometry)

    def run(
        self, problem: Problem, state: HalpernState, clock: Count, count: Count, repeat: Repeat
    ) -> HalpernState:
        # Two loops, one of them empty: a branch inside the loop would copy the state.
        early = jnp.clip(tuning.OPENING_STEPS - clock, 0, count)
        inner = repeat(lambda inner: _accelerated_step(problem, inner), state.inner, early)
        return super().run(problem, replace(state, inner=inner), clock, count - early, repeat)

    def review(
        self, problem: Problem, state: HalpernState, probe: Probe, clock: Count
    ) -> HalpernState:
        ready = anchored(state.inner, probe.residual_in(state.steps), state.adaptation)
        reviewed = super().review(problem, state, probe, clock)
        return tree.where(clock <= tuning.OPENING_STEPS, ready, reviewed)


def _accelerated_step(problem: Problem, state: State) -> State:
    x, y, (gamma1, gamma2), geometry = state.x, state.y, state.steps, state.geometry
    x_bar = problem.resolvent(problem.descend(x, problem.couple_adjoint(y), gamma1), gamma1)
    growth = tree.safe_divide(_modulus(problem, geometry), geometry.balance * geometry.norm)
    shrink = jax.lax.rsqrt(1 + growth)
    gamma1, gamma2 = tree.multiply(shrink, gamma1), tree.divide(gamma2, shrink)
    far, dx = extrapolated(x, x_bar, 1 + shrink)
    y = problem.dual_resolvent(problem.ascend(y, problem.couple(far), gamma2), gamma2)
    geometry = geometry._replace(balance=geometry.balance / shrink)
    return state.replace(x=tree.add(x, dx), y=y, steps=Steps(gamma1, gamma2), geometry=geometry)


def _modulus(problem: Problem, geometry: Geometry) -> Scalar:
    """The modulus of f in the metric of the primal step."""
    return tree.stop_gradient(problem.strong_convexity() / tree.largest(geometry.columns))
