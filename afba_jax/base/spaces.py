"""The shapes of variables, and the errors for shapes that do not fit."""

from numbers import Number
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from afba_jax.base import tree
from afba_jax.base.tree import Scale, Vector

Space: TypeAlias = Any
"""A pytree of `jax.ShapeDtypeStruct`. Only its structure and shapes are ever compared."""


def array_space(shape: int | tuple[int, ...]) -> Space:
    return jax.ShapeDtypeStruct(as_shape(shape), jnp.result_type(float))


def as_space(shape: Any) -> Space:
    """The space of a shape, or of a pytree of shapes, arrays or `jax.ShapeDtypeStruct`."""

    def is_size(node: Any) -> bool:
        return isinstance(node, Number)

    def is_shape(node: Any) -> bool:
        return isinstance(node, tuple | list) and all(map(is_size, node))

    def each(node: Any) -> Space:
        return array_space(node) if is_size(node) or not hasattr(node, "shape") else space_of(node)

    return each(shape) if shape is None else jax.tree.map(each, shape, is_leaf=is_shape)


def as_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if np.iterable(shape) else (shape,)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in sizes):
        raise TypeError(f"`shape` must be a tuple of sizes, such as `image.shape`; got {shape!r}.")
    return tuple(int(size) for size in sizes)


def as_axes(axes: Any, shape: tuple[int, ...], name: str = "axes") -> tuple[int, ...]:
    """Distinct axes of `shape`, counted from the front; all of them for `None`."""
    listed = list(range(len(shape)) if axes is None else axes if np.iterable(axes) else (axes,))
    found = tuple(int(axis) % len(shape) for axis in listed if -len(shape) <= axis < len(shape))
    if not found or len(set(found)) != len(listed):
        raise ValueError(f"`{name}` must be distinct axes of shape {shape}, but got {axes!r}.")
    return found


def space_of(x: Vector | Space) -> Space:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)


def describe(space: Space) -> str:
    return str(jax.tree.map(lambda leaf: leaf.shape, space))


def same_shapes(first: Space, second: Space) -> bool:
    return jax.tree.structure(first) == jax.tree.structure(second) and all(
        a.shape == b.shape
        for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    )


def require_same_shapes(given: Space, expected: Space, name: str) -> None:
    if not same_shapes(given, expected):
        raise ValueError(
            f"{name} has shape {describe(given)}, but shape {describe(expected)} is needed. "
            + (_swapped(given, expected) or "Reshape one of them so that they match.")
        )


def require_broadcasts(parameter: Scale, space: Space, name: str) -> None:
    """Require that `parameter` broadcasts over a variable in `space` without enlarging it."""

    def fits(leaf: Any, values: Any) -> bool:
        return np.broadcast_shapes(leaf.shape, np.shape(values)) == leaf.shape

    try:
        fitting = all(jax.tree.leaves(tree.apply(fits, space, parameter)))
    except ValueError:
        fitting = False
    if not fitting:
        raise ValueError(
            f"{name} has shape {describe(parameter)}, but its variable has shape "
            f"{describe(space)}. "
            + (_swapped(parameter, space) or "Pass a scalar, or reshape it to match the variable.")
        )


def _swapped(given: Space, expected: Space) -> str | None:
    first, second = getattr(given, "shape", ()), getattr(expected, "shape", ())
    if len(first) > 1 and sorted(first) == sorted(second):
        return "Its axes are swapped. Transpose it: reshaping would scramble its entries."
    return None


def common_length(arrays: Any, name: str, advice: str) -> int:
    """The length of the first axis, which all of `arrays` must share."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"{name} must hold arrays with the same first axis, not empty, but the shapes are "
            f"{shapes!s:.200}. {advice}"
        )
    return shapes[0][0]


def column_count(space: Space | None, rows: int) -> int | None:
    """That of a matrix with so many rows. A single column is more often a slip, and gets `None`."""
    shape = getattr(space, "shape", ())
    return shape[1] if len(shape) == 2 and shape[0] == rows and shape[1] > 1 else None


def widest(*candidates: Space | None) -> Space | None:
    """The candidate with the most entries, which the others must then broadcast over."""
    known = [space for space in candidates if space is not None]
    return max(known, key=tree.size, default=None)
