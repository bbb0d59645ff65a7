"""Filtered back-projection, which for a cone is that of Feldkamp, Davis and Kress."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from afba_jax.base.scope import scoped
from afba_jax.base.term import replace
from afba_jax.operators.xray.projection import interpolated
from afba_jax.operators.xray.rays import Axis, Rays

WINDOWS = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hann": lambda frequency: np.cos(np.pi * frequency) ** 2,
}
"""Factors of the ramp, by the frequency in cycles per detector."""

_TURN = 2 * math.pi
_TAPER = math.pi / 6  # where a short scan fades in: the ramp would turn a jump into streaks


@jax.jit(static_argnames="window")
@scoped
def back_projected(rays: Rays, y: Array, window: str) -> Array:
    detector = rays.detector[-1]
    tangent = rays.divergence * detector.positions(rays.angles.dtype)
    density = (1 + rays.offset * rays.divergence * tangent) / rays.slant()
    shares = _shares(rays)
    weighted = y * density * (shares[:, None] if y.ndim == 3 else shares)

    # The ramp's tails reach beyond the detector, where a displaced one needs them.
    margin = detector.size // 2
    wider = Axis(detector.size + 2 * margin, detector.spacing)
    distances = jnp.arange(wider.size) - margin - jnp.arange(detector.size)[:, None]
    # A product costs less than the back-projection, and unlike an FFT it keeps views sharded.
    filtered = weighted @ jnp.asarray(_kernel(wider, window), tangent.dtype)[jnp.abs(distances)]
    return interpolated(replace(rays, detector=(*rays.detector[:-1], wider)), filtered)


def _kernel(detector: Axis, window: str) -> np.ndarray:
    """The ramp is sampled in space. Sampled in frequency, it would shift all grey levels."""
    frequency = np.fft.fftfreq(2 * detector.size)
    n = np.round(frequency * len(frequency))
    ramp = np.where(n == 0, 1 / 4, -(n % 2) / (np.pi * np.maximum(abs(n), 1)) ** 2)
    return np.fft.ifft(np.fft.fft(ramp) * WINDOWS[window](frequency)).real / detector.spacing


def _shares(rays: Rays) -> Array:
    """The angle that each view stands for, times a ray's share with the one that runs against it.

    A full turn measures each line twice. The two shares fade toward the ends of a shorter arc, as
    Parker's weights do, and toward the edges of the detector.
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

    detector, kappa = rays.detector[-1], rays.divergence
    u, edge = detector.positions(angles.dtype), detector.size * detector.spacing / 2
    overlap = jnp.maximum(edge - jnp.abs(rays.offset), detector.spacing)

    def trust(angle: Array, u: Array) -> Array:
        passed = (angle - start) % _TURN
        in_arc = _faded(jnp.minimum(passed, jnp.sum(gaps) - passed) / _TAPER)
        return jnp.where(is_open, in_arc, 1) * _faded((edge - jnp.abs(u)) / overlap)

    fan, tilt = jnp.arctan(kappa * u), jnp.arctan(kappa * rays.offset)
    mirrored = jnp.tan(2 * tilt - fan) / kappa if kappa else 2 * rays.offset - u
    own = trust(angles[:, None], u) + jnp.finfo(angles.dtype).tiny
    opposite = trust(angles[:, None] + math.pi + 2 * (tilt - fan), mirrored)
    return spans[:, None] * own / (own + opposite)


def _faded(depth: Array) -> Array:
    return jnp.sin(jnp.clip(depth, 0, 1) * (math.pi / 2)) ** 2
