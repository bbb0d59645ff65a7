"""The interface between a method and the driver."""

import abc
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import equinox as eqx
from jaxtyping import Array, Int

from afba_jax.base.term import Term, replace
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.methods.geometry import Geometry, measure
from afba_jax.problems import Probe, Steps

Count: TypeAlias = Int[Array, ""]
Repeat: TypeAlias = Callable[[Callable[[Any], Any], Any, Count], Any]
"""`repeat(step, state, count)` applies `step` in the kind of loop that the adjoint needs."""


class State(eqx.Module):
    """An iterate with its step sizes and what they were derived from."""

    x: Vector
    y: Vector
    memory: Vector
    """Any further vectors that are averaged along with x and y, such as a stored product."""
    steps: Steps
    geometry: Geometry

    def replace(self, **fields: Any) -> Self:
        return replace(self, **fields)


class Wrapper(eqx.Module):
    """The state of a method that wraps another."""

    inner: Any

    @property
    def x(self) -> Vector:
        return self.inner.x

    @property
    def y(self) -> Vector:
        return getattr(self.inner, "y", None)

    @property
    def steps(self) -> Steps:
        return self.inner.steps

    @property
    def geometry(self) -> Geometry:
        return self.inner.geometry


OVERRIDE = "Set it to `None` for an automatic step, or pass `check=False` to run anyway."


class Condition(eqx.Module):
    """A convergence condition on the user's parameters, with the error to raise if it fails."""

    holds: Flag
    numbers: dict[str, Scalar]
    message: str = eqx.field(static=True)
    """A format string over `numbers`."""


class Method(Term):
    """An iteration that `solve` can drive.

    `solve` also takes any other module with pure `init(problem, x0, y0)` and
    `step(problem, state)` whose state has `.x` and `.y`.
    """

    def init(self, problem: Any, x0: Vector, y0: Vector = None) -> Any:
        """The state at (x0, y0)."""
        x0, y0 = problem.as_point(x0, y0)
        return self.start(problem, x0, y0, self.measure(problem, x0, y0))

    def measure(self, problem: Any, x: Vector, y: Vector) -> Geometry:
        """The constants of the problem from which `start` derives its steps."""
        return measure(problem, x, y)

    @abc.abstractmethod
    def start(self, problem: Any, x: Vector, y: Vector, geometry: Geometry) -> Any:
        """The state at (x, y) for these constants, with no memory of earlier steps."""

    @abc.abstractmethod
    def step(self, problem: Any, state: Any) -> Any:
        """One iteration."""

    def run(self, problem: Any, state: Any, clock: Count, count: Count, repeat: Repeat) -> Any:
        """`count` iterations, after `clock` earlier ones."""
        return repeat(lambda state: self.step(problem, state), state, count)

    def probe(self, problem: Any, state: Any) -> Probe:
        """The solution that `state` stands for, as the stopping rule sees it."""
        return problem.probe(state.x, state.y, state.steps)

    def review(self, problem: Any, state: Any, probe: Probe, clock: Count) -> Any:
        """Restart or retune after a stopping test, which comes every 8 to 64 steps."""
        return state

    def conditions(self, problem: Any, state: Any) -> list[Condition]:
        """The conditions that the user's parameters must meet."""
        return []

    @property
    def name(self) -> str:
        """What a solution is labelled with. `resume=` keeps a state only under the same name."""
        inner = getattr(self, "method", None)
        within = "" if inner is None else f"({getattr(inner, 'name', type(inner).__name__)})"
        return type(self).__name__ + within

    @property
    def chooses_steps(self) -> bool:
        """Whether the steps follow the geometry, rather than being fixed by the user."""
        return True
