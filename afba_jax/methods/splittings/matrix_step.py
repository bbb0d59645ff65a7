"""The θ = 2 step in a metric that holds the Hessian of h."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.base import Repeat, State
from afba_jax.methods.metrics import Geometry
from afba_jax.methods.metrics.base import Leg
from afba_jax.methods.metrics.matrix import Basis, MatrixMetric
from afba_jax.methods.splittings.base import Splitting
from afba_jax.problems import Probe, Problem, Steps
from afba_jax.problems.base import resolved


class Transformed(NamedTuple):
    coordinates: Vector
    """Those of the iterate, in the metric's basis."""


class MatrixState(State[Transformed]):
    """`x` is the extrapolated point, and `steps` the penalties."""

    u: Vector
    """The dual variable of f."""
    next_steps: Steps
    """New penalties wait for the dual half of an iteration to finish with the old."""
    alpha: Scalar
    anchor: Vector
    """(x, y, u) when the penalties last changed."""
    age: Count
    is_first: Flag


class MatrixStep(Splitting[MatrixState]):
    """The θ = 2 step for a quadratic h and a matrix Γ₁, with f moved into the dual.

        x̄ = x − Γ₁(∇h(x) + u + L*y),       Γ₁⁻¹ ⪰ ∇²h + ρ₀I + Σ ρᵢLᵢ*Lᵢ
        ū = prox_{ρ₀f*}(u + ρ₀(2x̄ − x))
        ȳᵢ = prox_{ρᵢgᵢ*}(yᵢ + ρᵢLᵢ(2x̄ − x))
        z⁺ = z + α(z̄ − z)

    Where Γ₁⁻¹ equals its bound, this is ADMM. A step starts at the second line, so that a probe
    needs no linear solve.
    """

    metric: MatrixMetric

    def prepared_for(self, problem: Problem, x: Vector, y: Vector) -> Self:
        return self.replace(metric=self.metric.prepared_for(problem, x, y))

    def steps_of(self, state: MatrixState) -> Steps:
        return self.metric.steps(state.steps)

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> MatrixState:
        steps = self.metric.first_penalties(geometry)
        # This u is exact at a solution, so a warm start loses nothing.
        u = problem.probe(x, y, geometry.steps()).stationarity[0]
        memory = Transformed(self.metric.coordinates(problem, x, steps))
        alpha, age = (
            jnp.full_like(geometry.norm, self.metric.first_relaxation),
            jnp.zeros((), jnp.int32),
        )
        return MatrixState(
            x, y, memory, steps, geometry, u, steps, alpha, (x, y, u), age, jnp.asarray(True)
        )

    def step(self, problem: Problem, state: MatrixState) -> MatrixState:
        return self._step(problem, self.metric.basis(problem, state.x, state.next_steps), state)

    def run(
        self, problem: Problem, state: MatrixState, clock: Count, count: Count, repeat: Repeat
    ) -> MatrixState:
        def stepped(state: MatrixState) -> MatrixState:
            basis = self.metric.basis(problem, state.x, state.next_steps)
            return repeat(lambda state: self._step(problem, basis, state), state, count)

        if self.metric.has_dear_basis:
            return jax.lax.cond(count > 0, stepped, lambda state: state, state)
        return stepped(state)

    def probe(self, problem: Problem, state: MatrixState) -> Probe:
        return problem.probe_at(*_proxes(problem, state, self.steps_of(state)))

    def review(
        self, problem: Problem, state: MatrixState, probe: Probe, clock: Count
    ) -> MatrixState:
        problem, seen, probe = tree.stop_gradient((problem, state, probe))
        leg = Leg(seen.anchor[:2], probe, seen.age, clock)
        steps, geometry = self.metric.next_penalties(
            problem, seen.steps, seen.geometry, leg, seen.anchor[2]
        )
        fresh = state.replace(
            next_steps=steps,
            geometry=geometry,
            alpha=jnp.where(clock >= tuning.EARLY_STEPS, tuning.LATE_RELAXATION, state.alpha),
            anchor=(probe.x, probe.y, probe.stationarity[0]),
            age=jnp.zeros_like(state.age),
        )
        return tree.where(state.age >= tuning.PATIENCE * clock, fresh, state)

    def _step(self, problem: Problem, basis: Basis, state: MatrixState) -> MatrixState:
        # The first move can be huge. Overshooting it would set off an oscillation.
        one = jnp.ones_like(state.alpha)
        alpha, theta = tree.where(state.is_first, (one, one), (state.alpha, 2))
        _, y_bar, u_bar, _ = _proxes(problem, state, self.steps_of(state))
        x, duals = state.memory.coordinates, (state.u, state.y)
        u, y = tree.add_scaled(duals, alpha, tree.subtract((u_bar, y_bar), duals))
        force = tree.add(u, problem.couple_adjoint(y))
        far = tree.add_scaled(x, theta, basis.move(x, force, state.geometry))
        return state.replace(
            x=basis.point(far),
            y=y,
            u=u,
            memory=Transformed(tree.add_scaled(x, alpha / theta, tree.subtract(far, x))),
            steps=state.next_steps,
            age=state.age + 1,
            is_first=jnp.zeros_like(state.is_first),
        )


def _proxes(problem: Problem, state: MatrixState, steps: Steps) -> tuple[Vector, ...]:
    """x and ȳ, with ū ∈ ∂f(x) and v ∈ ∂g*(ȳ)."""
    primal_input = tree.add_scaled(state.x, steps.primal, state.u)
    dual_input = problem.ascend(state.y, problem.couple(state.x), steps.dual)
    warm = problem.near(state.x)
    x, u = resolved(warm.resolvent, primal_input, steps.primal)
    y, v = resolved(warm.dual_resolvent, dual_input, steps.dual)
    return x, y, u, v
