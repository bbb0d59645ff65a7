"""Operators on a variable with one row for each agent: their own, and the graph that joins them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from afba_jax.base import tree
from afba_jax.base.linalg.linear import transposed, typed_like
from afba_jax.base.spaces import Space
from afba_jax.base.stacked import for_each
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.operators.base import Operator, Shaped

_MOST_SHIFTS = 8


class OwnOperators(Shaped):
    """x ↦ (L₁x₁, L₂x₂, …), for a stack of operators. `Consensus` binds and prepares them."""

    stack: Operator

    def __init__(self, stack: Operator, space: Space):
        super().__init__(space)
        self.stack = stack

    def _apply(self, x: Vector) -> Vector:
        return for_each(lambda L, x: L(x), self.stack, x)

    def _adjoint(self, y: Vector) -> Vector:
        return for_each(lambda L, y: L.adjoint(y), self.stack, y)

    def norm(self) -> Scalar:
        return jnp.max(for_each(lambda L, _: L.norm(), self.stack, _numbers(self.domain)))

    def is_invalid(self) -> Flag:
        return jnp.any(for_each(lambda L, _: L.is_invalid(), self.stack, _numbers(self.domain)))


class Disagreement(Shaped):
    """x ↦ (xⱼ − xᵢ for each edge (i, j)), in a tuple of blocks.

    A ring or a grid has few values of j − i, and gets a block for each, with a row for every agent.
    Those are shifts, so that devices swap only the rows at their borders. Other graphs gather.
    """

    degrees: Int[Array, " agents"]
    shifts: tuple[int, ...] = eqx.field(static=True)
    is_edge: tuple[Bool[Array, " agents"], ...]
    """For each shift, by the agent that the edge starts from."""
    ends: Int[Array, "2 edges"] | None
    """In place of shifts."""

    def __init__(self, edges: np.ndarray, space: Space):
        super().__init__(space)
        count = len(_numbers(space))
        self.degrees = jnp.asarray(np.bincount(edges.ravel(), minlength=count), jnp.int32)
        is_backward = 2 * ((edges[:, 1] - edges[:, 0]) % count) > count
        starts, ends = np.where(is_backward, edges.T[::-1], edges.T)
        offsets = (ends - starts) % count
        shifts = np.unique(offsets).tolist() or [0]
        is_regular = len(shifts) <= _MOST_SHIFTS
        self.shifts = tuple(shifts) if is_regular else ()
        agents = np.arange(count)
        self.is_edge = tuple(
            jnp.asarray(np.isin(agents, starts[offsets == k])) for k in self.shifts
        )
        self.ends = None if is_regular else jnp.asarray(edges.T, jnp.int32)

    def over_edges(self, formula: Callable[[Array, Array], Array], x: Vector) -> tuple[Vector, ...]:
        """formula(xᵢ, xⱼ), in the layout of the output. Rows that are no edge get it too."""
        if (ends := self.ends) is not None:
            return (jax.tree.map(lambda a: formula(a[ends[0]], a[ends[1]]), x),)
        return tuple(
            jax.tree.map(lambda a, k=k: formula(a, jnp.roll(a, -k, 0)), x) for k in self.shifts
        )

    def _apply(self, x: Vector) -> Vector:
        return self._on_edges(self.over_edges(lambda own, other: other - own, x))

    def _adjoint(self, y: Vector) -> Vector:
        if self.ends is not None:
            like = jax.tree.map(lambda space, part: typed_like(space, part), self.domain, y[0])
            return transposed(self._apply, like, y)

        def sent_back(*blocks: Array) -> Any:
            return sum(jnp.roll(a, k, 0) - a for a, k in zip(blocks, self.shifts, strict=True))

        return jax.tree.map(sent_back, *self._on_edges(y))

    def norm(self) -> Scalar:
        return jnp.sqrt(2.0 * tree.largest(self.degrees))

    def _on_edges(self, blocks: tuple[Vector, ...]) -> tuple[Vector, ...]:
        if self.ends is not None:
            return blocks
        return tuple(
            map(jax.vmap(lambda kept, row: tree.where(kept, row, 0)), self.is_edge, blocks)
        )


def _numbers(space: Space) -> np.ndarray:
    return np.arange(jax.tree.leaves(space)[0].shape[0])
