"""A user's own method, which has only `init` and `step`."""

from typing import Any

import equinox as eqx

from afba_jax.base.term import replace
from afba_jax.base.tree import Vector
from afba_jax.methods.base import Method
from afba_jax.methods.metrics import Geometry
from afba_jax.problems import AbstractProblem, Steps


class ForeignState(eqx.Module):
    inner: Any
    geometry: Geometry

    @property
    def x(self) -> Vector:
        return self.inner.x

    @property
    def y(self) -> Vector:
        return getattr(self.inner, "y", None)

    @property
    def steps(self) -> Steps:
        return self.geometry.steps()


class Foreign(Method[ForeignState]):
    """`own`, with the steps that the stopping rule needs for its probe."""

    own: Any

    @property
    def chooses_steps(self) -> bool:
        return False

    def start(
        self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry
    ) -> ForeignState:
        return ForeignState(self.own.init(problem, x, y), geometry)

    def step(self, problem: AbstractProblem, state: ForeignState) -> ForeignState:
        return replace(state, inner=self.own.step(problem, state.inner))

    def _description(self) -> tuple[str, None]:
        return type(self.own).__name__, None
