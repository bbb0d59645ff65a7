"""The linear system v = Jv + b of the implicit derivative, for a nonexpansive J.

I − J is not symmetric, and is singular wherever the dual solution is not unique.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.linear import LinearMap, tied
from afba_jax.base.tree import Scalar, Vector
from afba_jax.solver import krylov

# By precision, the residual to aim for and the one to settle for after `_PATIENCE` fallback steps.
# The latter is the root of the solve's default tolerance: at a degenerate solution, the solve's
# own error leaves nearly singular modes of about that size, which no linear solve removes.
_DEFAULT_RTOLS = {64: (1e-7, 1e-3), 32: (5e-3, 1e-2)}
_PATIENCE = 2000
# A loose residual hides the slow modes of an ill-conditioned fit, but each further digit costs an
# image several times more products. So the Krylov method aims lower while its work stays small.
_FINE_RTOL = 1e-4
_SMALL_WORK, _LEAST_SIZE = 2**22, 2**10  # work is entries times products

_FAILURE = (
    "The linear solve of the implicit derivative did not converge. Either the derivative does not "
    "exist (as for a solution that is not unique), or the solve was too inexact to show it. "
    "Tighten `rtol` of `solve`, loosen `rtol` or raise `max_steps` of `ImplicitAdjoint`, or use "
    "`UnrolledAdjoint`. With `throw=False` the derivative is NaN instead."
)


class LinearSolve(eqx.Module):
    """A Krylov method, then restarted Halpern iteration from its best iterate if it falls short."""

    rtol: float | None = eqx.field(static=True)
    krylov_steps: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def fixed_point(self, J: LinearMap, b: Vector, throw: bool) -> Vector:
        """A v with v = Jv + b, differentiable and transposable."""

        def solve(matrix: LinearMap, b: Vector) -> Vector:
            return self._solve(matrix, b, throw)

        return jax.lax.custom_linear_solve(lambda v: tree.subtract(v, J(v)), tied(b), solve, solve)

    def _solve(self, matrix: LinearMap, b: Vector, throw: bool) -> Vector:
        # The peak, unlike the norm, cannot underflow for a tiny cotangent.
        peak = tree.largest(b)
        b = tree.divide(b, jnp.where(peak > 0, peak, 1))
        rtols = (
            _DEFAULT_RTOLS[jnp.finfo(peak.dtype).bits] if self.rtol is None else (self.rtol,) * 2
        )
        target, acceptable = (rtol * tree.norm(b) for rtol in rtols)
        fine = jnp.minimum(target, _FINE_RTOL * tree.norm(b)) if self.rtol is None else target
        cheap = _SMALL_WORK // max(tree.size(b), _LEAST_SIZE)
        v = krylov.solve(
            matrix, b, lambda spent: jnp.where(spent < cheap, fine, target), self.krylov_steps
        )
        v, residual = _halpern(matrix, b, v, (target, acceptable), self.max_steps)
        failed = ~(residual <= acceptable)
        scale = jnp.where(failed, jnp.nan, peak)
        if throw:  # a cotangent that was NaN on arrival is passed on as JAX would
            scale = eqx.error_if(scale, failed & jnp.isfinite(peak), _FAILURE)
        return tree.multiply(scale, v)


def _halpern(
    matrix: LinearMap, b: Vector, v: Vector, goals: tuple[Scalar, Scalar], max_steps: int
) -> tuple[Vector, Scalar]:
    """Anchored steps v ← Jv + b, restarted as the residual falls. Returns v and its residual."""
    target, acceptable = goals

    def unfinished(carry: Any) -> Any:
        count, *_, residual, _ = carry
        goal = jnp.where(count < _PATIENCE, target, acceptable)
        return (count == 0) | ((count <= max_steps) & (residual > goal))

    def iterate(carry: Any) -> Any:
        count, age, _, v, anchor, _, anchor_residual = carry
        r = tree.subtract(b, matrix(v))
        residual = tree.norm(r)
        restart = (residual <= 0.2 * anchor_residual) | (age >= 0.36 * count)
        age = jnp.where(restart, 0, age)
        anchor, anchor_residual = tree.where(restart, (v, residual), (anchor, anchor_residual))
        pull = 1 / (age + 2).astype(residual.dtype)
        moved = tree.apply(lambda v, r, v0: (1 - pull) * (v + r) + pull * v0, v, r, anchor)
        return count + 1, age + 1, v, moved, anchor, residual, anchor_residual

    zero = jnp.zeros((), jnp.int32)
    _, _, v, _, _, residual, _ = jax.lax.while_loop(
        unfinished, iterate, (zero, zero, v, v, v, target, target)
    )
    return v, residual
