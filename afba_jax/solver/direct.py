"""A dense factorisation of a small real-linear map that may be singular."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.linear import LinearMap
from afba_jax.base.tree import Vector

_SHIFT = 32  # rounding units: eigenvalues below this cannot be told from 0
_COLUMNS_AT_ONCE = 32


def real_size(vector: Vector) -> int:
    return tree.size(jax.eval_shape(_as_real, vector))


def inverses(matrix: LinearMap, like: Vector) -> tuple[LinearMap, LinearMap]:
    """(M + δ)⁻¹M(M + δ)⁻¹, which inverts M but drops its null space; and its transpose."""
    flat, unflatten = ravel_pytree(_as_real(like))
    identity, shift = jnp.eye(flat.size, dtype=flat.dtype), _SHIFT * jnp.finfo(flat.dtype).eps

    def pack(vector: Vector) -> Array:
        return ravel_pytree(_as_real(vector))[0]

    def unpack(entries: Array) -> Vector:
        def join(leaf: Array, parts: tuple[Array, ...]) -> Array:
            return jax.lax.complex(*parts) if jnp.iscomplexobj(leaf) else parts[0]

        return jax.tree.map(join, like, unflatten(entries))

    def column(unit: Array) -> Array:
        return pack(matrix(unpack(unit)))

    # Whole chunks, since a remainder would be compiled apart.
    units = jnp.pad(identity, ((0, -flat.size % _COLUMNS_AT_ONCE), (0, 0)))
    columns = jax.lax.map(column, units, batch_size=_COLUMNS_AT_ONCE)[: flat.size]
    factors = lu_factor(jax.lax.stop_gradient(columns).T + shift * identity)

    def invert(b: Vector, transpose: int) -> Vector:
        once = lu_solve(factors, pack(b), transpose)
        return unpack(once - shift * lu_solve(factors, once, transpose))

    def conjugate(vector: Vector) -> Vector:  # JAX transposes without conjugating
        return jax.tree.map(jnp.conj, vector)

    return lambda b: invert(b, 0), lambda b: conjugate(invert(conjugate(b), 1))


def _as_real(vector: Vector) -> Vector:
    return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else (a,), vector)
