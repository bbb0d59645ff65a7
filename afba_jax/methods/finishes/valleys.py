"""A screen for fits on which a small gradient does not mean a small error."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.internal import by_lapack
from afba_jax.base.linalg import dense
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.problems import AbstractProblem, Problem

_LARGEST_SCREENED = 256


def hides_a_slope(problem: AbstractProblem, x: Vector) -> Flag | None:
    """Whether h fits a tall matrix in which a column, or the target, nearly repeats the others.

    A large mean beside an intercept does that. The objective then falls along a valley whose slope
    is within the tolerance of a gradient. An exact repeat leaves no slope, and does not count.
    """
    parts = problem.h.as_loss() if isinstance(problem, Problem) and problem.h else None
    if parts is None:
        return None
    (loss, A), origin = parts, tree.zeros_like(x)
    image, size = tree.zeros_like(jax.eval_shape(A.__call__, origin)), dense.real_size(x)
    if size > _LARGEST_SCREENED or dense.real_size(image) <= size:
        return None
    slope = loss.grad(image)

    def sketch(draw: Count) -> tuple[Array, Scalar]:
        """A random mix of the rows. A few of them keep the angles between the columns."""
        mix = tree.noise_like(image, draw)
        return dense.packed(A.adjoint(mix)), tree.dot(mix, slope)

    columns, target = jax.lax.map(sketch, jnp.arange(32 * (size // 16 + 1)), batch_size=32)
    Q, R = by_lapack(jnp.linalg.qr, columns)
    new = jnp.append(abs(jnp.diagonal(R)), tree.norm(target - Q @ (target @ Q)))
    whole = jnp.append(jnp.linalg.norm(columns, axis=0), tree.norm(target))
    eps = float(jnp.finfo(new.dtype).eps)
    return jnp.any(
        (new > tuning.EXACT_REPEAT * eps * whole)
        & (new < tuning.NEAR_REPEAT[8 * new.itemsize] * whole)
    )
