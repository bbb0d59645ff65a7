"""The constants of a problem from which step sizes are derived."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.linalg.spectrum import eigenvalue_bound
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.problems import AbstractProblem, Steps


class Geometry(NamedTuple):
    """Bounds L*R⁻¹L ⪯ N²·C and ∇²h ⪯ β_h·D in diagonal metrics, and a primal-dual balance.

    Without preconditioning R = C = D = 1, so that N ≥ ‖L‖ and β_h is a Lipschitz constant.
    """

    norm: Scalar
    """N."""
    smoothness: Scalar
    """β_h."""
    dual_smoothness: Scalar
    """β_l."""
    balance: Scalar
    """ω, an estimate of ‖y − y*‖_R / ‖x − x*‖_C."""
    columns: Scale
    """C."""
    rows: Scale
    """R."""
    curvatures: Scale
    """D."""

    def steps(self, coupling: Any = 1.0, smooth: Any = 1.0) -> Steps:
        """1/γ₁ = coupling · ωN·C + smooth · β_h·D, and 1/γ₂ = coupling · N·R/ω + smooth · β_l."""
        norm, balance = coupling * self.norm, self.balance

        def invert(stiffness: Any, fallback: Scalar) -> Any:
            # Where nothing limits a step, the balance still gives it the right units.
            return 1 / jnp.where(stiffness > 0, stiffness, fallback)

        def primal(column: Any, curvature: Any) -> Any:
            return invert(balance * norm * column + smooth * self.smoothness * curvature, balance)

        def dual(row: Any) -> Any:
            return invert(norm * row / balance + smooth * self.dual_smoothness, 1 / balance)

        return Steps(
            tree.combine(primal, self.columns, self.curvatures), jax.tree.map(dual, self.rows)
        )

    def steps_of(self, gamma: Scalar) -> Steps:
        """γC⁻¹ and γ, for a method that has one step."""
        return Steps(jax.tree.map(lambda column: gamma / column, self.columns), gamma)


def local_smoothness(
    problem: AbstractProblem,
    x: Vector,
    curvatures: Scale = 1.0,
    eigenvalue: Callable[..., Scalar] = eigenvalue_bound,
) -> Scalar:
    """The largest eigenvalue of D^(−½) B D^(−½) for the `curvature_bound` B, or 0 if not finite."""
    hessian = problem.curvature_bound(x)
    root = jax.tree.map(lambda curvature: tree.safe_divide(1, jnp.sqrt(curvature)), curvatures)
    largest = eigenvalue(
        lambda v: tree.multiply(root, hessian(tree.multiply(root, v))), space_of(x)
    )
    return jnp.where(jnp.isfinite(largest), jnp.abs(largest), 0)
