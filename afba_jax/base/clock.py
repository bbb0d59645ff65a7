"""Step numbers that thin out as a run goes on."""

from afba_jax.base.tree import Count, Flag


def at_doubling(clock: Count, times: int = 1) -> Flag:
    """Whether `clock` is among `times` (1, 2, 4, …) evenly spaced numbers in each doubling."""
    lowest_bit = clock & -clock
    return (2 * times * lowest_bit > clock) | (clock == 0)
