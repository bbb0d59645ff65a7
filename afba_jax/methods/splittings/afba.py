"""The primal-dual AFBA step, for every θ and μ."""

from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_real, as_scalar, is_concrete, with_precision
from afba_jax.base.internal import extrapolated, stored
from afba_jax.base.spaces import require_broadcasts
from afba_jax.base.tree import Count, Scalar, Scale, Vector
from afba_jax.functions.base import UNEVEN_STEPS, is_pooled
from afba_jax.methods import tuning
from afba_jax.methods.base import Condition, State
from afba_jax.methods.metrics import DiagonalMetric, Geometry, Metric
from afba_jax.methods.splittings import schedule, step_condition
from afba_jax.methods.splittings.base import Anchorable
from afba_jax.methods.splittings.step_condition import Load, largest_factor
from afba_jax.problems import AbstractProblem, Inclusion, Steps
from afba_jax.problems.mirror import Mirror


class Products(NamedTuple):
    """The product that a short form keeps. Its rounding errors shrink by |1 − α| a step."""

    Lx: Vector = None
    adjoint_y: Vector = None


class AFBAState(State[Products]):
    alpha: Scalar
    """The constant α, where the method has one."""
    count: Count


class AFBA(Anchorable[AFBAState]):
    """The primal-dual AFBA iteration of Latafat and Patrinos.

        x̄ = prox_{γ₁f}(x − γ₁L*y − γ₁∇h(x)),               x̃ = x̄ − x
        ȳ = prox_{γ₂g*}(y + γ₂L(x + θx̃) − γ₂∇l*(y)),       ỹ = ȳ − y
        x⁺ = x + α(x̃ − μ(2−θ)γ₁L*ỹ)
        y⁺ = y + α(ỹ + (1−μ)(2−θ)γ₂Lx̃),                    α = λ‖z̃‖²_P / ‖z̃‖²_D

    A step takes two operator products if θ = 2, μ = 0 or μ = 1, and four otherwise.

    Args:
        theta: θ ≥ 0.
        mu: μ in [0, 1].
        gamma1, gamma2: The steps: scalars, or arrays for diagonal Γ₁ and Γ₂ where the prox
            allows it. One that is left out is chosen as large as convergence allows.
        relaxation: λ in (0, 2), or a function of the step number. 1 by default.
        alpha: A constant α in (0, 2), instead of the one that `relaxation` gives.
        mirrored: Swap the roles of x and y, so that the dual step comes first.
        precondition: Make automatic steps diagonal, from the entries of explicit matrices.
        check: Set to `False` to run steps that break the convergence condition.

    Example:
        >>> problem = afba.Problem(f=fn.SquaredL2(center=[0.0, 3.0]), g=fn.L1(), L=[[1.0, -1.0]])
        >>> afba.solve(problem, afba.AFBA(theta=1.5, mu=0.0)).x.round(4).tolist()
        [1.0, 2.0]
    """

    theta: Array
    mu: Array
    gamma1: Scale | None
    gamma2: Scale | None
    relaxation: schedule.Schedule | None
    alpha: Array | None
    mirrored: bool = eqx.field(static=True)
    check: bool = eqx.field(static=True)
    form: Literal["θ=2", "μ=0", "μ=1", "general"] = eqx.field(static=True)
    """Which products a step can skip. Only Python numbers for θ and μ select a short form."""

    def __init__(
        self,
        theta: Any = 2.0,
        mu: Any = 0.0,
        gamma1: Any = None,
        gamma2: Any = None,
        relaxation: Any = None,
        *,
        alpha: Any = None,
        mirrored: bool = False,
        precondition: bool = False,
        check: bool = True,
    ):
        if alpha is not None and relaxation is not None:
            raise ValueError("`alpha` and `relaxation` both set the step length. Pass only one.")
        self.theta, self.mu = as_scalar(theta, "theta"), as_scalar(mu, "mu")
        self.gamma1 = None if gamma1 is None else as_real(gamma1, "gamma1")
        self.gamma2 = None if gamma2 is None else as_real(gamma2, "gamma2")
        self.alpha = None if alpha is None else as_scalar(alpha, "alpha")
        relaxation = 1.0 if relaxation is None else relaxation
        self.relaxation = schedule.as_schedule(relaxation, "relaxation") if alpha is None else None
        self.metric = _metric(precondition)
        self.mirrored, self.check = mirrored, check
        self.form = _form(theta, mu)

    def violations(self) -> dict[str, Any]:
        steps = jax.tree.leaves((self.gamma1, self.gamma2))
        return {
            "`theta` must be at least 0.": self.theta < 0,
            "`mu` must lie in [0, 1].": (self.mu < 0) | (self.mu > 1),
            "`gamma1` and `gamma2` must be positive. Leave them out for automatic steps.": [
                step <= 0 for step in steps
            ],
        }

    @property
    def chooses_steps(self) -> bool:
        return self.gamma1 is None or self.gamma2 is None

    @property
    def precondition(self) -> bool:
        return isinstance(self.metric, DiagonalMetric)

    def in_metric(self, metric: Metric) -> Self:
        """This method, with its automatic steps from any scalar or diagonal `metric`."""
        return self.replace(metric=metric)

    def replace(self, **fields: Any) -> Self:
        if "precondition" in fields:
            fields["metric"] = _metric(fields.pop("precondition"))
        return super().replace(**fields)

    def nonexpansive(self) -> Self:
        return self.replace(relaxation=None, alpha=None)

    def start(
        self, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry
    ) -> AFBAState:
        if isinstance(problem, Inclusion) and problem.M is not None:
            raise TypeError(
                f"{type(self).__name__} cannot solve an `Inclusion` with `M`. "
                "Use `afba.GeneralAFBA()`, or leave `method` out."
            )
        for name, step, variable in (("`gamma1`", self.gamma1, x), ("`gamma2`", self.gamma2, y)):
            if step is not None and variable is not None:
                require_broadcasts(step, variable, name)
        steps, alpha = self._in(geometry.norm.dtype)._choose_steps(geometry)
        state = AFBAState(x, y, Products(), steps, geometry, alpha, jnp.zeros((), jnp.int32))
        if problem.coupling is None or self.form in ("θ=2", "general"):
            return state
        problem, view = self._oriented(problem, state)
        if self.form == "μ=0":
            return state.replace(memory=Products(Lx=problem.couple(view.x)))
        return state.replace(memory=Products(adjoint_y=problem.couple_adjoint(view.y)))

    def step(self, problem: AbstractProblem, state: AFBAState) -> AFBAState:
        if problem.coupling is None:
            return self._in(state.alpha.dtype).replace(form="θ=2")._update(problem, state)
        problem, state = self._oriented(problem, state)
        return self._oriented(problem, self._in(state.alpha.dtype)._update(problem, state))[1]

    def _update(self, problem: AbstractProblem, state: AFBAState) -> AFBAState:
        x, y, (gamma1, gamma2) = state.x, state.y, state.steps
        theta, mu, form = self.theta, self.mu, self.form
        L, adjoint = problem.couple, problem.couple_adjoint

        Lx, adjoint_y = state.memory.Lx, state.memory.adjoint_y if form == "μ=1" else adjoint(y)
        x_bar = problem.resolvent(problem.descend(x, adjoint_y, gamma1), gamma1)
        if form == "θ=2":
            far, dx = extrapolated(x, x_bar, 2)
            L_dx, force = None, L(far)
        elif form == "μ=0":
            x_bar = stored(x_bar)
            dx, L_dx = tree.subtract((x_bar, L(x_bar)), (x, Lx))
            force = tree.add_scaled(Lx, theta, L_dx)
        else:
            dx = tree.subtract(stored(x_bar), x)
            L_dx = L(dx) if form == "general" else None
            force = L(stored(tree.add_scaled(x, theta, dx)))
        y_bar = problem.dual_resolvent(problem.ascend(y, force, gamma2), gamma2)
        dy = tree.subtract(y_bar, y)
        if form == "μ=1":
            adjoint_dy = tree.subtract(adjoint(y_bar), adjoint_y)
        else:
            adjoint_dy = adjoint(dy) if form == "general" else None

        alpha = self._step_length(state, dx, dy, L_dx, adjoint_dy)
        if adjoint_dy is not None:
            dx = tree.add_scaled(dx, -mu * (2 - theta), tree.multiply(gamma1, adjoint_dy))
        if L_dx is not None:
            dy = tree.add_scaled(dy, (1 - mu) * (2 - theta), tree.multiply(gamma2, L_dx))
        d_memory = Products() if form == "general" else Products(L_dx, adjoint_dy)
        x, y, memory = tree.add_scaled((x, y, state.memory), alpha, (dx, dy, d_memory))
        return state.replace(x=x, y=y, memory=memory, count=state.count + 1)

    def _step_length(
        self, state: AFBAState, dx: Vector, dy: Vector, L_dx: Vector, adjoint_dy: Vector
    ) -> Scalar:
        """α = λ‖z̃‖²_P / V. A product that is `None` has weight 0 in V."""
        if self.relaxation is None:
            return state.alpha
        relaxation = schedule.value_at(self.relaxation, state.count, state.alpha.dtype)
        if self.form == "θ=2":
            return relaxation
        theta, mu, (gamma1, gamma2) = self.theta, self.mu, state.steps
        diagonal = tree.dot((dx, dy), (tree.divide(dx, gamma1), tree.divide(dy, gamma2)))
        cross = tree.dot(dx, adjoint_dy) if L_dx is None else tree.dot(L_dx, dy)
        V = diagonal + 2 * ((1 - mu) * (1 - theta) - mu) * cross
        if L_dx is not None:
            V += (1 - mu) * (1 - theta) * (2 - theta) * tree.dot(L_dx, tree.multiply(gamma2, L_dx))
        if adjoint_dy is not None:
            V += mu * (2 - theta) * tree.dot(adjoint_dy, tree.multiply(gamma1, adjoint_dy))
        return relaxation * tree.safe_ratio(diagonal - theta * cross, V)

    def _choose_steps(self, geometry: Geometry) -> tuple[Steps, Scalar]:
        """The user's steps, with the others scaled up to the limit; and α."""
        given, balanced = Steps(self.gamma1, self.gamma2), geometry.steps(smooth=0.5)
        steps = Steps(*(b if g is None else g for g, b in zip(given, balanced, strict=True)))
        load = step_condition.load_bound(geometry, steps)
        alpha = jnp.ones_like(geometry.norm) if self.alpha is None else self.alpha
        longest = self.alpha is None and self.relaxation is None
        if self.chooses_steps:
            # A long α needs shorter steps, so take the pair that travels furthest.
            alphas = jnp.stack([a * alpha for a in tuning.TRIAL_ALPHAS]) if longest else alpha[None]

            def converges(factor: Array) -> Array:
                trial = load.scaled(*(factor if step is None else 1 for step in given))
                valid = self._converges(trial, alphas, alphas.dtype)
                # θ = 0 leaves the varying α with no limit on γ; stay where α = 1 would work.
                return valid & self._converges_at(trial, alphas)

            factors = largest_factor(converges, alphas)
            # Without any limit, or with none valid (which `conditions` reports), keep the units.
            is_limited = (factors > 0) & (factors < step_condition.UNLIMITED)
            factors = jnp.where(is_limited, factors, jnp.sign(factors) if longest else 1)
            best = jnp.argmax(alphas * factors)
            scaled = tree.multiply(factors[best], steps)
            steps = Steps(*(s if g is None else g for g, s in zip(given, scaled, strict=True)))
            alpha = alphas[best]
        elif longest:
            alpha = largest_factor(lambda alpha: self._converges_at(load, alpha), alpha)
            alpha = jnp.where(alpha > 0, alpha, 1)
        return steps, alpha

    def _converges_at(self, load: Load, alpha: Array) -> Array:
        load = load.mirrored() if self.mirrored else load
        return step_condition.constant_step_converges(load, self.theta, self.mu, alpha)

    def _converges(self, load: Load, alpha: Array, dtype: Any) -> Array:
        if self.relaxation is None:
            return (alpha > 0) & self._converges_at(load, alpha)
        least, greatest = schedule.extremes(self.relaxation, dtype)
        return (least > 0) & step_condition.relaxed_step_converges(load, self.theta, greatest)

    def conditions(self, problem: AbstractProblem, state: AFBAState) -> list[Condition]:
        given = (
            ("`gamma1`", "f", self.gamma1, state.x, problem.pool),
            ("`gamma2`", "g", self.gamma2, state.y, problem.dual_pool),
        )
        # Such steps lead to a wrong answer, so `check=False` does not let them through.
        even = [
            Condition(is_pooled(step, like, pool), {}, f"{name} {UNEVEN_STEPS.format(term)}")
            for name, term, step, like, pool in given
            if like is not None and tree.size(step) > 1
        ]
        return [*even, self._convergence(problem, state)] if self.check else even

    def _convergence(self, problem: AbstractProblem, state: AFBAState) -> Condition:
        dtype = state.alpha.dtype
        if self.gamma1 is None and self.gamma2 is None:
            share = tuning.COUPLING_SHARE  # so that rounding cannot fail the steps chosen here
            load = step_condition.load_bound(state.geometry, state.steps).scaled(share, share)
        else:
            load = step_condition.load_estimate(problem, state.x, state.steps)

        def converges(primal: Any = 1, dual: Any = 1) -> Array:
            return self._converges(load.scaled(primal, dual), state.alpha, dtype)

        gamma1, gamma2 = (tree.largest(step) for step in state.steps)
        numbers = load._asdict() | {
            "theta": self.theta,
            "mu": self.mu,
            "gamma1": gamma1,
            "gamma2": gamma2,
            "largest1": gamma1 * largest_factor(lambda factor: converges(primal=factor), gamma1),
            "largest2": gamma2 * largest_factor(lambda factor: converges(dual=factor), gamma2),
        }
        if self.relaxation is None:
            condition, numbers["length"] = step_condition.CONSTANT_CONDITION, state.alpha
        else:
            condition = step_condition.RELAXED_CONDITION
            numbers["length"] = schedule.extremes(self.relaxation, dtype)[1]
        symbol, argument = ("α", "alpha") if self.relaxation is None else ("λ", "relaxation")
        message = (
            f"{type(self).__name__} converges if 0 < {symbol} < 2, {condition}"
            f"{', with p and q swapped' if self.mirrored else ''}. Here θ = {{theta:.4g}}, "
            f"μ = {{mu:.4g}}, `{argument}` {symbol} = {{length:.4g}}, t = γ₁γ₂‖L‖² = {{t:.4g}}, "
            "p = γ₁β_h = {p:.4g} and q = γ₂β_l = {q:.4g}. `gamma1` is {gamma1:.4g} and its largest "
            "valid value is {largest1:.4g}; `gamma2` is {gamma2:.4g} and its largest valid value "
            "is {largest2:.4g} (each with the other fixed; 0 if there is none). Leave them out "
            "for automatic steps, or pass `check=False` to run anyway."
        )
        return Condition(converges(), numbers, message)

    def _oriented(self, problem: AbstractProblem, state: AFBAState) -> tuple[Any, AFBAState]:
        if not self.mirrored:
            return problem, state
        swapped = Steps(state.steps.dual, state.steps.primal)
        return Mirror(problem), state.replace(x=state.y, y=state.x, steps=swapped)

    def _in(self, precision: Any) -> Self:
        return with_precision(self, precision)


def _metric(precondition: bool) -> Metric:
    return DiagonalMetric() if precondition else Metric()


def _form(theta: Any, mu: Any) -> Any:
    def equals(value: Any, number: int) -> bool:
        return not isinstance(value, jax.Array) and is_concrete(value) and value == number

    if equals(theta, 2):
        return "θ=2"
    return "μ=0" if equals(mu, 0) else "μ=1" if equals(mu, 1) else "general"
