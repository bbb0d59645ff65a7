"""Restarted Halpern iteration, which accelerates any nonexpansive primal-dual step."""

import abc
from typing import Any

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.fusion import stored
from afba_jax.base.term import replace
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.methods.balance import rebalanced
from afba_jax.methods.base import Condition, Count, Method, State, Wrapper
from afba_jax.methods.geometry import Geometry
from afba_jax.problems import AbstractProblem, Probe, Steps

# Restart once the residual is this fraction of the anchor's, or the next fraction and rising,
# or once the anchor has lasted the last fraction of all steps (after Lu, Peng and Yang).
_SUFFICIENT, _NECESSARY, _PATIENCE = 0.2, 0.5, 0.2


class Anchorable(Method):
    """A method whose step can be made a fixed nonexpansive map of (x, y, memory)."""

    def nonexpansive(self) -> "Anchorable":
        """The same method with the longest constant step that is still nonexpansive."""
        return self

    @abc.abstractmethod
    def start(self, problem: Any, x: Vector, y: Vector, geometry: Geometry) -> State: ...

    def restart(self, problem: Any, state: Any, probe: Probe, anchor: Vector) -> State:
        """The state at the probe, rebalanced by how far x and y have moved since `anchor`."""
        geometry = rebalanced(problem, state.geometry, probe, anchor)
        return self.start(problem, probe.x, probe.y, geometry)


class HalpernState(Wrapper):
    anchor: Vector
    age: Count
    """Steps since the anchor was set."""
    anchor_residual: Scalar
    last_residual: Scalar


class Halpern(Method):
    """z⁺ = (k+1)/(k+2) · Tz + z₀/(k+2), for the step T of `method` at its longest constant α.

    The anchor z₀ moves to the prox output when the residual has fallen enough, and the ratio of
    automatic steps is rebalanced then. `solve` does this through `review`.

    Example:
        >>> problem = afba.Problem(f=fn.L1(), g=fn.Point([2.0]), L=[[1.0, 2.0]])
        >>> afba.solve(problem, afba.Halpern(afba.DroriSabachTeboulle())).x.round(4).tolist()
        [0.0, 1.0]
    """

    method: Anchorable

    def __init__(self, method: Anchorable):
        if not isinstance(method, Anchorable):
            raise TypeError(
                f"`method` must be of the primal-dual family, but got {type(method).__name__}. "
                "Pass `afba.AFBA(...)` or one of its named cases."
            )
        self.method = method.nonexpansive()

    @property
    def chooses_steps(self) -> bool:
        return self.method.chooses_steps

    def measure(self, problem: AbstractProblem, x: Vector, y: Vector) -> Geometry:
        return self.method.measure(problem, x, y)

    def start(self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry) -> Any:
        inner = self.method.start(problem, x, y, geometry)
        return anchored(inner, jnp.full_like(geometry.norm, jnp.inf))

    def step(self, problem: AbstractProblem, state: HalpernState) -> HalpernState:
        moved = self.method.step(problem, state.inner)
        pull = 1 / (state.age + 2).astype(state.anchor_residual.dtype)
        x, y, memory = tree.apply(lambda z, z0: z + pull * (z0 - z), _point(moved), state.anchor)
        return replace(state, inner=moved.replace(x=x, y=y, memory=memory), age=state.age + 1)

    def probe(self, problem: AbstractProblem, state: HalpernState) -> Probe:
        return self.method.probe(problem, state.inner)

    def review(self, problem: Any, state: HalpernState, probe: Probe, clock: Count) -> HalpernState:
        residual = residual_norm(probe, state.steps)
        inner = self.method.restart(problem, state.inner, probe, state.anchor)
        restarted = anchored(inner, residual_norm(probe, inner.steps))
        due = stored(_restart_is_due(state, residual, clock))
        return tree.where(due, restarted, replace(state, last_residual=residual))

    def conditions(self, problem: AbstractProblem, state: HalpernState) -> list[Condition]:
        return self.method.conditions(problem, state.inner)


def anchored(inner: State, residual: Scalar) -> HalpernState:
    return HalpernState(inner, _point(inner), jnp.zeros((), jnp.int32), residual, residual)


def residual_norm(probe: Probe, steps: Steps) -> Scalar:
    """Both residuals in the metric of the steps, where neither outweighs the other by its units."""
    residuals = tree.stop_gradient((probe.dual_residual, probe.primal_residual))
    return tree.weighted_norm(residuals, tree.stop_gradient(tuple(steps)))


def _restart_is_due(state: HalpernState, residual: Scalar, clock: Count) -> Flag:
    sufficient = residual <= _SUFFICIENT * state.anchor_residual
    stalled = (residual <= _NECESSARY * state.anchor_residual) & (residual > state.last_residual)
    return sufficient | stalled | (state.age >= _PATIENCE * clock)


def _point(state: State) -> Vector:
    return state.x, state.y, state.memory
