"""The rays of a circular scan, on a detector that is scaled back to the axis of rotation.

At the angle β the pixel at (X, Y), with Y upward, lies s = X cos β + Y sin β + offset to the side
of the central ray. Its depth is q = 1 + κ(Y cos β − X sin β) times that of the axis, where 1/κ is
the distance of the source. The ray to the detector at (u, v) meets it if s = uq, at height vq.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Axis(eqx.Module):
    """Evenly spaced samples around 0."""

    size: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)

    @property
    def middle(self) -> float:
        return (self.size - 1) / 2

    def position(self, index: Any) -> Any:
        return (index - self.middle) * self.spacing

    def index(self, position: Any) -> Any:
        return position * (1 / self.spacing) + self.middle

    def positions(self, dtype: Any) -> Array:
        return self.position(jnp.arange(self.size, dtype=dtype))


class Rays(eqx.Module):
    angles: Float[Array, " views"]
    offset: Float[Array, ""]
    volume: tuple[Axis, ...] = eqx.field(static=True)
    """Slices if there are any, rows and columns."""
    detector: tuple[Axis, ...] = eqx.field(static=True)
    """v if there are slices, and u."""
    divergence: float = eqx.field(static=True)
    """κ, which is 0 for a parallel beam."""
    groups: int = eqx.field(static=True)
    """Runs of views that share no work, so that each can be on a device of its own."""

    @property
    def is_cone(self) -> bool:
        return len(self.volume) == 3 and self.divergence > 0

    @property
    def nearest(self) -> float:
        """The least depth of any pixel."""
        return 1 - self.divergence * math.hypot(*(axis.position(0) for axis in self.volume[-2:]))

    def line(self, angle: Array, u: Array) -> tuple[Array, Array]:
        """The change of s − uq from one row to the next, and from one column to the next."""
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        if self.divergence:
            cos, sin = cos + self.divergence * u * sin, sin - self.divergence * u * cos
        return -self.volume[-2].spacing * sin, self.volume[-1].spacing * cos

    def width(self, angle: Array, u: Array) -> Array:
        """The |s − uq| at which a pixel stops counting in a ray."""
        by_row, by_column = map(jnp.abs, self.line(angle, u))
        return jnp.where(by_column >= by_row, by_column, by_row)

    def slant(self) -> Array:
        """The length of each ray over that of the central one, shaped like a view."""
        *v, u = (self.divergence * axis.positions(self.angles.dtype) for axis in self.detector)
        return jnp.sqrt(1 + u**2 + (v[0][:, None] ** 2 if v else 0))

    def strides(self) -> Array:
        """The length of each ray between two planes of pixels. It broadcasts over the sinogram."""
        u = self.detector[-1].positions(self.angles.dtype)
        width = self.width(self.angles.reshape(-1, *(1 for _ in self.detector)), u)
        return self.volume[-2].spacing * self.volume[-1].spacing * self.slant() / width

    def pixels(self, angle: Array) -> tuple[Array, Any]:
        """The s and q of each pixel in a slice."""
        down, X = (axis.positions(angle.dtype) for axis in self.volume[-2:])
        Y, cos, sin = -down[:, None], jnp.cos(angle), jnp.sin(angle)
        depth = 1 + self.divergence * (Y * cos - X * sin) if self.divergence else 1
        return X * cos + (Y * sin + self.offset), depth
