"""A linear model of a fixed-point map T, fitted to its last few values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.internal import by_lapack
from afba_jax.base.linalg import dense
from afba_jax.base.tree import Count, Flag, Vector
from afba_jax.methods import tuning


class Model(NamedTuple):
    """Differences of the residuals z − Tz, of norm 1, and of the images Tz, along a first axis."""

    residuals: Vector
    images: Vector
    gram: Float[Array, "memory memory"]
    count: Count
    """How many have come since it was cleared."""

    @staticmethod
    def empty(like: Vector) -> "Model":
        least, most = tuning.ANDERSON_MEMORY
        size = min(max(tuning.ANDERSON_ENTRIES // (2 * dense.real_size(like) or 1), least), most)
        rows = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), like)
        gram = jnp.zeros((size, size), tree.real_dtype(like))
        return Model(rows, rows, gram, jnp.zeros((), jnp.int32))

    def with_pair(self, pair: tuple[Vector, Vector], is_wanted: Flag) -> "Model":
        size, slot = tree.norm(pair[0]), self.count % len(self.gram)
        is_wanted &= (size > 0) & jnp.isfinite(size + tree.norm(pair[1]))
        pair = tree.multiply(tree.safe_divide(1, size), pair)
        residuals, images = jax.tree.map(
            lambda rows, new: rows.at[slot].set(jnp.where(is_wanted, new, rows[slot])),
            (self.residuals, self.images),
            pair,
        )
        products = _products(residuals, jax.tree.map(lambda rows: rows[slot], residuals))
        gram = self.gram.at[slot].set(products).at[:, slot].set(products)
        return Model(residuals, images, gram, self.count + is_wanted)

    def correction(self, residual: Vector) -> Vector:
        """From the image of a point with this residual, to that of the least under the model."""
        is_used, eps = jnp.arange(len(self.gram)) < self.count, jnp.finfo(self.gram.dtype).eps
        ridge = float(eps) ** tuning.ANDERSON_RIDGE / len(self.gram)
        gram = jnp.where(is_used & is_used[:, None], self.gram, 0) + ridge * jnp.eye(len(is_used))
        products = jnp.where(is_used, _products(self.residuals, residual), 0)
        system = tree.stop_gradient((gram.astype(products.dtype), products))
        weights = by_lapack(jnp.linalg.solve, *system)
        return jax.tree.map(lambda rows: -jnp.tensordot(weights, rows, 1), self.images)


def _products(rows: Vector, vector: Vector) -> Array:
    parts = jax.tree.map(lambda a, v: jnp.tensordot(a, jnp.conj(v), v.ndim).real, rows, vector)
    return sum(jax.tree.leaves(parts))  # pyright: ignore
