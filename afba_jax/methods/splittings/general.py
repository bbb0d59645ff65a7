"""The general AFBA iteration on 0 ∈ Az + Mz + Cz."""

from collections.abc import Callable
from typing import Any, Literal, Self, cast

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_scalar
from afba_jax.base.internal import Closure
from afba_jax.base.linalg.linear import LinearMap, solve_definite
from afba_jax.base.linalg.spectrum import eigenvalue_estimate
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Count, Flag, Scalar, Scale, Vector
from afba_jax.methods import tuning
from afba_jax.methods.base import OVERRIDE, Condition, State
from afba_jax.methods.metrics import Metric
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.methods.splittings import schedule, triangular
from afba_jax.methods.splittings.base import Anchorable
from afba_jax.methods.splittings.secant import Secant, measured
from afba_jax.methods.splittings.step_condition import load_estimate
from afba_jax.monotone import Skew
from afba_jax.operators import Identity, Operator, as_operator
from afba_jax.operators.algebra import shaped
from afba_jax.problems import AbstractProblem, Inclusion, Probe, Steps
from afba_jax.problems.inclusion import is_nonlinear
from afba_jax.problems.monotone_form import MonotoneForm


class GeneralState(State[None]):
    count: Count


class NonlinearState(GeneralState):
    is_refuted: Flag


