"""A dense factorisation of a small real-linear map that may be singular."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from afba_jax.base.internal import by_lapack
from afba_jax.base.linalg import dense
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.tree import Vector

_SHIFT = 32  # rounding units: eigenvalues below this cannot be told from 0


def inverses(matrix: LinearMap, like: Vector) -> tuple[LinearMap, LinearMap]:
    """(M + δ)⁻¹M(M + δ)⁻¹, which inverts M but drops its null space; and its transpose."""
    entries = jax.lax.stop_gradient(dense.transpose_of(matrix, like)).T
    shift = _SHIFT * jnp.finfo(entries.dtype).eps
    factors = by_lapack(lu_factor, entries + shift * jnp.eye(len(entries), dtype=entries.dtype))

    def invert(b: Vector, transpose: int) -> Vector:
        def twice(factors: tuple[Array, Array], b: Array) -> Array:
            once = lu_solve(factors, b, transpose)
            return once - shift * lu_solve(factors, once, transpose)

        return dense.unpacked(by_lapack(twice, factors, dense.packed(b)), like)

    def conjugate(vector: Vector) -> Vector:  # JAX transposes without conjugating
        return jax.tree.map(jnp.conj, vector)

    return lambda b: invert(b, 0), lambda b: conjugate(invert(conjugate(b), 1))
