"""Steps that adapt to a gradient whose Lipschitz constant is unknown."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.clock import at_doubling
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.accelerations.base import Acceleration
from afba_jax.methods.base import Condition, Iterate, Method, S
from afba_jax.methods.metrics.geometry import Geometry, local_smoothness
from afba_jax.problems import AbstractProblem, Probe


class Backtracking(Acceleration[S]):
    """`method`, with β_h estimated as it goes, at the cost of a second gradient a step.

    β_h starts from the Hessian at the start. A step along which the gradient changes faster than
    β_h allows is undone, and β_h is raised. It is lowered only at step numbers that are powers of
    two, so that ever longer runs go undisturbed.
    """

    method: Method[S]

    def start(self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry) -> S:
        return self.method.start(problem, x, y, geometry)

    def step(self, problem: AbstractProblem, state: S) -> S:
        moved = self.method.step(problem, state)
        too_far, secant = _overshoots(problem, state, moved.x)
        beta, guess = (
            state.geometry.smoothness,
            1
            / tree.largest(
                tree.combine(jnp.multiply, state.steps.primal, state.geometry.curvatures)
            ),
        )
        base, least = jnp.where(beta > 0, beta, guess), tuning.BACKTRACKING_MARGIN * beta
        raised = jnp.clip(tuning.BACKTRACKING_MARGIN * secant, least, tuning.MOST_RISE * base)
        raised = jnp.where(jnp.isfinite(secant), raised, tuning.OVERFLOW_RISE * base)
        return self._retuned_where(too_far, problem, state, raised, moved)

    def probe(self, problem: AbstractProblem, state: S) -> Probe:
        return problem.without_overflow(self.method.probe(problem, state), state.x)

    def review(self, problem: AbstractProblem, state: S, probe: Probe, clock: Count) -> S:
        too_far, secant = _overshoots(problem, state, probe.x)
        state = tree.where(too_far, state, self.method.review(problem, state, probe, clock))

        def lowered() -> S:
            local = local_smoothness(
                *tree.stop_gradient((problem, state.x, state.geometry.curvatures))
            )
            beta = state.geometry.smoothness
            estimate = jnp.maximum(jnp.maximum(local, secant), beta / tuning.MOST_FALL)
            return self._retuned_where(
                tuning.BACKTRACKING_MARGIN * estimate < beta, problem, state, estimate, state
            )

        return jax.lax.cond(at_doubling(clock), lowered, lambda: state)

    def refutes_monotonicity(self, state: S) -> Flag | bool:
        return self.method.refutes_monotonicity(state)

    def diverges(self, state: S) -> Flag | None:
        return self.method.diverges(state)

    def conditions(self, problem: AbstractProblem, state: S) -> list[Condition]:
        return self.method.conditions(problem, state)

    def _retuned_where(
        self, needed: Flag, problem: AbstractProblem, state: S, beta: Scalar, otherwise: S
    ) -> S:
        def retuned() -> S:
            geometry = state.geometry._replace(smoothness=beta)
            return tree.where(needed, self.start(problem, state.x, state.y, geometry), otherwise)

        return jax.lax.cond(eqxi.unvmap_any(needed), retuned, lambda: otherwise)


def _overshoots(problem: AbstractProblem, state: Iterate, x: Vector) -> tuple[Flag, Scalar]:
    """Whether the curvature from `state.x` to x exceeds β_h, rounding aside; and that curvature."""
    problem, origin, x = tree.stop_gradient((problem, state.x, x))
    gradient, beta = problem.cocoercive(origin), state.geometry.smoothness
    d_gradient, dx = tree.subtract((problem.cocoercive(x), x), (gradient, origin))
    D = state.geometry.curvatures
    inverse = jax.tree.map(lambda curvature: tree.safe_divide(1, curvature), D)
    distance, reach = tree.weighted_norm(dx, D), tree.weighted_norm(x, D)
    slope, change = (tree.weighted_norm(v, inverse) for v in (gradient, d_gradient))
    rounding = 16 * jnp.finfo(beta.dtype).eps * (beta * reach + slope)
    change = jnp.maximum(change - rounding, 0)
    # ‖Δ∇h‖² / ⟨Δ∇h, Δx⟩ is the cocoercivity that the convergence proofs use.
    secant = change * tree.safe_divide(
        change, jnp.abs(tree.dot(d_gradient, dx)) + rounding * distance
    )
    # A failure elsewhere, which makes x itself non-finite, is for the driver to report.
    return ~(secant <= beta) & jnp.isfinite(distance), secant
