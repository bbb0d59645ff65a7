"""ADMM for three blocks."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_scalar
from afba_jax.base.linalg.spectrum import eigenvalue_bound, eigenvalue_estimate
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.base import OVERRIDE, Condition, State
from afba_jax.methods.metrics import Metric
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.methods.splittings import subproblems
from afba_jax.methods.splittings.base import Splitting
from afba_jax.problems import ThreeBlockProblem

_WIDEST_THETA = 1.52


class Earlier(NamedTuple):
    y: Vector


class ADMMState(State[Earlier]):
    gamma: Scalar
    subproblems: tuple[subproblems.Subproblem, ...]


class ThreeBlockADMM(Splitting[ADMMState]):
    """A convergent three-block ADMM, for f₁ strongly convex with modulus ξ.

        ȳ = (θ − 1)y + (2 − θ)y⁻
        x₁⁺ = argmin ℒ₀(·, x₂, x₃, y)
        x₂⁺ = argmin ℒ_γ(x₁, ·, x₃, ȳ)
        x₃⁺ = argmin ℒ_γ(x₁⁺, x₂⁺, ·, ȳ)
        y⁺ = ȳ + γ(L₁x₁⁺ + L₂x₂⁺ + L₃x₃⁺ − b)

    ℒ_γ is the augmented Lagrangian. It converges if 1 < θ < 2 and
    γ < ξ(2 − θ)(θ − √(2 − θ))/‖L₁‖². With fewer blocks θ defaults to 2, which gives classical
    ADMM, or with `alternating=True` Tseng's alternating minimization; one block gives dual
    ascent. The last two converge if γ < 2ξ/‖L₁‖².

    Args:
        theta: θ. By default 1.52 for three blocks, where the bound on γ is widest.
        gamma: The penalty γ. Automatic by default.
        alternating: With two blocks, treat the first as x₁, with no penalty.
        check: Set to `False` to run parameters that break the convergence condition.

    Example:
        >>> problem = afba.ThreeBlockProblem((fn.SquaredL2(), fn.L1()), (None, None), [3.0])
        >>> [x.round(4).item() for x in afba.solve(problem, afba.ThreeBlockADMM()).x]
        [1.0, 2.0]
    """

    theta: Array | None
    gamma: Array | None
    alternating: bool = eqx.field(static=True)
    check: bool = eqx.field(static=True)

    def __init__(
        self, theta: Any = None, gamma: Any = None, *, alternating: bool = False, check: bool = True
    ):
        self.theta = None if theta is None else as_scalar(theta, "theta")
        self.gamma = None if gamma is None else as_scalar(gamma, "gamma")
        self.metric, self.alternating, self.check = Metric(), alternating, check

    def violations(self) -> dict[str, Any]:
        return {} if self.gamma is None else {"`gamma` must be positive.": self.gamma <= 0}

    def start(
        self, problem: ThreeBlockProblem, x: Vector, y: Vector, geometry: Geometry
    ) -> ADMMState:
        if not isinstance(problem, ThreeBlockProblem):
            raise TypeError(
                "ThreeBlockADMM solves a `ThreeBlockProblem`. Leave `method` out instead."
            )
        gamma = self.gamma
        if gamma is None:
            gamma = geometry.balance / jnp.where(geometry.norm > 0, geometry.norm, 1)
            if self._has_first(problem):
                limit = (
                    tuning.SMOOTH_SHARE
                    * self._largest_load(problem)
                    / _dual_curvature(problem, x, y, eigenvalue_bound)
                )
                gamma = jnp.where((limit > 0) & jnp.isfinite(limit), limit, gamma)
        gamma = jnp.asarray(gamma, geometry.norm.dtype)
        blocks = zip(problem.fs, problem.Ls, x, self._penalties(problem, gamma), strict=True)
        known = tuple(subproblems.prepare(*block) for block in blocks)
        return ADMMState(x, y, Earlier(y), geometry.steps(), geometry, gamma, known)

    def step(self, problem: ThreeBlockProblem, state: ADMMState) -> ADMMState:
        y, gamma, theta = state.y, state.gamma, self._theta(problem)
        y_bar = tree.apply(lambda y, last: (theta - 1) * y + (2 - theta) * last, y, state.memory.y)
        x, penalties = list(state.x), self._penalties(problem, gamma)
        old = [L(block) for L, block in zip(problem.Ls, x, strict=True)]
        new = list(old)

        def multiplier(images: list[Vector]) -> Vector:
            """ȳ + γ(Σ images − b)."""
            return tree.apply(
                lambda y, b, *parts: y + gamma * (sum(parts) - b), y_bar, problem.b, *images
            )

        for i, (f, L) in enumerate(zip(problem.fs, problem.Ls, strict=True)):
            # Only the last block sees this step's values, so the first two can run in parallel.
            images = new if i == len(x) - 1 else old
            w = y if penalties[i] is None else multiplier(images[:i] + images[i + 1 :])
            x[i] = subproblems.minimise(f, L, w, penalties[i], state.subproblems[i], x[i])
            new[i] = L(x[i])
        return state.replace(x=tuple(x), y=multiplier(new), memory=Earlier(y))

    def conditions(self, problem: ThreeBlockProblem, state: ADMMState) -> list[Condition]:
        if not self.check:
            return []
        theta, gamma, largest = self._theta(problem), state.gamma, jnp.inf
        if self._has_first(problem):
            curvature = _dual_curvature(problem, state.x, state.y, eigenvalue_estimate)
            largest = jnp.maximum(self._largest_load(problem), 0) / curvature
        message = (
            "ThreeBlockADMM converges if 1 < θ ≤ 2 and γ < ξ(2 − θ)(θ − √(2 − θ))/‖L₁‖², or "
            "γ < 2ξ/‖L₁‖² at θ = 2 without x₂. Here `theta` θ = {theta:.4g} and `gamma` γ = "
            "{gamma:.4g}; the largest valid `gamma` is {largest:.4g} (if 0, change θ or make "
            "`fs[0]` strongly convex). " + OVERRIDE
        )
        numbers = {"theta": theta, "gamma": gamma, "largest": largest}
        return [Condition((theta > 1) & (theta <= 2) & (gamma < largest), numbers, message)]

    def _has_first(self, problem: ThreeBlockProblem) -> bool:
        return len(problem.fs) != 2 or self.alternating

    def _penalties(self, problem: ThreeBlockProblem, gamma: Scalar) -> list[Scalar | None]:
        return [
            None if i == 0 and self._has_first(problem) else gamma for i in range(len(problem.fs))
        ]

    def _theta(self, problem: ThreeBlockProblem) -> Any:
        return (
            (_WIDEST_THETA if len(problem.fs) == 3 else 2.0) if self.theta is None else self.theta
        )

    def _largest_load(self, problem: ThreeBlockProblem) -> Scalar:
        theta = self._theta(problem)
        bound = (2 - theta) * (theta - tree.safe_sqrt(jnp.asarray(2 - theta)))
        return bound if len(problem.fs) == 3 else jnp.where(theta == 2, 2, bound)


def _dual_curvature(problem: ThreeBlockProblem, x: Vector, y: Vector, eigenvalue: Any) -> Scalar:
    """‖L₁‖²/ξ, the Lipschitz constant of the first dual term; for a quadratic, ‖L₁(∇²f₁)⁻¹L₁*‖."""
    f, L, like = tree.stop_gradient((problem.fs[0], problem.Ls[0], x[0]))
    modulus = f.strong_convexity()
    if modulus is not None:
        return eigenvalue(L.gram, space_of(like)) / modulus
    if not f.is_quadratic:
        raise TypeError(
            f"ThreeBlockADMM needs a strongly convex `fs[0]`, and {type(f).__name__} is not. "
            "Reorder the blocks, add `fn.SquaredL2`, or leave `method` out."
        )
    known, origin = subproblems.prepare(f, L, like, None), tree.zeros_like(like)
    _, response = jax.linearize(
        lambda w: L(subproblems.minimise(f, L, w, None, known, origin)), tree.zeros_like(y)
    )
    return eigenvalue(lambda w: tree.negate(response(w)), space_of(y))