class GeneralAFBA(Anchorable[GeneralState]):
    """Asymmetric Forward-Backward-Adjoint splitting, with H = P + K.

        z̄ = (H + A)⁻¹(H − M − C)z,        z̃ = z̄ − z
        z⁺ = z + α S⁻¹(H + M*)z̃,          α = λ‖z̃‖²_P / ‖(H + M*)z̃‖²_{S⁻¹}

    It converges if 0 < λ < 2 − 1/(2β), where C is β-cocoercive in the P norm. On a problem with
    a dual variable, z is (x, y). Operators are applied, never formed.

    For a nonlinear M, with d = z − z̄ and w = Hd − (Mz − Mz̄), it projects onto a halfspace that
    holds every solution, for 0 < λ < 2. An automatic γ backtracks.

        z⁺ = z − λ · (⟨w, d⟩ − ‖d‖²_P/(4β)) / ‖w‖²_{S⁻¹} · S⁻¹w

    Args:
        P: A positive definite operator or a number. By default I/γ.
        K: A skew operator, zero by default. If A is a product, H may be block triangular, with
            diagonal blocks that are multiples of I, or diagonal where the resolvent allows it.
        S: A positive definite operator, inverted by conjugate gradients. I by default.
        relaxation: λ, or a function of the step number.
        S_inverse: S⁻¹, instead of `S`.
        gamma: γ, instead of `P`. Automatic by default.
        triangle: Whether H is lower or upper block triangular.
        resolvent: r ↦ (H + A)⁻¹r, for any other H.
        semidefinite: Use K = M and S = P, so that z⁺ = z + λz̃ and P may be singular.
            M must be skew and C absent.
        check: Set to `False` to run parameters that break the convergence condition.

    Example:
        >>> problem = afba.Inclusion(A=fn.Box(1.0, 2.0), M=[[1.0, 1.0], [-1.0, 0.0]])
        >>> afba.solve(problem, afba.GeneralAFBA(P=np.diag([1.0, 2.0]))).x.round(4).tolist()
        [1.0, 2.0]
    """

    P: Operator | None
    K: Operator | None
    S: Operator | None
    S_inverse: Operator | None
    gamma: Array | None
    relaxation: schedule.Schedule | None
    """`None` for the longest constant α that is nonexpansive."""
    resolvent: Closure | None
    triangle: str = eqx.field(static=True)
    semidefinite: bool = eqx.field(static=True)
    check: bool = eqx.field(static=True)

    def __init__(
        self,
        P: Any = None,
        K: Any = None,
        S: Any = None,
        relaxation: Any = 1.0,
        *,
        S_inverse: Any = None,
        gamma: Any = None,
        triangle: Literal["lower", "upper"] = "lower",
        resolvent: Callable[[Vector], Vector] | None = None,
        semidefinite: bool = False,
        check: bool = True,
    ):
        if (P is not None and gamma is not None) or (S is not None and S_inverse is not None):
            raise ValueError("Pass only one of `P` and `gamma`, and one of `S` and `S_inverse`.")
        if semidefinite and (P is None or any(term is not None for term in (K, S, S_inverse))):
            raise ValueError("`semidefinite` needs `P`, and sets K and S itself: leave them out.")
        if triangle not in ("lower", "upper"):
            raise ValueError(f'`triangle` must be "lower" or "upper", but got {triangle!r}.')
        self.P, self.K = _optional_operator(P, "P"), _optional_operator(K, "K")
        self.S = _optional_operator(S, "S")
        self.S_inverse = _optional_operator(S_inverse, "S_inverse")
        self.gamma = None if gamma is None else as_scalar(gamma, "gamma")
        self.relaxation = schedule.as_schedule(relaxation, "relaxation")
        self.resolvent = None if resolvent is None else Closure(resolvent)
        self.metric = Metric()
        self.triangle, self.semidefinite, self.check = triangle, semidefinite, check

    def violations(self) -> dict[str, Any]:
        return {} if self.gamma is None else {"`gamma` must be positive.": self.gamma <= 0}

    @property
    def chooses_steps(self) -> bool:
        return self.P is None and self.gamma is None

    @property
    def _is_scalar(self) -> bool:
        """Whether H = I/γ and S = I."""
        return all(
            term is None for term in (self.P, self.K, self.S, self.S_inverse, self.resolvent)
        )

    def nonexpansive(self) -> Self:
        if not self._is_scalar:
            raise ValueError("Halpern iteration needs a constant step: leave P, K and S out.")
        return self.replace(relaxation=None)

    def start(
        self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry
    ) -> GeneralState:
        form = MonotoneForm(problem)
        self._require_fit(form)
        state = GeneralState(x, y, None, self._steps(geometry), geometry, jnp.zeros((), jnp.int32))
        if not is_nonlinear(problem):
            return state
        if self.relaxation is None or self.semidefinite:
            raise TypeError(
                "`Halpern` and `semidefinite` need a linear `M`. Leave `method` out, or use "
                "`afba.GeneralAFBA()`."
            )
        return NonlinearState(**vars(state), is_refuted=jnp.asarray(False))

    def _steps(self, geometry: Geometry) -> Steps:
        gamma = self._automatic_step(geometry) if self.gamma is None else self.gamma
        return geometry.steps_of(jnp.asarray(gamma, geometry.norm.dtype))

    def step(self, problem: AbstractProblem, state: GeneralState) -> GeneralState:
        form, gamma = MonotoneForm(problem), state.steps.primal
        z = form.pack(state.x, state.y)
        P, H = self._metrics(form, gamma)
        Mz = 0.0 if form.M is None else form.M(z)
        force = form.C(z) if form.M is None else tree.add(form.C(z), Mz)
        if self._is_scalar:
            z_bar = form.resolvent(tree.subtract(z, tree.multiply(gamma, force)), gamma)
        else:
            z_bar = self._backward(form, H, tree.subtract(H(z), force))
        if isinstance(state, NonlinearState):
            secant = measured(z, z_bar, Mz, problem.M(z_bar), state.geometry.norm)  # pyright: ignore
            return self._after(cast(Inclusion, problem), secant, state, H)
        dz = tree.subtract(z_bar, z)
        x, y = form.unpack(tree.add(z, self._correction(form, state, dz, P, H)))
        return state.replace(x=x, y=y, count=state.count + 1)

    def _after(
        self, problem: Inclusion, secant: Secant, state: NonlinearState, H: LinearMap
    ) -> NonlinearState:
        """The state after a step on a nonlinear M. One that was too long leaves z as it is."""
        move, is_safe = self._nonlinear_move(secant, state, H)

        def is_within_domain() -> Flag:  # beyond it, a cost such as flow⁴ may well fall
            z = tree.stop_gradient(state.x)
            outside = tree.norm(tree.subtract(tree.stop_gradient(problem).within_domain(z), z))
            return outside <= tuning.ROUNDING_MOVE * jnp.finfo(outside.dtype).eps * tree.norm(z)

        doubt = secant.refutes_monotonicity
        counts = jax.lax.cond(eqxi.unvmap_any(doubt), is_within_domain, lambda: doubt)
        state = state.replace(is_refuted=state.is_refuted | (doubt & counts))
        if self.chooses_steps:
            move = tree.where(is_safe, move, 0)
            norm = secant.next_norm(state.geometry.norm, state.steps.primal, is_safe)
            geometry = state.geometry._replace(norm=norm)
            state = state.replace(geometry=geometry, steps=self._steps(geometry))
        return state.replace(x=tree.subtract(state.x, move), count=state.count + 1)

    def _nonlinear_move(
        self, secant: Secant, state: GeneralState, H: LinearMap
    ) -> tuple[Vector, Flag]:
        """z − z⁺, and whether γ was short enough."""
        gamma, beta = state.steps.primal, state.geometry.smoothness
        w = tree.subtract(H(secant.move), secant.change)
        depth = tree.dot(w, secant.move) - beta * tree.squared_norm(secant.move) / 4
        relaxation = schedule.value_at(self.relaxation, state.count, gamma.dtype)  # pyright: ignore
        direction = self._solve_S(w)
        alpha = relaxation * tree.safe_ratio(jnp.maximum(depth, 0), tree.dot(w, direction))
        return tree.multiply(alpha, direction), secant.allows(gamma, beta)

    def probe(self, problem: AbstractProblem, state: GeneralState) -> Probe:
        probe = super().probe(problem, state)
        backtracks = isinstance(state, NonlinearState) and self.chooses_steps
        return problem.without_overflow(probe, state.x) if backtracks else probe

    def refutes_monotonicity(self, state: GeneralState) -> Flag | bool:
        return isinstance(state, NonlinearState) and state.is_refuted

    def _correction(
        self, form: MonotoneForm, state: GeneralState, dz: Vector, P: LinearMap, H: LinearMap
    ) -> Vector:
        """α S⁻¹(H + M*)z̃."""
        (steps, gamma), M = state.steps, cast(Operator | None, form.M)
        pushed = H(dz) if M is None else tree.add(H(dz), shaped(M, dz).adjoint(dz))
        if self.relaxation is None:
            return tree.multiply(
                tree.multiply(_longest_step(state.geometry, gamma, M), steps), pushed
            )
        relaxation = schedule.value_at(self.relaxation, state.count, gamma.dtype)
        if self.semidefinite or (self._is_scalar and M is None):
            return tree.multiply(relaxation, dz)
        direction = self._solve_S(pushed)
        alpha = relaxation * tree.safe_ratio(tree.dot(dz, P(dz)), tree.dot(pushed, direction))
        return tree.multiply(alpha, direction)

    def _metrics(self, form: MonotoneForm, gamma: Scale) -> tuple[LinearMap, LinearMap]:
        """The maps P and H."""
        K = cast(Operator, form.M) if self.semidefinite else self.K

        def P(z: Vector) -> Vector:
            return tree.divide(z, gamma) if self.P is None else shaped(self.P, z)(z)

        return P, P if K is None else lambda z: tree.add(P(z), shaped(K, z)(z))

    def _backward(self, form: MonotoneForm, H: LinearMap, r: Vector) -> Vector:
        if self.resolvent is not None:
            return self.resolvent(r)
        return triangular.resolvent(form, H, r, self.triangle)

    def _solve_S(self, v: Vector) -> Vector:
        if self.S is None:
            return v if self.S_inverse is None else shaped(self.S_inverse, v)(v)
        return solve_definite(shaped(self.S, v).__call__, v)

    def _require_fit(self, form: MonotoneForm) -> None:
        if self.semidefinite and not form.problem.is_smooth_free:
            raise TypeError("`semidefinite` allows no cocoercive term. Use a definite `P` instead.")

    def _automatic_step(self, geometry: Geometry) -> Scalar:
        relaxation = 1
        if self.relaxation is not None:
            relaxation = schedule.extremes(self.relaxation, geometry.norm.dtype)[1]
        room = 2 * tuning.FORWARD_SHARE * jnp.clip(2 - relaxation, 1e-3, 1) if self.P is None else 1
        stiffness = geometry.norm + cocoercivity_bound(geometry) / room
        return 1 / jnp.where(stiffness > 0, stiffness, geometry.balance)

    def conditions(self, problem: AbstractProblem, state: GeneralState) -> list[Condition]:
        if not self.check:
            return []
        gamma = state.steps.primal
        least, greatest = jnp.ones_like(gamma), jnp.ones_like(gamma)
        if self.relaxation is not None:
            least, greatest = schedule.extremes(self.relaxation, gamma.dtype)
        in_range = (least > 0) & (greatest < 2)
        if self.P is None:
            load = load_estimate(problem, state.x, state.steps)
            p = jnp.maximum(load.p, load.q)
            numbers = {"relaxation": greatest, "gamma": gamma, "p": p}
            numbers["largest"] = (
                2 * jnp.maximum(2 - greatest, 0) * tree.safe_divide(gamma, p, jnp.inf)
            )
            message = (
                f"{type(self).__name__} converges if 0 < λ < 2 − γ/(2β), which needs γ < 4β. Here "
                "`relaxation` λ = {relaxation:.4g}, `gamma` γ = {gamma:.4g} and γ/β = {p:.4g}. At "
                "this λ the largest valid `gamma` is {largest:.4g}. " + OVERRIDE
            )
            found = [Condition(in_range & (greatest < 2 - p / 2), numbers, message)]
        else:
            found = [self._metric_condition(problem, state, in_range, greatest)]
        form = MonotoneForm(problem)
        z = form.pack(state.x, state.y)
        if not self._is_scalar and self.resolvent is None:
            _, H = self._metrics(form, gamma)
            found.append(triangular.condition(form, H, z, self.triangle))
        for name, metric in (("S", self.S), ("S_inverse", self.S_inverse)):
            if metric is not None:
                found.append(_definiteness(tree.stop_gradient(shaped(metric, z)), z, name))
        return found

    def _metric_condition(
        self, problem: AbstractProblem, state: GeneralState, in_range: Array, relaxation: Scalar
    ) -> Condition:
        """(2 − λ)P ⪰ ½C′ at the start, the paper's condition for a C that is affine."""
        form = MonotoneForm(tree.stop_gradient(problem))
        z = tree.stop_gradient(form.pack(state.x, state.y))
        P, _ = self._metrics(form, state.steps.primal)

        def energy(v: Vector) -> Scalar:
            curvature = tree.dot(v, jax.jvp(form.C, (z,), (v,))[1])
            return ((2 - relaxation) * tree.dot(v, P(v)) - curvature / 2) / 2

        def product(v: Vector) -> Vector:
            return jax.tree.map(jnp.conj, jax.grad(energy)(v))

        lowest, top = _spectrum_ends(product, z)
        holds = in_range & (lowest > -(jnp.finfo(top.dtype).eps ** 0.5) * top)
        message = (
            "GeneralAFBA converges if 0 < λ < 2 − 1/(2β), that is if (2 − λ)P − ½C′ is positive. "
            "Here `relaxation` λ = {relaxation:.4g} and its least eigenvalue is {lowest:.4g}. "
            "Enlarge `P` or lower `relaxation`, or pass `check=False` to run anyway."
        )
        return Condition(holds, {"relaxation": relaxation, "lowest": lowest}, message)


