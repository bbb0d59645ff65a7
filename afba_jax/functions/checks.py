"""A check for users' own functions."""

from typing import Any

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.arrays import as_vector
from afba_jax.base.scope import scoped
from afba_jax.base.tree import Scalar, Vector
from afba_jax.functions.base import Function


@scoped
def check_prox(f: Function, x: Any, *, rtol: float | None = None) -> None:
    """Raise `AssertionError` unless f(z) ≥ f(p) + ⟨v − p, z − p⟩ / step for p = prox(v, step).

    That inequality, for every z, defines the prox. It is tried for several steps and points v
    around `x`, against the other proxes, and points z at several distances from p.

    Example:
        >>> fn.check_prox(fn.L1(), [3.0, -0.5])
    """
    x = as_vector(x)
    f, dtype = f.bind(x), tree.real_dtype(x)
    tolerance = float(jnp.finfo(dtype).eps) ** 0.6 * 10 if rtol is None else rtol
    steps = jnp.array([1.0, 0.3, 4.0] * 4, dtype)
    spreads = jnp.repeat(jnp.array([0.0, 0.3, 1.0, 4.0], dtype), 3)
    size = jnp.where(tree.largest(x) > 0, tree.largest(x), 1)
    noise = tree.noise_like(jax.tree.map(lambda leaf: jnp.stack([leaf] * len(steps)), x))

    def evaluate(step: Scalar, spread: Scalar, noise: Vector) -> tuple[Vector, Vector, Scalar]:
        v = tree.add_scaled(x, spread * size, noise)
        p = f.prox(v, step)
        return v, p, f(p)

    def is_beaten(step: Scalar, v: Vector, p: Vector, value: Scalar) -> Any:
        slope = tree.divide(tree.subtract(v, p), step)
        room = tolerance * (abs(value) + (tree.squared_norm(v) + tree.squared_norm(p)) / step)

        def by(target: Vector, share: Scalar) -> Any:
            move = tree.multiply(share, tree.subtract(target, p))
            return f(tree.add(p, move)) < value + tree.dot(slope, move) - room

        shares = jnp.array([1.0, 0.1, 0.01], dtype)
        return jax.vmap(lambda z: jax.vmap(lambda share: by(z, share))(shares))(targets).any()

    points, proxes, values = jax.jit(jax.vmap(evaluate))(steps, spreads, noise)
    if not jnp.all(jnp.isfinite(values)):
        raise AssertionError("The value is not finite at a point that the prox returned.")
    targets = jax.tree.map(lambda v, p: jnp.concatenate([v, p]), points, proxes)
    beaten = jax.jit(jax.vmap(is_beaten))(steps, points, proxes, values)
    if jnp.any(beaten):
        raise AssertionError(
            f"The prox is wrong at step {steps[jnp.argmax(beaten)]:.3g}: it does not minimize "
            "f(z) + ‖z − x‖² / (2 step). Look for a missing step or weight, or a non-convex f."
        )
