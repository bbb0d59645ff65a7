"""Sums of Euclidean norms."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from afba_jax.base import tree
from afba_jax.base.arrays import as_real, is_concrete
from afba_jax.base.internal import stored
from afba_jax.base.spaces import Space, require_broadcasts, space_of
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions.base import Function, Sublinear, indicator, slack
from afba_jax.functions.catalogue.penalties import L1
from afba_jax.functions.numerics.scalar import ball_factor, square
from afba_jax.operators import Gradient


class L2(Sublinear, init=False):
    """weight · ‖x‖₂.

    Example:
        >>> np.asarray(fn.L2().prox([3.0, 4.0])).round(6).tolist()
        [2.4, 3.2]
    """

    def _squared_norms(self, x: Vector) -> Array:
        """One for each group."""
        return tree.squared_norm(x)

    def _spread(self, per_group: Array) -> Array:
        """Each group's value, at each of its entries."""
        return per_group

    def _per_group(self, step: Scale, like: Vector) -> Any:
        return step

    def _value(self, x: Vector) -> Scalar:
        return jnp.sum(self.weight * tree.safe_sqrt(self._squared_norms(x)))

    def _prox(self, x: Vector, step: Scale) -> Vector:
        radius = self._per_group(step, x) * self.weight
        return tree.multiply(self._spread(1 - ball_factor(self._squared_norms(x), radius)), x)

    def conjugate_value(self, y: Vector) -> Scalar:
        return indicator(jnp.sqrt(self._squared_norms(y)) <= self.weight * (1 + slack(y)), y)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        factor = stored(ball_factor(self._squared_norms(y), self.weight))
        return tree.multiply(self._spread(factor), y)


class L21(L2):
    """Σ over groups of weight · ‖group‖₂.

    Groups run across the arrays of a tuple, as for the output of `op.Gradient`, and also along
    `axis` if it is given. Alternatively `groups` numbers the group of each entry, from 0.
    `weight` may differ from group to group.

    Example:
        >>> fn.L21(axis=1)([[3.0, 4.0], [5.0, 12.0]]).item()
        18.0
        >>> fn.L21(groups=[0, 1, 0])([3.0, 1.0, 4.0]).item()
        6.0
    """

    axis: int | tuple[int, ...] | None = eqx.field(static=True)
    groups: Int[Array, "..."] | None
    count: int = eqx.field(static=True)
    longest: int = eqx.field(static=True)
    """A power of two above the size of each of `groups`."""

    def __init__(self, weight: Any = 1.0, axis: Any = None, groups: Any = None):
        self.weight = as_real(weight, "weight")
        self.axis, self.groups, self.count, self.longest = axis, None, 0, 0
        if groups is not None:
            groups = np.asarray(groups) if is_concrete(groups) else np.zeros(0, float)
            if axis is not None or groups.dtype.kind not in "iu" or np.any(groups < 0):
                raise ValueError("`groups` must be concrete integers from 0, and excludes `axis`.")
            self.groups, self.count = (
                jnp.asarray(groups, jnp.int32),
                int(groups.max(initial=-1)) + 1,
            )
            self.longest = max(
                16, 1 << int(np.bincount(groups.ravel().astype(int)).max(initial=0)).bit_length()
            )

    @property
    def domain(self) -> Space | None:
        return space_of(self.groups)

    def _reduce(self, x: Vector, across: Any, along: Any, segments: Any) -> Array:
        # Elementwise across the tuple, which XLA fuses; a stacked axis would be reduced slowly.
        first, *others = jax.tree.leaves(x)
        for leaf in others:
            first = across(first, leaf)
        if self.groups is not None:
            return segments(first.ravel(), self.groups.ravel(), self.count)
        return first if self.axis is None else along(first, self.axis)

    def _squared_norms(self, x: Vector) -> Array:
        return self._reduce(jax.tree.map(square, x), jnp.add, jnp.sum, jax.ops.segment_sum)

    def _spread(self, per_group: Array) -> Array:
        if self.groups is not None:
            return per_group[self.groups]
        return per_group if self.axis is None else jnp.expand_dims(per_group, self.axis)

    def _per_group(self, step: Scale, like: Vector) -> Any:
        if getattr(step, "shape", None) == ():
            return step
        steps = tree.apply(lambda x, step: jnp.broadcast_to(step, x.shape), like, step)
        return jnp.maximum(self._reduce(steps, jnp.maximum, jnp.max, jax.ops.segment_max), 0)

    def restricted(self, indices: Array) -> "L21 | None":
        if self.groups is None or 2 * self.longest > len(indices):
            return None
        return self.replace(groups=self.groups[indices])

    def pool(self, sizes: Vector) -> Scale:
        pooled = self._spread(self._per_group(sizes, sizes))
        return jax.tree.map(lambda leaf: jnp.broadcast_to(pooled, leaf.shape), sizes)

    def _require_fit(self, space: Space) -> None:
        super()._require_fit(space)
        shapes = {leaf.shape for leaf in jax.tree.leaves(space)}
        if len(shapes) != 1:
            raise ValueError(f"The arrays that L21 groups across must share a shape: {shapes}.")
        if self.axis is None and self.groups is None and hasattr(space, "shape"):
            raise ValueError("L21 of a single array needs `axis` or `groups` to define its groups.")
        if jnp.ndim(self.weight):
            norms = jax.eval_shape(self._squared_norms, space_of(space))
            require_broadcasts(self.weight, norms, "`weight` of L21, one for each group,")


class SparseGroup(Function):
    """l1 · ‖x‖₁ + weight · Σ ‖group‖₂, with groups as in `L21`.

    Example:
        >>> np.asarray(fn.SparseGroup(1.0, 1.0, axis=0).prox([4.0, 5.0])).round(6).tolist()
        [2.4, 3.2]
    """

    entries: L1
    groups: L21

    def __init__(self, l1: Any = 1.0, weight: Any = 1.0, axis: Any = None, groups: Any = None):
        self.entries, self.groups = L1(l1), L21(weight, axis, groups)

    @property
    def domain(self) -> Space | None:
        return self.groups.domain

    def _value(self, x: Vector) -> Scalar:
        return self.entries(x) + self.groups(x)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self.groups.prox(self.entries.prox(x, step), step)

    def conjugate_value(self, y: Vector) -> Scalar:
        return self.groups.conjugate_value(self.entries.prox(y))

    def pool(self, sizes: Vector) -> Scale:
        return self.groups.pool(sizes)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return direction, self(direction)


def total_variation(
    shape: Any, weight: Any = 1.0, *, isotropic: bool = True, channel_axis: int | None = None
) -> tuple[Function, Gradient]:
    """The pair (g, L) with g(Lx) = weight · Σ ‖∇x‖₂, or Σ ‖∇x‖₁ if not `isotropic`.

    The channels along `channel_axis` are not differenced, and share their edges if `isotropic`.

    Example:
        >>> g, L = fn.total_variation((3,), 2.0)
        >>> g(L([1.0, 2.0, 0.0])).item()
        6.0
    """
    axes = list(range(np.size(shape)))
    if channel_axis is not None:
        del axes[channel_axis]
    return L21(weight, channel_axis) if isotropic else L1(weight), Gradient(shape, tuple(axes))
