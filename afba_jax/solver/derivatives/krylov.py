"""BiCGStab(2), for a real-linear system that may be singular.

A primal-dual step has eigenvalues near the imaginary axis, on which plain BiCGStab stalls.
Lineax's solvers also return their last iterate, which on a singular system can be far worse than
an earlier one, and treat complex vectors as a complex space, in which a prox's derivative is not
linear.
"""

from typing import Any

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.tree import Scalar, Vector
from afba_jax.methods import Count

_PRODUCTS_PER_ITERATION = 4


def solve(A: LinearMap, b: Vector, rtol: Any, spent: Count, limit: int) -> tuple[Count, Vector]:
    """Sleijpen and Fokkema's iteration. Returns the products spent so far and the best iterate."""
    size, zero = tree.norm(b), tree.zeros_like(b)
    # A generic shadow vector avoids the breakdown that b meets on sparse or skew systems.
    shadow = tree.add_scaled(b, size / tree.size(b) ** 0.5, tree.noise_like(b))

    def going(carry: Any) -> Any:
        spent, *_, residual, _, least = carry
        unfinished = (spent + _PRODUCTS_PER_ITERATION < limit) & (least > rtol * size)
        return unfinished & (residual * jnp.finfo(size.dtype).eps ** 0.5 < least)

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
