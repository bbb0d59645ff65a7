"""Filtered back-projection, which for a cone is that of Feldkamp, Davis and Kress."""

import math
from collections.abc import Callable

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
_OPEN = 16  # typical gaps, which angles drawn at random do not reach
_REPEATED = 1e-5  # radians: the rounding of an angle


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

    A full turn measures each line twice. The two shares fade toward the ends of each arc of views,
    as Parker's weights do, and toward the edges of the detector.
    """
    angles = rays.angles % _TURN
    spans, depth = _arcs(angles)
    detector, kappa = rays.detector[-1], rays.divergence
    u, edge = detector.positions(angles.dtype), detector.size * detector.spacing / 2
    overlap = jnp.maximum(edge - jnp.abs(rays.offset), detector.spacing)

    def trust(angle: Array, u: Array) -> Array:
        return _faded(depth(angle) / _TAPER) * _faded((edge - jnp.abs(u)) / overlap)

    fan, tilt = jnp.arctan(kappa * u), jnp.arctan(kappa * rays.offset)
    mirrored = jnp.tan(2 * tilt - fan) / kappa if kappa else 2 * rays.offset - u
    own = trust(angles[:, None], u) + jnp.finfo(angles.dtype).tiny
    opposite = trust(angles[:, None] + math.pi + 2 * (tilt - fan), mirrored)
    return spans[:, None] * own / (own + opposite)


def _arcs(angles: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The angle that each view stands for; and how far any angle is inside an arc of views.

    A view stands for half of the gap on each side, unless it is open: far wider than the rest.
    """
    order = jnp.argsort(angles)
    views, gaps = angles[order], _gaps(angles[order], _TURN)
    widest = jnp.argmax(gaps)
    others = gaps.at[widest].set(0)
    # Between directions, since the views of one half-turn may fill the gaps of the other.
    between = _typical(_gaps(jnp.sort(angles % math.pi), math.pi))
    is_open = (gaps > _OPEN * between) & (between > _REPEATED)
    is_open = is_open.at[widest].max((gaps[widest] > 2 * jnp.max(others)) & (jnp.max(others) > 0))
    closed = jnp.where(is_open, 0, gaps)
    usual = jnp.sum(closed**2) / jnp.maximum(jnp.sum(closed), 1e-30)  # repeated views do not count
    after = jnp.where(is_open, usual, gaps) / 2
    before = jnp.roll(after, 1)

    ends = jnp.concatenate([views + after, views - before])
    is_end = jnp.concatenate([is_open, jnp.roll(is_open, 1)])
    knots = jnp.stack([views - before, views, views + after], 1).ravel()
    distances = abs((knots[:, None] - ends + math.pi) % _TURN - math.pi)
    depths = jnp.min(jnp.where(is_end, distances, _TURN), 1)
    spans = jnp.zeros_like(gaps).at[order].set(before + after)
    return spans, lambda angle: jnp.interp(angle, knots, depths, period=_TURN)


def _gaps(ordered: Array, period: float) -> Array:
    return jnp.diff(ordered, append=ordered[0] + period)


def _typical(gaps: Array) -> Array:
    """The median by length of all but the widest, so that repeated views do not count."""
    gaps = jnp.sort(gaps).at[-1].set(0)
    return gaps[jnp.argmax(2 * jnp.cumsum(gaps) >= jnp.sum(gaps))]


def _faded(depth: Array) -> Array:
    return jnp.sin(jnp.clip(depth, 0, 1) * (math.pi / 2)) ** 2
