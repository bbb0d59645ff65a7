"""What an acceleration may ask of a splitting."""

from typing import Self, TypeVar

from afba_jax.base.tree import Vector
from afba_jax.methods.base import Method, State
from afba_jax.methods.metrics import Geometry, Metric
from afba_jax.problems import AbstractProblem, Probe

P = TypeVar("P", bound=State)


class Splitting(Method[P]):
    """One step of a published iteration, whose automatic step sizes follow its `metric`."""

    metric: Metric
    """The scalar one, unless the splitting says that it takes others."""

    def measure(self, problem: AbstractProblem, x: Vector, y: Vector) -> Geometry:
        return self.metric.measure(problem, x, y)

    def _description(self) -> tuple[str, Metric]:
        return type(self).__name__, self.metric


class Anchorable(Splitting[P]):
    """A splitting whose step can be made a fixed nonexpansive map of (x, y, memory)."""

    def nonexpansive(self) -> Self:
        """The same splitting with the longest constant step that is still nonexpansive."""
        return self

    def restart(
        self, problem: AbstractProblem, state: P, probe: Probe, anchor: Vector, geometry: Geometry
    ) -> P:
        """The state at the probe in a new geometry, after the way from `anchor` to `state`."""
        return self.start(problem, probe.x, probe.y, geometry)
