"""Restarted Halpern iteration, which accelerates any nonexpansive primal-dual step."""

import equinox as eqx
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.internal import chosen
from afba_jax.base.term import replace
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.accelerations.base import Acceleration
from afba_jax.methods.base import Condition, State
from afba_jax.methods.metrics import Geometry
from afba_jax.methods.metrics.base import Adaptation, Leg
from afba_jax.methods.splittings.base import Anchorable
from afba_jax.problems import AbstractProblem, Probe, Steps


class HalpernState(eqx.Module):
    inner: State
    anchor: Vector
    """(x, y, memory) at the last restart."""
    age: Count
    """Steps since then."""
    anchor_residual: Scalar
    last_residual: Scalar
    adaptation: Adaptation

    @property
    def x(self) -> Vector:
        return self.inner.x

    @property
    def y(self) -> Vector:
        return self.inner.y

    @property
    def steps(self) -> Steps:
        return self.inner.steps

    @property
    def geometry(self) -> Geometry:
        return self.adaptation.reference(self.inner.geometry)


class Halpern(Acceleration[HalpernState]):
    """z⁺ = (k+1)/(k+2) · Tz + z₀/(k+2), for the step T of `method` at its longest constant α.

    The anchor z₀ moves to the prox output when the residual has fallen enough or the metric asks,
    and the ratio of automatic steps is rebalanced then. `solve` does this through `review`.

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

    def start(
        self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry
    ) -> HalpernState:
        inner = self.method.start(problem, x, y, geometry)
        adaptation = self.method.metric.adaptation(geometry)
        return anchored(inner, jnp.full_like(geometry.norm, jnp.inf), adaptation)

    def step(self, problem: AbstractProblem, state: HalpernState) -> HalpernState:
        moved = self.method.step(problem, state.inner)
        pull = 1 / (state.age + 2).astype(state.anchor_residual.dtype)
        x, y, memory = tree.apply(lambda z, z0: z + pull * (z0 - z), _point(moved), state.anchor)
        return replace(state, inner=moved.replace(x=x, y=y, memory=memory), age=state.age + 1)

    def probe(self, problem: AbstractProblem, state: HalpernState) -> Probe:
        return self.method.probe(problem, state.inner)

    def review(
        self, problem: AbstractProblem, state: HalpernState, probe: Probe, clock: Count
    ) -> HalpernState:
        metric, leg = self.method.metric, Leg(state.anchor[:2], probe, state.age, clock)
        retuned = metric.retune(problem, state.inner.geometry, state.adaptation, leg)
        geometry = metric.rebalance(problem, retuned.geometry, leg)
        inner = self.method.restart(problem, state.inner, probe, state.anchor, geometry)
        restarted = anchored(inner, probe.residual_in(inner.steps), retuned.adaptation)

        residual = probe.residual_in(state.steps)
        kept = replace(state, last_residual=residual, adaptation=retuned.adaptation)
        return chosen(retuned.wants_restart | _is_due(state, residual, clock), restarted, kept)

    def conditions(self, problem: AbstractProblem, state: HalpernState) -> list[Condition]:
        return self.method.conditions(problem, state.inner)


def anchored(inner: State, residual: Scalar, adaptation: Adaptation) -> HalpernState:
    age = jnp.zeros((), jnp.int32)
    return HalpernState(inner, _point(inner), age, residual, residual, adaptation)


def _is_due(state: HalpernState, residual: Scalar, clock: Count) -> Flag:
    sufficient = residual <= tuning.SUFFICIENT_DECAY * state.anchor_residual
    necessary = residual <= tuning.NECESSARY_DECAY * state.anchor_residual
    is_old = state.age >= tuning.PATIENCE * clock
    return sufficient | (necessary & (residual > state.last_residual)) | is_old


def _point(state: State) -> Vector:
    return state.x, state.y, state.memory
