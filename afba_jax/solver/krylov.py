"""BiCGStab(2) with iterative refinement, for a real-linear system that may be singular.

A primal-dual step has eigenvalues near the imaginary axis, on which plain BiCGStab stalls.
Lineax's solvers also return their last iterate, which on a singular system can be far worse than
an earlier one, and treat complex vectors as a complex space, in which a prox's derivative is not
linear.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.linear import LinearMap
from afba_jax.base.tree import Scalar, Vector
from afba_jax.methods import Count

_DROP = 1e-3  # beyond this, the updated residual drifts from the true one
_PRODUCTS_PER_ITERATION = 4


def solve(matrix: LinearMap, b: Vector, goal: Callable[[Count], Scalar], products: int) -> Vector:
    """The best v found for matrix(v) = b. `goal` maps the products spent to the residual wanted."""

    def unfinished(spent: Count, residual: Scalar) -> Any:
        return (spent + _PRODUCTS_PER_ITERATION < products) & (residual > goal(spent))

    def worth_refining(carry: Any) -> Any:
        spent, _, _, residual, earlier = carry
        return unfinished(spent, residual) & (residual < 0.9 * earlier)

    def refine(carry: Any) -> Any:
        spent, v, r, residual, _ = carry
        # Aiming lower than the goal leaves room for the drift.
        spent, correction = _bicgstab2(
            matrix, r, spent, lambda n, least: unfinished(n, 2 * least) & (least > _DROP * residual)
        )
        refined = tree.add(v, correction)
        r = tree.subtract(b, matrix(refined))
        reached = tree.norm(r)
        return spent + 1, tree.where(reached < residual, refined, v), r, reached, residual

    size = tree.norm(b)
    start = jnp.zeros((), jnp.int32), tree.zeros_like(b), b, size, 2 * size
    return jax.lax.while_loop(worth_refining, refine, start)[1]


def _bicgstab2(
    A: LinearMap, b: Vector, spent: Count, unfinished: Callable[[Count, Scalar], Any]
) -> tuple[Count, Vector]:
    """Sleijpen and Fokkema's iteration. Returns the products spent and the best iterate."""
    size, zero = tree.norm(b), tree.zeros_like(b)
    # A generic shadow vector avoids the breakdown that b meets on sparse or skew systems.
    shadow = tree.add_scaled(b, size / tree.size(b) ** 0.5, tree.noise_like(b))

    def going(carry: Any) -> Any:
        spent, *_, residual, _, least = carry
        return unfinished(spent, least) & (residual * jnp.finfo(size.dtype).eps ** 0.5 < least)

    def iterate(carry: Any) -> Any:
        spent, v, r, p, ratio, _, best, least = carry
        # Two BiCG steps, which also keep Ar and Ap up to date.
        rho = tree.dot(shadow, r)
        p = tree.add_scaled(r, -ratio * rho, p)
        Ap = A(p)
        sigma = tree.dot(shadow, Ap)
        alpha = tree.safe_divide(rho, sigma)
        v, r = tree.add_scaled(v, alpha, p), tree.add_scaled(r, -alpha, Ap)
        Ar = A(r)
        rho = tree.dot(shadow, Ar)
        p, Ap = tree.add_scaled((r, Ar), -tree.safe_divide(rho, sigma), (p, Ap))
        AAp = A(Ap)
        sigma = tree.dot(shadow, AAp)
        alpha = tree.safe_divide(rho, sigma)
        v, (r, Ar) = tree.add_scaled(v, alpha, p), tree.add_scaled((r, Ar), -alpha, (Ap, AAp))
        AAr = A(Ar)

        first, second = _least_squares(r, Ar, AAr)
        v = tree.apply(lambda v, r, Ar: v + first * r + second * Ar, v, r, Ar)
        r, p = tree.apply(lambda z, a, b: z - first * a - second * b, (r, p), (Ar, Ap), (AAr, AAp))
        residual = tree.norm(r)
        best, least = tree.where(residual < least, (v, residual), (best, least))
        ratio = tree.safe_divide(-1, second * sigma)
        return spent + _PRODUCTS_PER_ITERATION, v, r, p, ratio, residual, best, least

    start = spent, zero, b, zero, jnp.zeros_like(size), size, zero, size
    spent, *_, best, _ = jax.lax.while_loop(going, iterate, start)
    return spent, best


def _least_squares(r: Vector, a: Vector, b: Vector) -> tuple[Scalar, Scalar]:
    """The (s, t) that minimise ‖r − sa − tb‖, by Gram-Schmidt."""
    inverse = tree.safe_divide(1, tree.squared_norm(a))
    overlap = inverse * tree.dot(a, b)
    rest = tree.add_scaled(b, -overlap, a)
    t = tree.safe_divide(tree.dot(r, rest), tree.squared_norm(rest))
    return inverse * tree.dot(r, a) - t * overlap, t
