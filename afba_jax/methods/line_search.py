"""A search along a line that reads slopes alone, which keep their digits where values do not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.tree import Count, Flag, Scalar
from afba_jax.methods import tuning


class _Bracket(NamedTuple):
    count: Count
    length: Scalar
    """The next to try."""
    lower: tuple[Scalar, Scalar]
    """A length that is too short or just right, and the slope there as a share of the first."""
    upper: tuple[Scalar, Scalar]
    is_done: Flag


def line_search(slope_at: Callable[[Scalar], Scalar], slope: Scalar) -> Scalar:
    """The t ≤ 1 at which a convex function is nearly flat, from its `slope` at 0."""
    zero, one = jnp.zeros_like(slope), jnp.ones_like(slope)

    def narrow(last: _Bracket) -> _Bracket:
        t = last.length
        share = jax.lax.stop_gradient(slope_at(t) / -slope)
        is_short = share <= tuning.FLAT_SLOPE
        (a, at_a), (b, at_b) = lower, upper = (
            tree.where(is_short, (t, share), last.lower),
            tree.where(is_short, last.upper, (t, share)),
        )
        # A kink can lie anywhere, and very near 0, so secants take turns with geometric means.
        secant = a + (b - a) * at_a / (at_a - at_b)
        middle = jnp.where(a > 0, jnp.sqrt(a * b), b / tuning.BACKTRACK)
        length = jnp.where((last.count % 2 == 0) & (secant > a) & (secant < b), secant, middle)
        is_done = (abs(share) <= tuning.FLAT_SLOPE) | (a == 1)
        return _Bracket(last.count + 1, length, lower, upper, is_done)

    first = _Bracket(jnp.zeros((), jnp.int32), one, (zero, -one), (one, one), ~(slope < 0))
    return jax.lax.while_loop(
        lambda last: ~last.is_done & (last.count < tuning.MOST_TRIALS), narrow, first
    ).lower[0]
