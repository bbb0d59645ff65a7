"""The parallel-beam Radon transform."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.arrays import as_count, as_real
from afba_jax.base.fusion import stored
from afba_jax.base.spaces import Space, array_space, as_shape
from afba_jax.operators.base import Operator


class Radon(Operator):
    """The line integrals of an image, as a sinogram of shape (angles, detectors). Matrix-free.

    Each pixel casts a triangular footprint, as in Joseph's method. Angle 0 sums the columns.

    Args:
        shape: The image's shape.
        angles: The directions in radians, or their number, spread evenly over half a turn.
        detectors: How many, a pixel apart. By default enough to cover the image's diagonal.

    Example:
        >>> op.Radon((2, 2), angles=1, detectors=2)([[1.0, 2.0], [3.0, 4.0]]).tolist()
        [[4.0, 6.0]]
    """

    angles: Float[Array, " angles"]
    shape: tuple[int, ...] = eqx.field(static=True)
    detectors: int = eqx.field(static=True)

    def __init__(self, shape: Any, angles: Any, detectors: int | None = None):
        self.shape = as_shape(shape)
        if isinstance(angles, int | np.integer) and angles > 0:
            angles = jnp.arange(angles) * (math.pi / int(angles))
        self.angles = as_real(angles, "angles")
        if len(self.shape) != 2 or self.angles.ndim != 1:
            raise ValueError(
                "`shape` must have two axes, and `angles` be a positive count or a vector."
            )
        covering = math.ceil(math.hypot(*self.shape)) + 2
        self.detectors = covering if detectors is None else as_count(detectors, "detectors")

    @property
    def domain(self) -> Space:
        return array_space(self.shape)

    @property
    def codomain(self) -> Space:
        return array_space((len(self.angles), self.detectors))

    def _footprint(self, angle: Array) -> list[tuple[Array, Array]]:
        """The two detectors that each pixel reaches, with its weight on each."""
        rows, columns = (jnp.arange(n, dtype=angle.dtype) - (n - 1) / 2 for n in self.shape)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        position = columns[None, :] * cos - rows[:, None] * sin + (self.detectors - 1) / 2
        width = jnp.maximum(jnp.abs(cos), jnp.abs(sin))
        # Computed again for the weight, with other rounding, it could disagree with the index.
        below = jax.lax.optimization_barrier(stored(jnp.floor(position)))
        pairs = []
        for detector in (below, below + 1):
            weight = jnp.maximum(1 - jnp.abs(position - detector) / width, 0) / width
            index = jnp.clip(detector, 0, self.detectors - 1)
            pairs.append((index.astype(jnp.int32), jnp.where(index == detector, weight, 0)))
        return pairs

    def _apply(self, x: Array) -> Array:
        def project(angle: Array) -> Array:
            line = jnp.zeros(self.detectors, x.dtype)
            for index, weight in self._footprint(angle):
                line = line.at[index].add(weight * x, mode="promise_in_bounds")
            return line

        # Without a checkpoint, reverse mode would store the footprints of every angle.
        return jax.lax.map(jax.checkpoint(project), self.angles.astype(tree.real_dtype(x)))

    def _adjoint(self, y: Array) -> Array:
        def smear(image: Array, view: tuple[Array, Array]) -> tuple[Array, None]:
            angle, line = view
            return image + sum(
                weight * line[index] for index, weight in self._footprint(angle)
            ), None

        views = self.angles.astype(tree.real_dtype(y)), y
        return jax.lax.scan(jax.checkpoint(smear), jnp.zeros(self.shape, y.dtype), views)[0]
