"""The forward-backward step of a problem without g, in a diagonal metric."""

from afba_jax.base import tree
from afba_jax.base.tree import Scale, Vector
from afba_jax.methods.base import State
from afba_jax.methods.metrics import Geometry
from afba_jax.methods.splittings.base import Splitting
from afba_jax.problems import AbstractProblem


class ProximalGradient(Splitting[State[None]]):
    """x⁺ = prox_{Γf}(x − Γ∇h(x)), with Γ⁻¹ ⪰ ∇²h. It is `AFBA` without L, at α = 1."""

    def start(
        self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry
    ) -> State[None]:
        return State(x, y, None, geometry.steps(), geometry)

    def step(self, problem: AbstractProblem, state: State[None]) -> State[None]:
        x, gamma = state.x, state.steps.primal
        return state.replace(x=self.landing(problem, x, problem.forward(x), gamma))

    def landing(self, problem: AbstractProblem, x: Vector, slope: Vector, gamma: Scale) -> Vector:
        """The step for a caller that has the gradient, and may choose another Γ from it."""
        return problem.resolvent(tree.subtract(x, tree.multiply(gamma, slope)), gamma)
