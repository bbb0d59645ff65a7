"""The interface between a method and the driver."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Protocol, Self, TypeAlias, TypeVar

import equinox as eqx

from afba_jax.base.term import Term, replace
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods.metrics import Geometry, Metric
from afba_jax.problems import AbstractProblem, Probe, Steps

Memory = TypeVar("Memory")
S = TypeVar("S", bound="Iterate")

Repeat: TypeAlias = Callable[[Callable[[S], S], S, Count], S]
"""`repeat(step, state, count)` applies `step` in the kind of loop that the adjoint needs."""

OVERRIDE = "Set it to `None` for an automatic step, or pass `check=False` to run anyway."


class Iterate(Protocol):
    """What the driver reads of any method's state."""

    @property
    def x(self) -> Vector: ...
    @property
    def y(self) -> Vector: ...
    @property
    def steps(self) -> Steps: ...
    @property
    def geometry(self) -> Geometry: ...


class State(eqx.Module, Generic[Memory]):
    """An iterate with its step sizes and what they were derived from."""

    x: Vector
    y: Vector
    memory: Memory
    """A named tuple of any further vectors that are averaged along with x and y."""
    steps: Steps
    geometry: Geometry

    def replace(self, **fields: Any) -> Self:
        return replace(self, **fields)


class Condition(eqx.Module):
    """A convergence condition on the user's parameters, with the error to raise if it fails."""

    holds: Flag
    numbers: dict[str, Scalar]
    message: str = eqx.field(static=True)
    """A format string over `numbers`."""


class Method(Term, Generic[S]):
    """An iteration that `solve` can drive, with a state of type S.

    `solve` also takes any other module with pure `init(problem, x0, y0)` and
    `step(problem, state)` whose state has `.x` and `.y`.
    """

    longest_run: ClassVar[int] = 64
    """The most steps between two stopping tests: a power of two, and fewer if they are dear."""

    def posed(self, problem: AbstractProblem) -> AbstractProblem:
        """`problem` in the form that this method and its stopping test work on."""
        return problem

    def prepared_for(self, problem: AbstractProblem, x: Vector, y: Vector) -> Self:
        """This method with any factorisation, for vectors like x and y. No state holds it."""
        return self

    def init(self, problem: AbstractProblem, x0: Vector, y0: Vector = None) -> S:
        """The state at (x0, y0)."""
        x0, y0 = problem.as_point(x0, y0)
        return self.start(problem, x0, y0, self.measure(problem, x0, y0))

    def measure(self, problem: AbstractProblem, x: Vector, y: Vector) -> Geometry:
        """The constants of the problem from which `start` derives its steps."""
        return Metric().measure(problem, x, y)

    @abc.abstractmethod
    def start(self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry) -> S:
        """The state at (x, y) for these constants, with no memory of earlier steps."""

    def start_like(
        self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry, other: S
    ) -> S:
        """`start`, with any norms that `other` holds of a problem with the same operators."""
        return self.start(problem, x, y, geometry)

    @abc.abstractmethod
    def step(self, problem: AbstractProblem, state: S) -> S:
        """One iteration."""

    def run(
        self, problem: AbstractProblem, state: S, clock: Count, count: Count, repeat: Repeat[S]
    ) -> S:
        """`count` iterations, after `clock` earlier ones."""
        return repeat(lambda state: self.step(problem, state), state, count)

    def probe(self, problem: AbstractProblem, state: S) -> Probe:
        """The solution that `state` stands for, as the stopping rule sees it."""
        return problem.probe(state.x, state.y, state.steps)

    def steps_of(self, state: S) -> Steps:
        """The steps of the proxes behind `probe`."""
        return state.steps

    def review(self, problem: AbstractProblem, state: S, probe: Probe, clock: Count) -> S:
        """Restart or retune after a stopping test, which comes every few steps."""
        return state

    def refutes_monotonicity(self, state: S) -> Flag | bool:
        """Whether its steps have met two points between which M is not monotone."""
        return False

    def diverges(self, state: S) -> Flag | None:
        """Whether its steps grow or go round in circles; `None` if it does not watch for that."""
        return None

    def conditions(self, problem: AbstractProblem, state: S) -> list[Condition]:
        """The conditions that the user's parameters must meet."""
        return []

    @property
    def chooses_steps(self) -> bool:
        """Whether the steps follow the geometry, rather than being fixed by the user."""
        return True

    def _description(self) -> tuple[str, Metric | None]:
        """Its accelerations around its splitting, and its metric if it has one."""
        return type(self).__name__, None


def name_of(method: Method) -> str:
    """What a solution is labelled with. `resume=` keeps a state only under the same name."""
    nest, metric = method._description()
    return nest if metric is None else f"{nest}, {metric.name} metric"
