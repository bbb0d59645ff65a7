"""The largest eigenvalue of a positive semidefinite map, from products alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.internal import stored
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.spaces import Space
from afba_jax.base.tree import Scalar, Vector

# From a random start in n dimensions, k Lanczos steps fall short by a fraction ε with probability
# under 1.65 √n exp(−√ε (2k − 1)) (Kuczyński and Woźniakowski, 1992): here 1.5e-6 √n for any gap.
_EXPONENT = 13.95
LANCZOS_STEPS = 32
_SECTIONS, _SEARCHES = 128, 5  # 35 bits
_POWER_STEPS, _ROUNDING = 3, 1e-4


def eigenvalue_bound(product: LinearMap, space: Space, steps: int = LANCZOS_STEPS) -> Scalar:
    """An upper bound on the largest eigenvalue: 5% high from 32 steps, and 25% from 16.

    It carries no derivative.
    """
    shortfall = (_EXPONENT / (2 * steps - 1)) ** 2
    return eigenvalue_estimate(product, space, steps) / (1 - shortfall)


def perron_bound(product: LinearMap, space: Space, steps: int = _POWER_STEPS) -> Scalar:
    """max (Bv)ᵢ/vᵢ near the top eigenvector v: a certain bound if no entry of B is negative."""

    def power(_: Any, carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        image = jax.tree.map(jnp.real, jax.lax.stop_gradient(product(carry[0])))
        ratio = tree.largest(tree.apply(tree.safe_divide, image, carry[0]))
        return tree.multiply(tree.safe_divide(1, tree.largest(image)), image), ratio

    ones, dtype = (
        jax.tree.map(lambda a: jnp.ones(a.shape, a.dtype).real, space),
        tree.real_dtype(space),
    )
    return jax.lax.fori_loop(0, steps, power, (ones, jnp.zeros((), dtype)))[1] * (1 + _ROUNDING)


def eigenvalue_estimate(product: LinearMap, space: Space, steps: int = LANCZOS_STEPS) -> Scalar:
    """The Lanczos estimate of the largest eigenvalue, which approaches it from below."""
    start = tree.noise_like(space)
    start = tree.noise_like(jax.eval_shape(product, start))  # a complex map makes it complex
    dimension = tree.size(space)
    if dimension == 0:
        return jnp.zeros((), tree.real_dtype(start))

    def lanczos(carry: Any, _: None) -> tuple[Any, Array]:
        previous, direction, unit = carry
        coupling = tree.norm(direction)
        current = stored(tree.multiply(tree.safe_divide(1, coupling), direction))
        image = jax.lax.stop_gradient(product(current))
        # Work in units of the first image, whose squares might overflow in float32.
        unit = jax.lax.cond(unit == 0, lambda: tree.largest(image), lambda: unit)
        image = tree.multiply(tree.safe_divide(1, unit), image)
        image = tree.add_scaled(image, -coupling, previous)
        diagonal = tree.dot(current, image)
        direction = tree.add_scaled(image, -diagonal, current)
        return (current, direction, unit), jnp.stack([diagonal, coupling])

    steps = min(steps, 2 * dimension)
    first = tree.zeros_like(start), start, jnp.zeros((), tree.real_dtype(start))
    (*_, unit), rows = jax.lax.scan(lanczos, first, length=steps)
    return unit * _largest_of_tridiagonal(*jax.lax.stop_gradient(rows).T)


def _largest_of_tridiagonal(diagonal: Array, couplings: Array) -> Scalar:
    """From below, by a search for the least s at which sI − T has only positive pivots.

    Unlike a factorisation, it runs side by side for a batch, and on each member's own device.
    """
    couplings = couplings.at[0].set(0)

    def narrow(_: Any, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        lowest, width = bracket[0], bracket[1] / _SECTIONS
        shifts = lowest + width * jnp.arange(1, _SECTIONS + 1, dtype=width.dtype)

        def eliminate(pivots: Array, row: tuple[Scalar, Scalar]) -> tuple[Array, None]:
            return jnp.where(pivots > 0, shifts - row[0] - row[1] / pivots, pivots), None

        pivots = jax.lax.scan(eliminate, jnp.ones_like(shifts), (diagonal, couplings**2))[0]
        return lowest + width * jnp.sum(pivots <= 0, dtype=width.dtype), width

    return jax.lax.fori_loop(0, _SEARCHES, narrow, (jnp.max(diagonal), 2 * jnp.max(couplings)))[0]
