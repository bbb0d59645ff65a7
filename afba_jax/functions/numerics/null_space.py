"""Directions that an operator maps to zero, for certificates of unboundedness."""

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

from afba_jax.base import tree
from afba_jax.base.tree import Scale, Vector
from afba_jax.operators import Operator

_MOST_STEPS = 32  # a drift is nearly null already, and a solver asks again later


def null_direction(A: Operator, direction: Vector) -> Vector:
    """A vector near `direction` that A maps to 0 up to rounding. It is 0 if none is found."""
    A, direction = tree.stop_gradient((A, direction))
    rows, columns = _sizes(A, direction)
    eps = jnp.finfo(tree.real_dtype(direction)).eps

    def scaled(z: Vector) -> Vector:
        return _over(A(_over(z, columns)), rows)

    def adjoint(w: Vector) -> Vector:
        return _over(A.adjoint(_over(w, rows)), columns)

    z = tree.multiply(columns, direction)
    unit = tree.largest(z)
    z = _over(z, unit)
    image = scaled(z)
    room = 8 * eps * max(1, tree.size(image) / max(1, tree.size(z))) ** 0.5
    # The tolerance is absolute: below rounding the system has no solution, and the steps diverge.
    limits = {"tol": 0, "atol": room * tree.norm(z) / 4, "maxiter": _MOST_STEPS}
    z = tree.subtract(z, adjoint(cg(lambda w: scaled(adjoint(w)), image, **limits)[0]))
    z = tree.where(tree.norm(scaled(z)) <= room * tree.norm(z), tree.multiply(unit, z), 0)
    return tree.apply(lambda z, size, d: tree.safe_divide(z, size, d), z, columns, direction)


def _sizes(A: Operator, like: Vector) -> tuple[Scale, Scale]:
    """Divisors that level the rows and columns, so that small units do not pass for zero."""
    magnitudes = A.entrywise(jnp.abs)
    if magnitudes is None:
        probe = tree.noise_like(like)
        return tree.safe_divide(tree.norm(A(probe)), tree.norm(probe)), 1.0
    image, dtype = jax.eval_shape(A.__call__, like), tree.real_dtype(like)
    columns = magnitudes.adjoint(jax.tree.map(lambda leaf: jnp.ones(leaf.shape, dtype), image))
    return magnitudes(jax.tree.map(lambda size: tree.safe_divide(1, size), columns)), columns


def _over(x: Vector, sizes: Scale) -> Vector:
    return tree.apply(tree.safe_divide, x, sizes)
