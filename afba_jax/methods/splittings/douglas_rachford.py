"""Douglas-Rachford splitting with a forward term."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_scalar
from afba_jax.base.tree import Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.base import OVERRIDE, Condition
from afba_jax.methods.metrics import Metric
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.methods.splittings import schedule
from afba_jax.methods.splittings.afba import AFBA, AFBAState, Products
from afba_jax.methods.splittings.base import Anchorable
from afba_jax.methods.splittings.step_condition import load_estimate
from afba_jax.operators import Identity
from afba_jax.problems import AbstractProblem, Steps


class DouglasRachfordState(AFBAState):
    @property
    def s(self) -> Vector:
        """The governing sequence, x − γy."""
        return tree.add_scaled(self.x, -self.steps.primal, self.y)


class DouglasRachford(Anchorable[DouglasRachfordState]):
    """Douglas-Rachford with a forward term, for 0 ∈ Dx + Ex + Fx or f + g + h.

        x̄ = J_{γD}(s − γFx)
        r = J_{γE}(θx̄ + (2 − θ)x − s)
        s⁺ = s + ρ(r − x̄),        x⁺ = x + ρ(x̄ − x)

    This is `AFBA` with L = I, μ = 0, γ₁ = 1/γ₂ = γ and α = ρ, in the variable s = x − γy.

    Args:
        theta: θ in [0, 2]. By default 2, the classical method, without F, and 1.5 with it.
        gamma: γ. Automatic by default.
        relaxation: ρ, or a function of the step number. By default 1, or less if θ needs it.
        check: Set to `False` to run parameters that break the convergence condition.

    Example:
        >>> problem = afba.Problem(f=fn.L1(), g=fn.Box([1.0, -1.0], [2.0, 1.0]))
        >>> afba.solve(problem, afba.DouglasRachford()).x.round(4).tolist()
        [1.0, 0.0]
    """

    theta: Array | None
    gamma: Array | None
    relaxation: schedule.Schedule | None
    check: bool = eqx.field(static=True)
    reflected: bool = eqx.field(static=True)

    def __init__(
        self, theta: Any = None, gamma: Any = None, relaxation: Any = None, *, check: bool = True
    ):
        self.theta = None if theta is None else as_scalar(theta, "theta")
        self.gamma = None if gamma is None else as_scalar(gamma, "gamma")
        self.relaxation = (
            None if relaxation is None else schedule.as_schedule(relaxation, "relaxation")
        )
        self.metric, self.check, self.reflected = Metric(), check, False

    def violations(self) -> dict[str, Any]:
        return {
            "`theta` must lie in [0, 2].": self.theta is not None and abs(self.theta - 1) > 1,
            "`gamma` must be positive.": self.gamma is not None and self.gamma <= 0,
        }

    @property
    def chooses_steps(self) -> bool:
        return self.gamma is None

    def nonexpansive(self) -> Self:
        return self.replace(relaxation=None, reflected=True)

    def start(
        self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry
    ) -> DouglasRachfordState:
        require_identity_coupling(problem, self)
        dtype = geometry.norm.dtype
        theta, rho = self._parameters(problem, dtype)
        longest = schedule.extremes(rho, dtype)[1]
        gamma = self.gamma
        if gamma is None:
            limit = tree.safe_divide(
                tuning.SMOOTH_SHARE * _largest_load(theta, longest), geometry.smoothness, jnp.inf
            )
            gamma = jnp.minimum(1 / geometry.balance, jnp.where(limit > 0, limit, jnp.inf))
        gamma = jnp.asarray(gamma, dtype)
        count = jnp.zeros((), jnp.int32)
        return DouglasRachfordState(
            x, y, Products(Lx=x), Steps(gamma, 1 / gamma), geometry, longest, count
        )

    def step(self, problem: AbstractProblem, state: DouglasRachfordState) -> AFBAState:
        theta, rho = self._parameters(problem, state.alpha.dtype)
        state = state.replace(alpha=schedule.value_at(rho, state.count, state.alpha.dtype))
        return AFBA(theta, 0, alpha=1.0).step(problem, state)

    def conditions(self, problem: AbstractProblem, state: DouglasRachfordState) -> list[Condition]:
        if not self.check:
            return []
        theta, rho = self._parameters(problem, state.alpha.dtype)
        least, greatest = schedule.extremes(rho, state.alpha.dtype)
        gamma, p = state.steps.primal, load_estimate(problem, state.x, state.steps).p
        limit = _largest_load(theta, greatest)
        holds = (least > 0) & (greatest < 2) & (p <= limit + 1e-6 * (p == 0))
        largest = jnp.maximum(limit, 0) * tree.safe_divide(gamma, p)
        numbers = {"theta": theta, "rho": greatest, "gamma": gamma, "p": p, "limit": limit}
        message = (
            "DouglasRachford converges if 0 < ρ < 2 and γ/η ≤ 2(2 − ρ − max(0, ρ(1−θ)(2−θ) + "
            "(θ + ρ(1−θ))²/(2 − ρ))). Here `theta` θ = {theta:.4g} and `relaxation` ρ = {rho:.4g} "
            "make the right side {limit:.4g}, while `gamma` γ = {gamma:.4g} makes γ/η = {p:.4g}. "
            "The largest valid `gamma` is {largest:.4g} (if 0, change θ or lower ρ). " + OVERRIDE
        )
        return [Condition(holds, numbers | {"largest": largest}, message)]

    def _parameters(self, problem: AbstractProblem, dtype: Any) -> tuple[Scalar, schedule.Schedule]:
        """θ and ρ, with their defaults filled in."""
        theta = (2.0 if problem.is_smooth_free else 1.5) if self.theta is None else self.theta
        theta = jnp.asarray(theta, dtype)
        if self.relaxation is not None:
            return theta, self.relaxation
        longest = 2 - tree.safe_sqrt(2 - theta)  # the limit of ρ without F
        if self.reflected and problem.is_smooth_free:
            return theta, tuning.REFLECTION_SHARE * longest
        return theta, jnp.minimum(1, tuning.RELAXATION_SHARE * longest)


def _largest_load(theta: Scalar, rho: Scalar) -> Scalar:
    """The largest γ/η that the constant-step condition allows at μ = 0 and t = 1."""
    coupled = rho * (1 - theta) * (2 - theta) + (theta + rho * (1 - theta)) ** 2 / (2 - rho)
    return 2 * (2 - rho - jnp.maximum(coupled, 0))


def require_identity_coupling(problem: AbstractProblem, method: object) -> None:
    if not isinstance(problem.coupling, Identity) or getattr(problem, "l", None) is not None:
        raise TypeError(
            f"{type(method).__name__} solves a `ThreeOperatorInclusion`, or a `Problem` with `g` "
            "but neither `L` nor `l`. Use `afba.AFBA()` or `afba.PD3O()` for this problem."
        )