def cocoercivity_bound(geometry: Geometry) -> Scalar:
    """1/β for C = ∇h × ∇l*."""
    return jnp.maximum(geometry.smoothness, geometry.dual_smoothness)


def _longest_step(geometry: Geometry, gamma: Scalar, M: Operator | None) -> Scalar:
    """α/γ, for the largest α with 2/γ − 1/(2β) ≥ α‖I/γ + M*‖², which is nonexpansive."""
    reach = gamma * geometry.norm
    growth = 1 + reach**2 if isinstance(M, Skew) else (1 + reach) ** 2
    return (2 - gamma * cocoercivity_bound(geometry) / 2) / growth


def _spectrum_ends(product: Callable[[Vector], Vector], like: Vector) -> tuple[Scalar, Scalar]:
    """The least eigenvalue of a symmetric map, from above, and the size of its greatest."""
    space = space_of(like)
    top = jnp.abs(eigenvalue_estimate(product, space))
    spread = eigenvalue_estimate(lambda v: tree.add_scaled(tree.negate(product(v)), top, v), space)
    return top - spread, top


def _definiteness(metric: Operator, like: Vector, name: str) -> Condition:
    lowest, top = _spectrum_ends(metric.__call__, like)
    holds = (top > 0) & (lowest > -(jnp.finfo(top.dtype).eps ** 0.5) * top)
    message = f"`{name}` must be positive definite, but its least eigenvalue is {{lowest:.4g}}."
    return Condition(holds, {"lowest": lowest}, message)


def _optional_operator(value: Scale, name: str) -> Operator | None:
    if value is None:
        return None
    is_number = isinstance(value, int | float) or getattr(value, "shape", None) == ()
    return value * Identity() if is_number else as_operator(value, name=name)
