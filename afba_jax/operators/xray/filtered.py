"""Filtered back-projection, which for a cone is that of Feldkamp, Davis and Kress."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from afba_jax.base.scope import scoped
from afba_jax.operators.xray.projection import interpolated
from afba_jax.operators.xray.rays import Axis, Rays

WINDOWS = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hann": lambda frequency: np.cos(np.pi * frequency) ** 2,
}
"""Factors of the ramp, by the frequency in cycles for each detector."""

_TURN = 2 * math.pi
_TAPER = math.pi / 6  # where a short scan fades in: the ramp would turn a jump into streaks


@jax.jit(static_argnames="window")
@scoped
def back_projected(rays: Rays, y: Array, window: str) -> Array:
    detector = rays.detector[-1]
    tangent = rays.divergence * detector.positions(rays.angles.dtype)
    density = (1 + rays.offset * rays.divergence * tangent) / rays.slant()
    shares = _shares(rays, jnp.arctan(tangent))
    weighted = y * density * (shares[:, None] if y.ndim == 3 else shares)

    # A product costs less than the back-projection, and unlike an FFT it keeps views sharded.
    kernel, places = (
        jnp.asarray(_kernel(detector, window), tangent.dtype),
        jnp.arange(detector.size),
    )
    return interpolated(rays, weighted @ kernel[jnp.abs(places - places[:, None])])


def _kernel(detector: Axis, window: str) -> np.ndarray:
    """The ramp is sampled in space. Sampled in frequency, it would shift all grey levels."""
    frequency = np.fft.fftfreq(2 * detector.size)
    n = np.round(frequency * len(frequency))
    ramp = np.where(n == 0, 1 / 4, -(n % 2) / (np.pi * np.maximum(abs(n), 1)) ** 2)
    return np.fft.ifft(np.fft.fft(ramp) * WINDOWS[window](frequency)).real / detector.spacing


def _shares(rays: Rays, fan: Array) -> Array:
    """The angle that each view stands for, times a ray's share with the one that runs against it.

    A full turn measures each line twice. On a shorter arc the two shares follow a smooth window, as
    Parker's weights do.
    """
    angles = rays.angles % _TURN
    order = jnp.argsort(angles)
    gaps = jnp.diff(angles[order], append=angles[order[0]] + _TURN)
    widest = jnp.argmax(gaps)
    others = gaps.at[widest].set(0)
    is_open = (gaps[widest] > 2 * jnp.max(others)) & (jnp.max(others) > 0)
    usual = jnp.sum(others**2) / jnp.maximum(jnp.sum(others), 1e-30)  # repeated views do not count
    start = angles[order[widest]] + gaps[widest] - usual / 2
    gaps = jnp.where(is_open, others.at[widest].set(usual), gaps)
    spans = jnp.zeros_like(gaps).at[order].set((gaps + jnp.roll(gaps, 1)) / 2)

    def window(angle: Array) -> Array:
        passed = (angle - start) % _TURN
        inside = jnp.minimum(passed, jnp.sum(gaps) - passed) / _TAPER
        return jnp.where(is_open, jnp.sin(jnp.clip(inside, 0, 1) * (math.pi / 2)) ** 2, 1)

    opposite = angles[:, None] + math.pi - 2 * (fan - jnp.arctan(rays.offset * rays.divergence))
    own = window(angles)[:, None] + jnp.finfo(angles.dtype).tiny
    return spans[:, None] * own / (own + window(opposite))
