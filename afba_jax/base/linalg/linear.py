"""Linear algebra on maps given as callables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

from afba_jax.base import tree
from afba_jax.base.spaces import Space
from afba_jax.base.tree import Vector

LinearMap = Callable[[Vector], Vector]


def transposed(apply: LinearMap, domain: Space, y: Vector) -> Vector:
    """The adjoint of `apply` at y, for inputs of exactly the types in `domain`."""
    image = jax.eval_shape(apply, domain)
    y = jax.tree.map(lambda y, like: jnp.conj(y).astype(like.dtype), y, image)
    return jax.tree.map(jnp.conj, jax.linear_transpose(apply, domain)(y)[0])


def typed_like(space: Space, *data: Vector) -> Space:
    """`space` with the common type of `data`."""
    dtype = jnp.result_type(float, *jax.tree.leaves(data))
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), space)


def solve_definite(product: LinearMap, rhs: Vector, guess: Vector = None) -> Vector:
    """Solve a positive (semi)definite system to rounding by conjugate gradients; differentiable."""
    image = jax.eval_shape(product, rhs)
    rhs = jax.tree.map(lambda b, like: b.astype(jnp.result_type(b, like.dtype)), rhs, image)
    tolerance = 8 * float(jnp.finfo(tree.real_dtype(rhs)).eps)
    # Stopped out here: JAX cannot differentiate a solve in which only the guess has a tangent.
    guess = tree.stop_gradient(guess)

    def solve(matrix: LinearMap, b: Vector) -> Vector:
        # Scaled to size 1, since the method squares a vector that may be tiny.
        peak = tree.largest(b)
        unit = jnp.where(peak > 0, peak, 1)
        start = None
        if guess is not None:
            # Derivative solves see the guess too, so use it only where it helps.
            start = jax.tree.map(lambda g, b: g.astype(b.dtype), guess, b)
            helps = tree.largest(tree.subtract(b, matrix(start))) < peak
            start = tree.where(helps, tree.divide(start, unit), 0)
        return tree.multiply(unit, cg(matrix, tree.divide(b, unit), start, tol=tolerance)[0])

    return jax.lax.custom_linear_solve(product, tied(rhs), solve, solve)


def linear_solution(matrix: LinearMap, b: Vector, solve: Any, transposed: Any) -> Vector:
    """`lax.custom_linear_solve`, whose rules fail if only some leaves of a vector have tangents."""

    def whole(v: Vector) -> Vector:
        return tied(matrix(tied(v)))

    return tied(jax.lax.custom_linear_solve(whole, tied(b), solve, transposed))


def tied(b: Vector) -> Vector:
    """b, with each leaf formally depending on all: JAX cannot transpose a partly constant b."""
    empties = [jax.lax.slice_in_dim(leaf[None], 0, 0).real for leaf in jax.tree.leaves(b)]
    return tree.add(b, tree.total(empties))
