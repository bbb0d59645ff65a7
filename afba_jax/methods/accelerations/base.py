"""What every acceleration leaves to the method inside it."""

from afba_jax.base.tree import Vector
from afba_jax.methods.base import Method, S
from afba_jax.methods.metrics import Geometry, Metric
from afba_jax.problems import AbstractProblem


class Acceleration(Method[S]):
    """A method that takes the steps of `method`, from points or with constants of its choosing."""

    method: Method

    @property
    def chooses_steps(self) -> bool:
        return self.method.chooses_steps

    def measure(self, problem: AbstractProblem, x: Vector, y: Vector) -> Geometry:
        return self.method.measure(problem, x, y)

    def _description(self) -> tuple[str, Metric | None]:
        nest, metric = self.method._description()
        return f"{type(self).__name__}({nest})", metric
