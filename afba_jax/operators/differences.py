"""Finite differences. They use slices and padding only, which fuse and which shard by halos."""

import math
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base.arrays import as_array
from afba_jax.base.spaces import Space, array_space, as_axes, as_shape
from afba_jax.base.tree import Scalar
from afba_jax.operators.base import Operator


class _Stencil(Operator):
    shape: tuple[int, ...] = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: Any, axes: Any = None):
        self.shape = as_shape(shape)
        self.axes = as_axes(axes, self.shape)
        if 0 in self.shape:
            raise ValueError(f"`shape` needs at least one point on each axis, but is {self.shape}.")

    def norm(self) -> Scalar:
        squares = [4 * math.cos(math.pi / (2 * self.shape[axis])) ** 2 for axis in self.axes]
        return jnp.asarray(math.sqrt(sum(squares)) * (1 + 2e-7))  # still a bound in float32

    def _fields(self, count: int) -> Space:
        return (array_space(self.shape),) * count


class Gradient(_Stencil, init=False):
    """Forward differences, zero at the far edge: a tuple with one array for each of `axes`.

    Example:
        >>> op.Gradient((3,))([1.0, 2.0, 5.0])[0].tolist()
        [1.0, 3.0, 0.0]
    """

    @property
    def domain(self) -> Space:
        return array_space(self.shape)

    @property
    def codomain(self) -> Space:
        return self._fields(len(self.axes))

    def gram_spectrum_bound(self) -> Array:
        """That of periodic differences, which have one more term on each line."""
        angles = jnp.ix_(*(jnp.arange(size) * (math.pi / size) for size in self.shape))
        return sum(4 * jnp.sin(angles[axis]) ** 2 for axis in self.axes)  # pyright: ignore

    def _apply(self, x: Array) -> tuple[Array, ...]:
        return tuple(_difference(x, axis) for axis in self.axes)

    def _adjoint(self, y: tuple[Array, ...]) -> Array:
        terms = [_difference_adjoint(part, axis) for part, axis in zip(y, self.axes, strict=True)]
        return sum(terms[1:], terms[0])

    def adjoint(self, y: Any) -> Array:
        # Along one axis, a bare array is accepted for the tuple that holds it.
        is_bare = len(self.axes) == 1 and not (isinstance(y, tuple) and len(y) == 1)
        return super().adjoint((as_array(y, "y"),) if is_bare else y)


class Difference(Operator):
    """x ↦ numpy.diff(x, order, axis), which is shorter than x by `order` along that axis.

    Example:
        >>> op.Difference((4,), order=2)([1.0, 4.0, 9.0, 16.0]).tolist()
        [2.0, 2.0]
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    def __init__(self, shape: Any, order: int = 1, axis: int = -1):
        self.shape = as_shape(shape)
        if not isinstance(axis, Integral):
            raise TypeError("`axis` must be one integer. For several, use `op.Gradient`.")
        (self.axis,) = as_axes(axis, self.shape, "axis")
        if not (isinstance(order, Integral) and 0 <= order < self.shape[self.axis]):
            raise ValueError(
                f"`order` must be an integer from 0 to {self.shape[self.axis] - 1}, below the "
                f"length of that axis, but got {order!r}."
            )
        self.order = int(order)

    @property
    def domain(self) -> Space:
        return array_space(self.shape)

    def _apply(self, x: Array) -> Array:
        return jnp.diff(x, self.order, self.axis)

    def _adjoint(self, y: Array) -> Array:
        margins = [(self.order * (axis == self.axis),) * 2 for axis in range(y.ndim)]
        return (-1) ** self.order * jnp.diff(jnp.pad(y, margins), self.order, self.axis)

    def norm(self) -> Scalar:
        return self._first.norm() ** self.order

    def gram_spectrum_bound(self) -> Array:
        return self._first.gram_spectrum_bound() ** self.order

    @property
    def _first(self) -> Gradient:
        return Gradient(self.shape, self.axis)


class SymmetrisedGradient(_Stencil, init=False):
    """v ↦ (∂ᵢvⱼ + ∂ⱼvᵢ)/2 by backward differences, for total generalised variation.

    v is a tuple as `Gradient` gives. The result lists the pairs i ≤ j, those off the diagonal
    times √2, so that `L21` of it sums Frobenius norms.

    Example:
        >>> len(op.SymmetrisedGradient((4, 4))(op.Gradient((4, 4))(jnp.eye(4))))
        3
    """

    @property
    def domain(self) -> Space:
        return self._fields(len(self.axes))

    def _apply(self, x: tuple[Array, ...]) -> tuple[Array, ...]:
        def derivative(i: int, j: int) -> Array:
            return -_difference_adjoint(x[j], self.axes[i])

        return tuple(
            derivative(i, i) if i == j else (derivative(i, j) + derivative(j, i)) / math.sqrt(2)
            for i in range(len(x))
            for j in range(i, len(x))
        )


def _difference(x: Array, axis: int) -> Array:
    return jnp.where(_is_last(x, axis), 0, _shifted(x, axis, -1) - x)


def _difference_adjoint(y: Array, axis: int) -> Array:
    return _shifted(y, axis, 1) - jnp.where(_is_last(y, axis), 0, y)


def _shifted(x: Array, axis: int, by: int) -> Array:
    margins = [(by, -by, 0) if other == axis else (0, 0, 0) for other in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), margins)


def _is_last(x: Array, axis: int) -> Array:
    return jax.lax.broadcasted_iota(jnp.int32, x.shape, axis) == x.shape[axis] - 1
