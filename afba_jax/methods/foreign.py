"""A user's own method, which has only `init` and `step`."""

from typing import Any

from afba_jax.base.term import replace
from afba_jax.base.tree import Vector
from afba_jax.methods.base import Method, Wrapper
from afba_jax.methods.geometry import Geometry
from afba_jax.problems import Steps


class ForeignState(Wrapper):
    measured: Geometry

    @property
    def steps(self) -> Steps:
        return self.measured.steps()

    @property
    def geometry(self) -> Geometry:
        return self.measured


class Foreign(Method):
    """`method`, with the steps that the stopping rule needs for its probe."""

    method: Any

    @property
    def chooses_steps(self) -> bool:
        return False

    def start(self, problem: Any, x: Vector, y: Vector, geometry: Geometry) -> ForeignState:
        return ForeignState(self.method.init(problem, x, y), geometry)

    def step(self, problem: Any, state: ForeignState) -> ForeignState:
        return replace(state, inner=self.method.step(problem, state.inner))
