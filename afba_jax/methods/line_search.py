"""A search along a line that reads slopes alone, which keep their digits where values do not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base.tree import Count, Flag, Scalar
from afba_jax.methods import tuning


class _Bracket(NamedTuple):
    count: Count
    figures: Float[Array, "5"]
    """The next length to try. Then one that is too short or just right and one that is too long,
    each with its slope as a share of the first."""
    is_done: Flag


def line_search(slope_at: Callable[[Scalar], Scalar], slope: Scalar) -> Scalar:
    """The t ≤ 1 at which a convex function is nearly flat, from its `slope` at 0."""

    def narrow(last: _Bracket) -> _Bracket:
        count, (t, a, at_a, b, at_b), _ = last
        share = jax.lax.stop_gradient(slope_at(t) / -slope)
        a, at_a, b, at_b = jnp.where(
            share <= tuning.FLAT_SLOPE,
            jnp.stack([t, share, b, at_b]),
            jnp.stack([a, at_a, t, share]),
        )
        # A kink can lie anywhere, and very near 0, so secants take turns with geometric means.
        secant = a + (b - a) * at_a / (at_a - at_b)
        middle = jnp.where(a > 0, jnp.sqrt(a * b), b / tuning.BACKTRACK)
        t = jnp.where((count % 2 == 0) & (secant > a) & (secant < b), secant, middle)
        is_done = (abs(share) <= tuning.FLAT_SLOPE) | (a == 1) | (count + 1 >= tuning.MOST_TRIALS)
        return _Bracket(count + 1, jnp.stack([t, a, at_a, b, at_b]), is_done)

    first = _Bracket(
        jnp.zeros((), jnp.int32), jnp.array([1, 0, -1, 1, 1], slope.dtype), ~(slope < 0)
    )
    return jax.lax.while_loop(lambda last: ~last.is_done, narrow, first).figures[1]
