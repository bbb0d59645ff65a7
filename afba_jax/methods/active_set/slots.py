"""The active rows, with a factor of their block of K that follows as rows join and leave.

Each change is one rank-one update of an array of fixed size, so the members of a batch can make
different changes in the same operations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from afba_jax.base import tree
from afba_jax.base.tree import Count, Flag, Scalar

PerSlot = Float[Array, " slots"]
Gram = Float[Array, "rows rows"]
"""K = GH⁻¹Gᵀ, scaled to a diagonal of 1. A zero row has 0 there."""

_DEPENDENT = 256  # rounding units: a row that adds less to the others is one of their combinations


class Entry(NamedTuple):
    """How a row stands to the active ones."""

    row: Count
    shares: PerSlot
    """r = K[active, active]⁻¹ K[active, row]."""
    novelty: Scalar
    """z = K[row, row] − r · K[active, row], or 0 if the row depends on them."""


class Slots(NamedTuple):
    rows: Int[Array, " slots"]
    sides: PerSlot
    """1 at an upper bound, −1 at a lower one, and 0 in a free slot."""
    root: Float[Array, "slots slots"]
    """T, with TᵀT = K[active, active]⁻¹. An update of that inverse would lose twice the digits."""

    @staticmethod
    def empty(count: int, like: Array) -> "Slots":
        zeros = jnp.zeros((count, count), like.dtype)
        return Slots(jnp.zeros(count, jnp.int32), zeros[0], zeros)

    def widened(self, count: int) -> "Slots":
        return Slots(*(jnp.pad(part, (0, count - len(part))) for part in self))

    @property
    def is_full(self) -> Flag:
        return jnp.all(self.sides != 0)

    @property
    def next_free(self) -> Array:
        """A mask of one slot, or of none."""
        places = jnp.arange(len(self.rows))
        return places == jnp.min(jnp.where(self.sides == 0, places, len(places)))

    def solve(self, b: PerSlot) -> PerSlot:
        """K[active, active]⁻¹ b."""
        return _times(_times(b, self.root.T), self.root)

    def entry(self, K: Gram, row: Count) -> Entry:
        half = _times(K[row, self.rows], self.root.T)
        shares, novelty = _times(half, self.root), K[row, row] - jnp.sum(half**2)
        noise = _DEPENDENT * jnp.finfo(K.dtype).eps * (1 + jnp.sum(shares**2))
        return Entry(row, shares, jnp.where(novelty > noise, novelty, 0))

    def with_row(self, entry: Entry, side: Scalar, slot: Array) -> "Slots":
        """With that row in the slot that the mask names. T gains the row (e − r)/√z."""
        new = tree.safe_divide(jnp.where(slot, 1, -entry.shares), jnp.sqrt(entry.novelty))
        rows, sides = jnp.where(slot, entry.row, self.rows), jnp.where(slot, side, self.sides)
        return Slots(rows, sides, jnp.where(slot[:, None], new, self.root))

    def without(self, slot: Array) -> tuple["Slots", PerSlot]:
        """With the masked slot free; and how the multipliers change as its own grows by 1.

        A reflection gathers the slot's column of T in the slot's row, and both are struck out.
        """
        index = jnp.max(jnp.where(slot, jnp.arange(len(slot)), 0))
        column, row = self.root[:, index] * jnp.any(slot), self.root[index]
        square, corner = jnp.sum(column**2), column[index]
        length, coupled = jnp.copysign(jnp.sqrt(square), corner), _times(column, self.root)
        reflection = tree.safe_divide(coupled + length * row, square + length * corner)
        root = jnp.where(slot[:, None] | slot, 0, self.root - jnp.outer(column, reflection))
        freed = Slots(self.rows, jnp.where(slot, 0, self.sides), root)
        return freed, tree.safe_divide(coupled, square)

    def spread(self, values: PerSlot, like: Array) -> Array:
        """Each value in its row, and 0 in the other rows."""
        return jnp.zeros_like(like).at[self.rows].add(jnp.where(self.sides == 0, 0, values))


def _times(vector: Array, matrix: Array) -> Array:
    return jnp.sum(vector[:, None] * matrix, axis=0)  # a batch of small products is slower
