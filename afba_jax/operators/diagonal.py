"""Operators that act on each entry alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from afba_jax.base import tree
from afba_jax.base.arrays import as_array, as_vector, is_concrete
from afba_jax.base.selection import Selection
from afba_jax.base.spaces import (
    Space,
    array_space,
    as_shape,
    as_space,
    require_broadcasts,
    space_of,
)
from afba_jax.base.tree import Scalar, Vector
from afba_jax.operators.base import Operator, Shaped


class Identity(Shaped):
    """x ↦ x, on any variable unless `shape` is given.

    Example:
        >>> op.Identity()([1.0, 2.0]).tolist()
        [1.0, 2.0]
    """

    def __init__(self, shape: Any = None):
        super().__init__(shape)

    def _apply(self, x: Vector) -> Vector:
        return x

    def _adjoint(self, y: Vector) -> Vector:
        return self._apply(y)

    @property
    def keeps_shape(self) -> bool:
        return True

    @property
    def codomain(self) -> Space | None:
        return self.domain

    def norm(self) -> Scalar:
        return jnp.asarray(1.0)

    def _solve_shifted_gram(self, rhs: Vector, step: Scalar, guess: Vector) -> Vector:
        return tree.divide(rhs, 1 + step)


class Real(Shaped, init=False):
    """x ↦ Re x. As the first factor, as in `op.FFT(shape) @ op.Real()`, it keeps x real.

    Example:
        >>> op.Real()([1 + 2j]).tolist()
        [1.0]
    """

    def _apply(self, x: Vector) -> Vector:
        return jax.tree.map(jnp.real, x)

    def _adjoint(self, y: Vector) -> Vector:
        return self._apply(y)

    @property
    def keeps_shape(self) -> bool:
        return True

    def norm(self) -> Scalar:
        return jnp.asarray(1.0)


class Diagonal(Shaped):
    """x ↦ entries · x, entry by entry. `entries` may broadcast over a larger `shape`.

    For a smaller one, use `BroadcastDiagonal`.

    Example:
        >>> op.Diagonal([3.0, 1.0]).norm().item()
        3.0
    """

    entries: Vector

    def __init__(self, entries: Any, shape: Any = None):
        self.entries = as_vector(entries, "entries")
        space = space_of(self.entries) if shape is None else as_space(shape)
        require_broadcasts(self.entries, space, "`entries`")
        super().__init__(space)

    @property
    def codomain(self) -> Space | None:
        return self.domain

    def _apply(self, x: Vector) -> Vector:
        return tree.multiply(self.entries, x)

    def _adjoint(self, y: Vector) -> Vector:
        return tree.multiply(jax.tree.map(jnp.conj, self.entries), y)

    def norm(self) -> Scalar:
        return tree.largest(self.entries)

    def _solve_shifted_gram(self, rhs: Vector, step: Scalar, guess: Vector) -> Vector:
        return tree.apply(
            lambda b, d: b / (1 + step * jnp.real(d * jnp.conj(d))), rhs, self.entries
        )

    def diagonal(self) -> Vector:
        return self.entries

    def entrywise(self, formula: Callable[[Array], Array]) -> Operator:
        return self.replace(entries=jax.tree.map(formula, self.entries))

    def select_slices(self, selection: Selection) -> Operator | None:
        if not (shape := getattr(self.domain, "shape", ())):
            return None
        entries = selection.of_parameters(self.entries, len(shape))
        return Diagonal(entries, (selection.size, *shape[1:]))


class BroadcastDiagonal(Shaped):
    """x ↦ entries · x, where x too may broadcast, as an image does over the maps of several coils.

    Example:
        >>> op.BroadcastDiagonal([[1.0], [2.0]], shape=(2,))([3.0, 4.0]).tolist()
        [[3.0, 4.0], [6.0, 8.0]]
    """

    entries: Array

    def __init__(self, entries: Any, shape: Any):
        super().__init__(array_space(shape))
        self.entries = as_array(entries, "entries")
        try:
            np.broadcast_shapes(self.entries.shape, as_shape(shape))
        except ValueError as error:
            raise ValueError(
                f"`entries` has shape {self.entries.shape}, which does not broadcast with `shape` "
                f"{as_shape(shape)}. Give it the same last axes as x, or length 1 there."
            ) from error

    def _apply(self, x: Array) -> Array:
        return self.entries * x

    def _adjoint(self, y: Array) -> Array:
        shape = self._known_domain("adjoint").shape
        padded = (1,) * (y.ndim - len(shape)) + shape
        repeated = [axis for axis, size in enumerate(padded) if size == 1]
        return jnp.sum(jnp.conj(self.entries) * y, repeated).reshape(shape)

    def _squares(self) -> Array:
        """The diagonal of L*L, which has no other entries."""
        return self._adjoint(jnp.broadcast_to(self.entries, self.codomain.shape)).real  # pyright: ignore

    def norm(self) -> Scalar:
        return jnp.sqrt(tree.largest(self._squares()))

    def _solve_shifted_gram(self, rhs: Array, step: Scalar, guess: Vector) -> Array:
        return rhs / (1 + step * self._squares())

    def entrywise(self, formula: Callable[[Array], Array]) -> Operator:
        return self.replace(entries=formula(self.entries))

    def select_rows(self, selection: Selection) -> Operator | None:
        shape = self._known_domain("rows").shape
        repeats_x = ((1,) * (self.entries.ndim - len(shape)) + shape)[0] == 1
        is_split = repeats_x and self.entries.ndim >= len(shape)
        return self.replace(entries=selection.take(self.entries)) if is_split else None


class Mask(Diagonal):
    """x ↦ x where `keep` is true or nonzero, and 0 elsewhere.

    Example:
        >>> op.Mask([True, False])([3.0, 4.0]).tolist()
        [3.0, 0.0]
    """

    def __init__(self, keep: Any, shape: Any = None):
        super().__init__(keep, shape)
        self.entries = jax.tree.map(lambda leaf: as_array(leaf != 0), self.entries)


class Subsample(Shaped):
    """x ↦ the vector of its selected entries, given by a boolean mask or by flat indices.

    Example:
        >>> op.Subsample([2, 0], shape=(3,))([5.0, 6.0, 7.0]).tolist()
        [7.0, 5.0]
    """

    indices: Int[Array, " m"]

    def __init__(self, selection: Any, shape: Any = None):
        selection = np.asarray(selection) if is_concrete(selection) else selection
        if selection.dtype == bool:
            if not is_concrete(selection):
                raise TypeError("`selection` is a traced mask. Use `op.Mask`, or pass indices.")
            shape, selection = selection.shape, np.flatnonzero(selection)
        if shape is None or selection.ndim != 1 or selection.dtype.kind not in "iu":
            raise ValueError("`selection` must be a boolean mask, or flat indices with `shape`.")
        super().__init__(array_space(shape))
        size = tree.size(self.domain)
        if is_concrete(selection) and np.any((selection < 0) | (selection >= size)):
            raise ValueError(f"`selection` must hold indices from 0 to {size - 1}.")
        index = jax.dtypes.canonicalize_dtype(np.int32 if size <= 2**31 - 1 else np.int64)
        if is_concrete(selection) and np.any(selection > np.iinfo(index).max):
            raise ValueError(
                "`selection` holds an index beyond 2³¹ − 1, which 32 bits cannot hold. Call "
                '`jax.config.update("jax_enable_x64", True)` first, or use `op.Mask`.'
            )
        self.indices = jnp.asarray(selection, index)

    @property
    def codomain(self) -> Space:
        return array_space(self.indices.shape)

    def _apply(self, x: Vector) -> Vector:
        return x.ravel()[self.indices]

    def _repeats(self) -> Array:
        return self._adjoint(jnp.ones(self.indices.shape))

    def norm(self) -> Scalar:
        return jnp.sqrt(tree.largest(self._repeats()))

    def _solve_shifted_gram(self, rhs: Vector, step: Scalar, guess: Vector) -> Vector:
        return rhs / (1 + step * self._repeats().astype(tree.real_dtype(rhs)))
