"""Linear maps on pytrees as real matrices, for Newton steps, metrics and derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.internal import by_lapack
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.tree import Vector

_COLUMNS_AT_ONCE = 32
_SHIFT = 8  # rounding units of the diagonal, which keep a semidefinite matrix definite

Matrix = Float[Array, "rows columns"]


def real_size(vector: Vector) -> int:
    return sum(a.size * (2 if a.dtype.kind == "c" else 1) for a in jax.tree.leaves(vector))


def packed(vector: Vector) -> Float[Array, " size"]:
    """All real and imaginary parts, end to end."""
    return ravel_pytree(_as_real(vector))[0]


def unpacked(entries: Float[Array, " size"], like: Vector) -> Vector:
    def join(leaf: Array, parts: tuple[Array, ...]) -> Array:
        return jax.lax.complex(*parts) if jnp.iscomplexobj(leaf) else parts[0]

    return jax.tree.map(join, like, ravel_pytree(_as_real(tree.zeros_like(like)))[1](entries))


def transpose_of(linear: LinearMap, like: Vector) -> Matrix:
    """The transposed matrix of `linear`, on packed vectors shaped like `like`."""
    size, dtype = real_size(like), tree.real_dtype(like)

    def column(index: Array) -> Array:
        return packed(linear(unpacked((jnp.arange(size) == index).astype(dtype), like)))

    if size <= 4 * _COLUMNS_AT_ONCE:
        return jax.vmap(column)(jnp.arange(size))
    # Whole chunks, since a remainder would be compiled apart.
    indices = jnp.arange(size + -size % _COLUMNS_AT_ONCE)
    return jax.lax.map(column, indices, batch_size=_COLUMNS_AT_ONCE)[:size]


def shifted_diagonal(diagonal: Array, size: int) -> Array:
    """What to add to a semidefinite matrix, so that sums of `size` terms leave it definite."""
    shift = _SHIFT * size**0.5 * jnp.finfo(diagonal.dtype).eps * diagonal
    return jnp.where(diagonal > 0, shift, 1)


def _cholesky(matrix: Matrix) -> Matrix:
    """For a matrix that is positive semidefinite up to rounding. Only the lower half holds it."""
    shifted = matrix + shifted_diagonal(matrix, len(matrix))
    # As it is symmetric, its transpose is the same matrix in the layout that LAPACK takes.
    return jax.lax.linalg.cholesky_p.bind(
        jnp.where(jnp.eye(len(matrix), dtype=bool), shifted, matrix).T
    )


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the values and Vᴴ. On CUDA, JAX's own builds the square factor of the long side."""

    def direct(a: Array) -> tuple[Array, Array, Array]:
        return by_lapack(lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)), a)

    def after_qr(a: Array) -> tuple[Array, Array, Array]:
        if a.shape[-2] < a.shape[-1]:
            V, values, UT = after_qr(a.mT)
            return UT.mT, values, V.mT
        Q, R = jnp.linalg.qr(a)
        U, values, VH = direct(R)
        return Q @ U, values, VH

    if max(matrix.shape[-2:]) < 2 * min(matrix.shape[-2:]):
        return direct(matrix)
    return jax.lax.platform_dependent(matrix, cuda=after_qr, default=direct)


def whitened(matrix: Matrix, columns: Matrix) -> Matrix:
    """F⁻¹ · columns, for the Cholesky factor F of `matrix`."""
    return by_lapack(lambda a, b: solve_triangular(_cholesky(a), b, lower=True), matrix, columns)


def inverse(linear: LinearMap, like: Vector) -> Callable[[Vector], Vector]:
    """That of a symmetric positive definite map."""
    factor = by_lapack(_cholesky, transpose_of(linear, like))

    def solve(factor: Matrix, b: Array) -> Array:
        half = solve_triangular(factor, b, lower=True)
        return solve_triangular(factor, half, lower=True, trans=1)

    return lambda b: unpacked(by_lapack(solve, factor, packed(b)), like)


def _as_real(vector: Vector) -> Vector:
    return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else (a,), vector)
