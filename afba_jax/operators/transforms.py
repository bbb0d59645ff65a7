"""Orthogonal transforms: Fourier, cosine and wavelet."""

import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dct, idct
from jaxtyping import Array

from afba_jax.base.arrays import as_count
from afba_jax.base.selection import Selection
from afba_jax.base.spaces import as_axes, as_shape
from afba_jax.base.tree import Scalar, Vector
from afba_jax.operators.base import Square


class _Unitary(Square):
    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: Any, axes: Any = None):
        self.shape = as_shape(shape)
        self.axes = as_axes(axes, self.shape)

    def norm(self) -> Scalar:
        return jnp.asarray(1.0)

    def _solve_shifted_gram(self, rhs: Array, step: Scalar, guess: Vector) -> Array:
        return rhs / (1 + step)

    def select_slices(self, selection: Selection) -> Self | None:
        return None if 0 in self.axes else self.replace(shape=(selection.size, *self.shape[1:]))


class FFT(_Unitary, init=False):
    """The unitary discrete Fourier transform along `axes`. It makes x complex: see `Real`.

    Example:
        >>> op.FFT((4,))(jnp.ones(4)).real.tolist()
        [2.0, 0.0, 0.0, 0.0]
    """

    def _apply(self, x: Array) -> Array:
        return jnp.fft.fftn(x, axes=self.axes, norm="ortho")

    def _adjoint(self, y: Array) -> Array:
        return jnp.fft.ifftn(y, axes=self.axes, norm="ortho")


class DCT(_Unitary, init=False):
    """The orthogonal discrete cosine transform of type II along `axes`.

    Example:
        >>> op.DCT((4,))(jnp.ones(4))[0].round(6).item()
        2.0
    """

    def _apply(self, x: Array) -> Array:
        return self._along_axes(dct, x)

    def _adjoint(self, y: Array) -> Array:
        return self._along_axes(idct, y)

    def _along_axes(self, transform: Any, x: Array) -> Array:
        if jnp.iscomplexobj(x):
            return jax.lax.complex(*(self._along_axes(transform, p) for p in (x.real, x.imag)))
        for axis in self.axes:
            x = transform(x, axis=axis, norm="ortho")
        return x


class Wavelet(_Unitary):
    """The orthogonal periodic wavelet transform, with the coarsest coefficients in the corner.

    Args:
        shape: The shape of x and of the result.
        wavelet: "haar", or "db1" to "db10" for Daubechies' filter with so many vanishing moments.
        levels: How often to halve. By default as often as the shape allows, at most 4 times.
        axes: The axes to transform, all by default.

    Example:
        >>> op.Wavelet((4,))(jnp.ones(4)).round(6).tolist()
        [2.0, 0.0, 0.0, 0.0]
    """

    moments: int = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    def __init__(
        self, shape: Any, wavelet: str = "haar", levels: int | None = None, axes: Any = None
    ):
        super().__init__(shape, axes)
        names = {"haar": 1} | {f"db{moments}": moments for moments in range(1, 11)}
        if wavelet not in names:
            raise ValueError(f'`wavelet` must be "haar" or "db1" to "db10", but got {wavelet!r}.')
        common = math.gcd(*(self.shape[axis] for axis in self.axes))
        most = (common & -common).bit_length() - 1
        self.moments = names[wavelet]
        self.levels = min(most, 4) if levels is None else as_count(levels, "levels")
        if not 1 <= self.levels <= most:
            raise ValueError(
                f"`shape` {self.shape} must be divisible by 2**levels along each transformed axis. "
                "Pad or crop it, lower `levels`, or name the `axes`."
            )

    def _apply(self, x: Array) -> Array:
        return self._analyse(x, self.levels)

    def _analyse(self, x: Array, levels: int) -> Array:
        for axis in self.axes:
            x = _split_bands(x, axis, _daubechies(self.moments))
        if levels == 1:
            return x
        corner = [size // 2 if axis in self.axes else size for axis, size in enumerate(x.shape)]
        coarse = self._analyse(jax.lax.slice(x, [0] * x.ndim, corner), levels - 1)
        return jax.lax.dynamic_update_slice(x, coarse, [0] * x.ndim)


def _split_bands(x: Array, axis: int, low: tuple[float, ...]) -> Array:
    size = x.shape[axis]
    wrapped = jnp.pad(x, [(0, (len(low) - 2) * (other == axis)) for other in range(x.ndim)], "wrap")
    taps = [jax.lax.slice_in_dim(wrapped, j, j + size - 1, 2, axis) for j in range(len(low))]
    high = [(-1) ** j * weight for j, weight in enumerate(reversed(low))]
    bands = [sum(w * tap for w, tap in zip(band, taps, strict=True)) for band in (low, high)]
    return jnp.concatenate(bands, axis)  # pyright: ignore


@functools.cache
def _daubechies(moments: int) -> tuple[float, ...]:
    """The low-pass filter: the minimum-phase factor of Daubechies' polynomial."""
    roots = np.roots([math.comb(moments - 1 + k, k) for k in reversed(range(moments))])
    zeros = [min(np.roots([1, 4 * root - 2, 1]), key=abs) for root in roots]
    taps = np.poly([-1] * moments + zeros).real
    return tuple(map(float, math.sqrt(2) * taps / taps.sum()))
