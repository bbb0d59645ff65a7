"""The scales of a map whose entries are not stored, from products with random vectors."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.internal import has_callables
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.tree import Count, Vector
from afba_jax.methods import tuning
from afba_jax.operators.matrix import has_matrices


def holds_data(term: Any) -> bool:
    """Whether it holds a matrix or a callable. The library's other maps are evenly scaled."""
    return has_callables(term) or has_matrices(term)


def squared_sums(linear: LinearMap, like: Vector, weights: Vector, round: Count) -> Vector:
    """Σⱼ |Lᵢⱼ|² · weightsⱼ for each i, to within about a half, as a mean of squares."""
    roots = jax.tree.map(jnp.sqrt, weights)

    def square(draw: Array) -> Vector:
        noise = tree.noise_like(like, tuning.PROBES * round + draw)
        image = linear(tree.multiply(roots, noise))
        return jax.tree.map(lambda a: jnp.nan_to_num(abs(a) ** 2, posinf=0), image)

    def add(draw: Array, total: Vector) -> Vector:
        return tree.add_scaled(total, 3 / tuning.PROBES, square(draw))  # the noise has variance ⅓

    return jax.lax.fori_loop(0, tuning.PROBES, add, tree.zeros_like(jax.eval_shape(square, 0)))


def denoised(metric: Vector, is_seen: Vector) -> Vector:
    """`metric`, with an array's mean wherever probes could not tell an entry from it."""

    def each(scales: Array, is_seen: Array) -> Array:
        def mean(values: Array) -> Array:
            return jnp.sum(jnp.where(is_seen, values, 0)) / jnp.maximum(jnp.sum(is_seen), 1)

        centre = mean(jnp.log(scales))
        logs = jnp.where(is_seen, jnp.log(scales) - centre, 0)
        is_even = jnp.max(logs, initial=0) < jnp.log(tuning.EVEN_PEAK)
        is_even &= mean(logs**2) < tuning.EVEN_SPREAD**2
        return jnp.exp(centre + jnp.where(is_even, 0, logs))

    return jax.tree.map(each, metric, is_seen)
