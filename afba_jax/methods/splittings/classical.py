"""Classical splittings as cases of `GeneralAFBA` with H = I/γ."""

from typing import Any

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.linalg.spectrum import eigenvalue_estimate
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.base import OVERRIDE, Condition
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.methods.splittings.general import GeneralAFBA, GeneralState, cocoercivity_bound
from afba_jax.methods.splittings.secant import Secant
from afba_jax.methods.splittings.step_condition import load_estimate
from afba_jax.monotone import Lipschitz
from afba_jax.problems import AbstractProblem
from afba_jax.problems.monotone_form import MonotoneForm


class ForwardBackward(GeneralAFBA):
    """z⁺ = z + λ(J_{γA}(z − γCz) − z), for an `Inclusion` without M or a `Problem` without g.

    It converges if 0 < λ < 2 − γ/(2β), so for any γ < 4β.

    Example:
        >>> problem = afba.Problem(f=fn.L1(), h=fn.SquaredL2(center=[3.0]))
        >>> afba.solve(problem, afba.ForwardBackward(3.9, relaxation=0.04)).x.round(4).tolist()
        [2.0]
    """

    def __init__(self, gamma: Any = None, relaxation: Any = 1.0, *, check: bool = True):
        super().__init__(gamma=gamma, relaxation=relaxation, check=check)

    def _require_fit(self, form: MonotoneForm) -> None:
        if form.M is not None:
            raise TypeError(
                f"{type(self).__name__} allows neither `M` nor `g`. "
                "Use `afba.ForwardBackwardForward()` or `afba.AFBA()`."
            )


class ProximalPoint(ForwardBackward):
    """z⁺ = z + λ(J_{γA}z − z), for a problem with A or f alone. Any γ and 0 < λ < 2 converge.

    Example:
        >>> afba.solve(afba.Problem(f=fn.L1().shift([3.0])), afba.ProximalPoint()).x.tolist()
        [3.0]
    """

    def __init__(self, gamma: Any = None, relaxation: Any = 1.0, *, check: bool = True):
        super().__init__(gamma, relaxation, check=check)

    def _require_fit(self, form: MonotoneForm) -> None:
        super()._require_fit(form)
        if not form.problem.is_smooth_free:
            raise TypeError(
                "ProximalPoint allows neither `C` nor `h`. Use `afba.ForwardBackward()`."
            )


class SolodovTseng(GeneralAFBA):
    """z̄ = Π(z − Mz), z⁺ = z + αS⁻¹(I + M*)z̃: a projection method for variational inequalities.

    This is H = I. It converges for 0 < λ < 2, whatever the norm of M. `gamma=None` scales H to M.

    Example:
        >>> problem = afba.Inclusion(A=fn.Box(1.0, 2.0), M=[[1.0, 1.0], [-1.0, 0.0]])
        >>> afba.solve(problem, afba.SolodovTseng()).x.round(4).tolist()
        [1.0, 2.0]
    """

    def __init__(
        self, S: Any = None, relaxation: Any = 1.0, *, gamma: Any = 1.0, check: bool = True
    ):
        super().__init__(S=S, relaxation=relaxation, gamma=gamma, check=check)

    def _require_fit(self, form: MonotoneForm) -> None:
        if isinstance(form.M, Lipschitz) and self.gamma is not None:
            raise TypeError("A nonlinear `M` allows no such step. Pass `gamma=None` to backtrack.")


class ForwardBackwardForward(GeneralAFBA):
    """z̄ = J_{γA}(z − γMz − γCz), z⁺ = z̄ − γM(z̄ − z): Tseng's method, with C evaluated once.

    It converges if γ²‖M‖² + γ/(2β) < 1. For a skew M it is the general step with α = γ.
    For a nonlinear M the last term is γ(Mz̄ − Mz), and an automatic γ backtracks.

    Example:
        >>> game = afba.Inclusion((fn.Simplex(), fn.Simplex()), afba.monotone.Skew(np.diag([1, 3])))
        >>> afba.solve(game, afba.ForwardBackwardForward()).x[0].round(4).tolist()
        [0.75, 0.25]
    """

    def __init__(self, gamma: Any = None, *, check: bool = True):
        super().__init__(gamma=gamma, check=check)

    def _correction(
        self, form: MonotoneForm, state: GeneralState, dz: Vector, P: LinearMap, H: LinearMap
    ) -> Vector:
        if self.relaxation is None:  # under Halpern, which needs the adjoint step
            return super()._correction(form, state, dz, P, H)
        M = form.M
        return dz if M is None else tree.add_scaled(dz, -state.steps.primal, M(dz))

    def _nonlinear_move(
        self, secant: Secant, state: GeneralState, H: LinearMap
    ) -> tuple[Vector, Flag]:
        gamma = state.steps.primal
        is_safe = (gamma * secant.slope) ** 2 + gamma * state.geometry.smoothness / 2 < 1
        return tree.add_scaled(secant.move, -gamma, secant.change), is_safe

    def _automatic_step(self, geometry: Geometry) -> Scalar:
        limit = _largest_step(geometry.norm, cocoercivity_bound(geometry))
        return jnp.where(jnp.isfinite(limit), tuning.FORWARD_SHARE * limit, 1 / geometry.balance)

    def conditions(self, problem: AbstractProblem, state: GeneralState) -> list[Condition]:
        if not self.check or self.gamma is None:
            return []
        form, gamma = MonotoneForm(problem), state.steps.primal
        load = load_estimate(problem, state.x, state.steps)
        space = space_of(form.pack(state.x, state.y))
        if isinstance(form.M, Lipschitz):
            norm = 0.0 if form.M.lipschitz is None else form.M.lipschitz
        else:
            norm = 0.0 if form.M is None else eigenvalue_estimate(form.M.gram, space) ** 0.5
        p = jnp.maximum(load.p, load.q)
        total = (gamma * norm) ** 2 + p / 2
        numbers = {"gamma": gamma, "total": total, "largest": _largest_step(norm, p / gamma)}
        message = (
            "ForwardBackwardForward converges if γ²‖M‖² + γ/(2β) < 1, but `gamma` = {gamma:.4g} "
            "makes that {total:.4g}. The largest valid `gamma` is {largest:.4g}. " + OVERRIDE
        )
        return [Condition(total < 1, numbers, message)]


def _largest_step(norm: Any, smoothness: Scalar) -> Scalar:
    return 4 / (smoothness + jnp.sqrt(smoothness**2 + 16 * norm**2))
