"""Sums of an array's entries. Each entry enters at most one."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base.spaces import Space, array_space, as_axes, as_shape
from afba_jax.base.tree import Scalar
from afba_jax.operators.base import Operator


class _Reduction(Operator):
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def domain(self) -> Space:
        return array_space(self.shape)

    def entrywise(self, formula: Callable[[Array], Array]) -> Operator:
        return formula(jnp.asarray(1.0)) * self


class SumAlong(_Reduction):
    """x ↦ x.sum(axis), for one axis, several, or all.

    Example:
        >>> op.SumAlong((2, 2), axis=1)([[1.0, 2.0], [3.0, 4.0]]).tolist()
        [3.0, 7.0]
    """

    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: Any, axis: Any = None):
        self.shape = as_shape(shape)
        self.axes = as_axes(axis, self.shape, "axis")

    def _apply(self, x: Array) -> Array:
        return jnp.sum(x, self.axes)

    def _adjoint(self, y: Array) -> Array:
        return jnp.broadcast_to(jnp.expand_dims(y, self.axes), self.shape)

    def norm(self) -> Scalar:
        return _root(math.prod(self.shape[axis] for axis in self.axes))


class MatrixDiagonal(_Reduction):
    """X ↦ the vector of Xᵢᵢ, for square matrices on the last two axes.

    Example:
        >>> op.MatrixDiagonal((2, 2))([[1.0, 2.0], [3.0, 4.0]]).tolist()
        [1.0, 4.0]
    """

    def __init__(self, shape: Any):
        self.shape = as_shape(shape)
        if len(self.shape) < 2 or self.shape[-1] != self.shape[-2]:
            raise ValueError(f"`shape` must end in two equal sizes, such as (n, n); got {shape!r}.")

    def _masked(self, matrix: Array) -> Array:
        return jnp.where(jnp.eye(self.shape[-1], dtype=bool), matrix, 0)

    def _apply(self, x: Array) -> Array:
        return jnp.sum(self._masked(x), -1)

    def _adjoint(self, y: Array) -> Array:
        return self._masked(y[..., None])

    def norm(self) -> Scalar:
        return jnp.asarray(1.0)


class Trace(MatrixDiagonal, init=False):
    """X ↦ Σ Xᵢᵢ, for square matrices on the last two axes.

    Example:
        >>> op.Trace((2, 2))([[1.0, 2.0], [3.0, 4.0]]).item()
        5.0
    """

    def _apply(self, x: Array) -> Array:
        return jnp.sum(self._masked(x), (-2, -1))

    def _adjoint(self, y: Array) -> Array:
        return self._masked(y[..., None, None])

    def norm(self) -> Scalar:
        return _root(self.shape[-1])


def _root(count: int) -> Scalar:
    return jnp.asarray(math.sqrt(count) * (1 + 2e-7))  # still a bound in float32
