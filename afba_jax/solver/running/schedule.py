"""The step numbers at which a run is tested."""

from typing import Any

import jax.numpy as jnp

from afba_jax.methods import Count, Method

# A test costs three steps or more, so tests thin out: from each of these step numbers on, they
# come at the given interval, which balances their cost against the steps taken in vain.
_SCHEDULE = ((0, 8), (16, 16), (64, 32), (512, Method.longest_run))


def next_test(clock: Count, longest: int) -> Count:
    interval = jnp.zeros_like(clock)
    for start, length in _SCHEDULE:
        interval = jnp.where(clock >= start, min(length, longest), interval)
    return (clock | (interval - 1)) + 1  # the intervals are powers of two


def tests_until(clock: Any) -> Any:
    ends = [start for start, _ in _SCHEDULE[1:]] + [2**31 - Method.longest_run]
    spans = zip(_SCHEDULE, ends, strict=True)
    return sum((jnp.clip(clock, a, b) - a + length - 1) // length for (a, length), b in spans)
