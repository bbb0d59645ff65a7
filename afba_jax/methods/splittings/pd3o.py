"""PD3O and Davis-Yin splitting, which take the forward step after the first prox."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_scalar
from afba_jax.base.internal import stored
from afba_jax.base.tree import Count, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.base import OVERRIDE, Condition, State
from afba_jax.methods.metrics import Metric
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.methods.splittings import schedule
from afba_jax.methods.splittings.base import Anchorable
from afba_jax.methods.splittings.douglas_rachford import require_identity_coupling
from afba_jax.methods.splittings.step_condition import load_estimate
from afba_jax.problems import AbstractProblem, Steps


class Governing(NamedTuple):
    z: Vector
    adjoint_y: Vector


class PD3OState(State[Governing]):
    count: Count


class PD3O(Anchorable[PD3OState]):
    """Yan's primal-dual three-operator splitting.

        x = prox_{γ₁f}(z),        d = x − γ₁∇h(x)
        ȳ = prox_{γ₂g*}(y − γ₂∇l*(y) + γ₂L(d + x − z − γ₁L*y))
        z̄ = d − γ₁L*ȳ,           (z, y)⁺ = (z, y) + λ((z̄, ȳ) − (z, y))

    Without l it converges if γ₁γ₂‖L‖² ≤ 1 and 0 < λ < 2 − γ₁β_h/2.

    Example:
        >>> problem = afba.Problem(h=fn.SquaredL2(center=[0.0, 3.0]), g=fn.L1(), L=[[1.0, -1.0]])
        >>> afba.solve(problem, afba.PD3O()).x.round(4).tolist()
        [1.0, 2.0]
    """

    gamma1: Array | None
    gamma2: Array | None
    relaxation: schedule.Schedule
    check: bool = eqx.field(static=True)

    def __init__(
        self, gamma1: Any = None, gamma2: Any = None, relaxation: Any = 1.0, *, check: bool = True
    ):
        self.gamma1 = None if gamma1 is None else as_scalar(gamma1, "gamma1")
        self.gamma2 = None if gamma2 is None else as_scalar(gamma2, "gamma2")
        self.relaxation = schedule.as_schedule(relaxation, "relaxation")
        self.metric, self.check = Metric(), check

    def violations(self) -> dict[str, Any]:
        given = [step for step in (self.gamma1, self.gamma2) if step is not None]
        return {
            "Steps must be positive. Leave them out for automatic ones.": [s <= 0 for s in given]
        }

    @property
    def chooses_steps(self) -> bool:
        return self.gamma1 is None

    def nonexpansive(self) -> Self:
        constant = schedule.extremes(self.relaxation, float)[1]
        return self.replace(relaxation=as_scalar(constant, "relaxation"))

    def start(
        self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry
    ) -> PD3OState:
        if problem.coupling is None:
            raise TypeError("PD3O needs a problem with `g`. Use `afba.ForwardBackward()` instead.")
        steps = Steps(*(jnp.asarray(step, geometry.norm.dtype) for step in self._steps(geometry)))
        adjoint_y = problem.couple_adjoint(y)
        z = problem.descend(x, adjoint_y, steps.primal)
        return PD3OState(x, y, Governing(z, adjoint_y), steps, geometry, jnp.zeros((), jnp.int32))

    def step(self, problem: AbstractProblem, state: PD3OState) -> PD3OState:
        y, (z, adjoint_y), (gamma1, gamma2) = state.y, state.memory, state.steps
        x = problem.resolvent(z, gamma1)
        d = problem.descend(x, 0.0, gamma1)
        reflected = stored(
            tree.apply(lambda d, x, z, a: d + x - z - gamma1 * a, d, x, z, adjoint_y)
        )
        y_bar = problem.dual_resolvent(problem.ascend(y, problem.couple(reflected), gamma2), gamma2)
        adjoint_y_bar = problem.couple_adjoint(y_bar)
        landed = y_bar, Governing(tree.add_scaled(d, -gamma1, adjoint_y_bar), adjoint_y_bar)
        relaxation = schedule.value_at(self.relaxation, state.count, gamma1.dtype)
        y, memory = tree.apply(
            lambda z, z_bar: z + relaxation * (z_bar - z), (y, state.memory), landed
        )
        return state.replace(x=x, y=y, memory=memory, count=state.count + 1)

    def _steps(self, geometry: Geometry) -> tuple[Scalar, Scalar]:
        N, room = jnp.where(geometry.norm > 0, geometry.norm, 1), self._room(geometry.norm.dtype)
        gamma1, gamma2 = self.gamma1, self.gamma2
        if gamma1 is None:
            spare = (
                1
                if gamma2 is None
                else tuning.COUPLING_SHARE - gamma2 * geometry.dual_smoothness / room
            )
            coupled = (
                geometry.balance * N if gamma2 is None else gamma2 * N**2 / jnp.maximum(spare, 1e-3)
            )
            gamma1 = 1 / jnp.maximum(coupled, geometry.smoothness / (tuning.FORWARD_SHARE * room))
        if gamma2 is None:
            gamma2 = tuning.COUPLING_SHARE / (gamma1 * N**2 + geometry.dual_smoothness / room)
        return gamma1, gamma2

    def _room(self, dtype: Any) -> Scalar:
        """The largest γ₁β_h that the relaxation allows."""
        return 2 * jnp.maximum(2 - schedule.extremes(self.relaxation, dtype)[1], 1e-3)

    def conditions(self, problem: AbstractProblem, state: PD3OState) -> list[Condition]:
        if not self.check:
            return []
        gamma1 = state.steps.primal
        t, p, q = load = load_estimate(problem, state.x, state.steps)
        least, greatest = schedule.extremes(self.relaxation, gamma1.dtype)
        room = self._room(gamma1.dtype)
        holds = (least > 0) & (greatest < 2) & (p < room) & (t + q / room <= 1 + 1e-6)
        factor = tree.safe_divide(room, p, jnp.inf)
        if self.gamma2 is not None:
            factor = jnp.minimum(factor, tree.safe_divide(1 - q / room, t, jnp.inf))
        numbers = load._asdict() | {
            "relaxation": greatest,
            "gamma": gamma1,
            "largest": factor * gamma1,
        }
        message = (
            f"{type(self).__name__} converges if 0 < λ < 2 − p/2 and t + q/(4 − 2λ) ≤ 1. Here "
            "`relaxation` λ = {relaxation:.4g}, p = γ₁β_h = {p:.4g}, t = γ₁γ₂‖L‖² = {t:.4g} and "
            "q = γ₂β_l = {q:.4g}. The primal step `gamma` is {gamma:.4g} and its largest valid "
            "value is {largest:.4g}. " + OVERRIDE
        )
        return [Condition(holds, numbers, message)]


class DavisYin(PD3O):
    """x = J_{γD}z, z⁺ = z + λ(J_{γE}(2x − z − γFx) − x): `PD3O` with L = I and γ₂ = 1/γ₁.

    It converges if 0 < λ < 2 − γ/(2η), for an η-cocoercive F.

    Example:
        >>> problem = afba.Problem(f=fn.Box(0.0, 1.5), g=fn.L1(), h=fn.SquaredL2(center=[3.0]))
        >>> afba.solve(problem, afba.DavisYin()).x.round(4).tolist()
        [1.5]
    """

    def __init__(self, gamma: Any = None, relaxation: Any = 1.0, *, check: bool = True):
        super().__init__(gamma, None, relaxation, check=check)

    def start(
        self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry
    ) -> PD3OState:
        require_identity_coupling(problem, self)
        return super().start(problem, x, y, geometry)

    def _steps(self, geometry: Geometry) -> tuple[Scalar, Scalar]:
        gamma, _ = super()._steps(geometry)
        return gamma, 1 / gamma
