"""The dual active-set method of Goldfarb and Idnani (1983), on K alone.

A round takes the most violated row, and raises its multiplier while the active rows stay tight.
Either it becomes tight and joins them, or another multiplier reaches 0 first and that row leaves.
All members of a batch take each round together.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from afba_jax.base.tree import Count, Flag, Scalar
from afba_jax.methods.active_set.slots import Entry, Gram, PerSlot, Slots
from afba_jax.problems.intervals import Rows

_ROUNDS_PER_SLOT = 16  # only a cycle takes more
_NOISE = 16  # rounding units of the way travelled, which is no violation
_LEAST_SHARE = 0.7  # as a power of the rounding unit: less is the noise of the largest share


class Outcome:
    OPEN, SOLVED, BLOCKED, OUT_OF_SLOTS = range(4)


class Gaps(NamedTuple):
    """The subproblem, as seen from the multipliers that it starts with."""

    above: Rows
    """Gx − upper."""
    below: Rows
    """lower − Gx."""
    multipliers: Rows
    way: Scalar
    """The length of the move that led there, which sets their rounding."""


class Dual(NamedTuple):
    """The multipliers that make the active rows tight, and what they do to all rows."""

    slots: Slots
    changes: PerSlot
    """Of the multipliers. They are kept apart from the start, lest it round them away."""
    step: PerSlot
    """The last part of them, which `fall` does not hold yet."""
    fall: Rows
    """K · changes."""
    is_active: Bool[Array, " rows"]
    guess: Rows
    """The multipliers of a warm start, for the rows that have yet to be tried."""
    entry: Entry
    side: Scalar
    """That of the row that is entering, or 0 if none is."""
    way: Scalar
    outcome: Count

    def applied(self, K: Gram) -> "Dual":
        # A slot that was just freed still names the row whose multiplier fell to 0.
        fall = self.fall + jnp.zeros_like(self.fall).at[self.slots.rows].add(self.step) @ K
        return self._replace(fall=fall, way=self.way + jnp.max(abs(self.step)))

    def ray(self) -> Rows:
        """The direction in which the multipliers of a blocked member can grow for ever."""
        own = jnp.arange(len(self.fall)) == self.entry.row
        return self.side * jnp.where(own, 1, self.slots.spread(-self.entry.shares, self.fall))


def tightened(slots: Slots, guess: Rows, gaps: Gaps, is_wanted: Flag) -> Dual:
    """The start, with the step that brings the rows in `slots` to their bounds."""
    excess = jnp.where(slots.sides > 0, gaps.above[slots.rows], -gaps.below[slots.rows])
    step = slots.solve(jnp.where(slots.sides == 0, 0, excess))
    is_active = slots.spread(slots.sides, gaps.above) != 0
    zero, outcome = jnp.zeros_like(gaps.way), jnp.where(is_wanted, Outcome.OPEN, Outcome.SOLVED)
    none = Entry(slots.rows[0], jnp.zeros_like(step), zero)
    fall = jnp.zeros_like(gaps.above)
    outcome = outcome.astype(jnp.int32)
    return Dual(slots, step, step, fall, is_active, guess, none, zero, gaps.way, outcome)


def optimal(K: Gram, gaps: Gaps, dual: Dual, is_roomy: bool, is_linear: bool) -> Dual:
    """After rounds until all members have ended. Unless the slots are `is_roomy`, one may run out.

    If it `is_linear`, the guessed rows join and nothing else changes.
    """

    def unfinished(carry: tuple[Count, Dual]) -> Flag:
        count, dual = carry
        has_slots = ~eqxi.unvmap_any(dual.outcome == Outcome.OUT_OF_SLOTS)
        has_rounds = count < _ROUNDS_PER_SLOT * len(dual.step) + len(K)
        return eqxi.unvmap_any(dual.outcome == Outcome.OPEN) & has_slots & has_rounds

    def iterate(carry: tuple[Count, Dual]) -> tuple[Count, Dual]:
        return carry[0] + 1, _round(K, gaps, carry[1].applied(K), is_roomy, is_linear)

    return jax.lax.while_loop(unfinished, iterate, (jnp.asarray(0), dual))[1]


def _round(K: Gram, gaps: Gaps, dual: Dual, is_roomy: bool, is_linear: bool) -> Dual:
    slots, eps, is_open = dual.slots, jnp.finfo(K.dtype).eps, dual.outcome == Outcome.OPEN
    above, below, is_entering = gaps.above - dual.fall, gaps.below + dual.fall, dual.side != 0
    # Guessed rows come first, the largest multiplier foremost, and join whatever their signs.
    violations = jnp.where(dual.is_active, -jnp.inf, jnp.maximum(above, below))
    is_guessing = jnp.any(dual.guess != 0)
    worst = _largest(jnp.where(is_guessing, abs(dual.guess), violations))
    entry = slots.entry(K, jnp.where(is_entering, dual.entry.row, worst))
    row, shares = entry.row, entry.shares
    over, under = gaps.above[row] - dual.fall[row], gaps.below[row] + dual.fall[row]
    side = jnp.copysign(1, jnp.where(is_guessing, dual.guess[row], over - under))
    side = jnp.where(is_entering, dual.side, side)
    violation, is_searching = jnp.where(side > 0, over, under), ~is_guessing & (not is_linear)
    is_violated = (violation > _NOISE * eps * dual.way) & ~dual.is_active[row]
    is_violated = is_entering | (is_searching & is_violated)

    # How far the new multiplier can grow before its row is tight, and before each other is 0.
    multipliers = gaps.multipliers[slots.rows] + dual.changes
    has_room = (entry.novelty > 0) & (~slots.is_full if is_roomy else True)
    full = jnp.where(has_room, violation / entry.novelty, jnp.inf)
    sizes, rates = slots.sides * multipliers, side * slots.sides * shares
    shrinks = is_violated & (rates > eps**_LEAST_SHARE * jnp.max(abs(shares)))
    limits = jnp.where(shrinks, sizes / rates, jnp.inf)
    # A warm start can hold a multiplier of the wrong sign. It leaves before any row enters.
    is_wrong = is_searching & ~is_entering & jnp.any(sizes < 0)
    limits = jnp.where(is_wrong, sizes, limits)

    leaves = is_open & (is_wrong | (jnp.min(limits) < full)) & (not is_linear)
    joins = is_open & (is_guessing | is_violated) & ~leaves & has_room
    leaving = leaves & (jnp.arange(len(limits)) == _largest(-limits))
    free = joins & slots.next_free
    fewer, coupled = (slots, 0) if is_linear else slots.without(leaving)
    step = jnp.where(joins, side * full * jnp.where(free, 1, -shares), 0)
    step -= jnp.sum(jnp.where(leaving, multipliers, 0)) * coupled
    changes = jnp.where(free, -gaps.multipliers[row], dual.changes) + step

    toggled = jnp.where(joins, row, jnp.max(jnp.where(leaving, slots.rows, -1)))
    overflows, places = joins & slots.is_full, jnp.arange(len(above))
    outcome = jnp.select(
        [~is_open, overflows, leaves | joins | is_guessing, is_violated],
        [dual.outcome, Outcome.OUT_OF_SLOTS, Outcome.OPEN, Outcome.BLOCKED],
        Outcome.SOLVED,
    )
    return dual._replace(
        slots=fewer.with_row(entry, side, free),
        changes=changes,
        step=step,
        is_active=dual.is_active ^ (places == toggled),
        guess=jnp.where((places == row) & ~overflows, 0, dual.guess),
        entry=entry,
        side=jnp.where(is_open, jnp.where(is_violated & ~is_wrong & ~joins, side, 0), dual.side),
        outcome=outcome.astype(jnp.int32),
    )


def _largest(values: Array) -> Count:
    """Its first index. Two plain reductions are faster than `argmax` on a CPU."""
    places = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.min(jnp.where(values < jnp.max(values), len(values) - 1, places))
