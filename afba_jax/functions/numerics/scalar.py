"""Scalar building blocks whose derivatives are finite at kinks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree


def square(x: Array) -> Array:
    """|x|²."""
    return jnp.real(x * jnp.conj(x))


def magnitude(x: Array) -> Array:
    return tree.safe_sqrt(square(x)) if jnp.iscomplexobj(x) else x * jnp.sign(x)


def phase(x: Array) -> Array:
    """x / |x|, and 0 at 0. A real x is not divided, since a tiny one would overflow derivatives."""
    return tree.safe_divide(x, magnitude(x)) if jnp.iscomplexobj(x) else jnp.sign(x)


def clip(x: Array, lower: Any, upper: Any) -> Array:
    """Unlike `jnp.clip`, this gives a bound the whole derivative where x touches it."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def ball_factor(squared_norm: Array, radius: Any) -> Array:
    """min(1, radius/‖x‖), which scales x into the ball."""
    # XLA may evaluate the two tests in different loops, with different rounding. So the stand-in
    # of 1 has to stay well away from the boundary, where the second test could pick it.
    safe = jnp.where(squared_norm > radius * radius / 2, squared_norm, 1)
    return jnp.where(squared_norm >= radius * radius, radius * jax.lax.rsqrt(safe), 1)


def clip_magnitude(x: Array, limit: Any) -> Array:
    return x * ball_factor(square(x), limit) if jnp.iscomplexobj(x) else clip(x, -limit, limit)


def shrink(x: Array, threshold: Any) -> Array:
    """Soft thresholding."""
    return x - clip_magnitude(x, threshold)


def safe_log(x: Array) -> Array:
    """log x for x > 0, and 0 elsewhere."""
    return jnp.log(jnp.where(x > 0, x, 1))


def positive_root(b: Array, c: Any) -> Array:
    """The root z ≥ 0 of z² − bz − c, for c ≥ 0, without cancellation."""
    root = tree.safe_sqrt(b * b + 4 * c)
    return jnp.where(b > 0, (b + root) / 2, tree.safe_divide(2 * c, root - jnp.where(b > 0, 0, b)))


def wright_omega(a: Array) -> Array:
    """The w with w + log w = a, by Newton's method on log w, which converges from above."""
    u = jnp.where(a < 1, a, safe_log(a))
    u = jax.lax.fori_loop(0, 7, lambda _, u: u - (u + jnp.exp(u) - a) / (1 + jnp.exp(u)), u)
    return jnp.where(u > 1, a - u, jnp.exp(jnp.minimum(u, 1)))


def increasing_root(function: Callable[[Array], Array], lower: Array, upper: Array) -> Array:
    """The zero in [lower, upper] of an entrywise function that crosses from − to + there.

    Newton's method finds it, safeguarded by bisection. Its derivatives are the implicit ones.
    """
    lower, upper = jnp.broadcast_arrays(*jax.lax.stop_gradient((lower, upper)))

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        return tree.safe_divide(change, linear(jnp.ones_like(change)))

    def solve(function: Callable[[Array], Array], _: Array) -> Array:
        return _bracketed_root(function, lower, upper)

    return jax.lax.custom_root(function, lower, solve, divide)


def _bracketed_root(function: Callable[[Array], Array], lower: Array, upper: Array) -> Array:
    eps = jnp.finfo(lower.dtype).eps

    def newton(x: Array) -> tuple[Array, Array]:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        return value, tree.safe_divide(value, slope, jnp.where(value == 0, 0, jnp.inf))

    def iterate(carry: Any) -> Any:
        count, x, lower, upper, last, done = carry
        value, step = jax.lax.stop_gradient(newton(x))
        lower, upper = jnp.where(value < 0, x, lower), jnp.where(value > 0, x, upper)
        trusted = (x - step >= lower) & (x - step <= upper) & (jnp.abs(step) <= jnp.abs(last) / 2)
        step = jnp.where(trusted, step, x - (lower + upper) / 2)
        done |= ~(jnp.abs(step) > 4 * eps * jnp.abs(x)) | (trusted & (jnp.abs(step) < eps * tiny))
        return (
            count + 1,
            jnp.where(done, x, x - step),
            lower,
            upper,
            jnp.where(trusted, step, upper - lower),
            done,
        )

    tiny = jnp.minimum(upper - lower, 1)
    start = 0, (lower + upper) / 2, lower, upper, upper - lower, jnp.zeros(lower.shape, bool)
    return jax.lax.while_loop(lambda c: (c[0] < 200) & ~jnp.all(c[-1]), iterate, start)[1]
