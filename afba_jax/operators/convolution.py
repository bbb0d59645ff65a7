"""Convolution, by shifted slices for a small kernel and by FFT for a large one."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from afba_jax.base.arrays import as_array, in_precision_of
from afba_jax.base.linalg.linear import transposed, typed_like
from afba_jax.base.spaces import as_axes, as_shape
from afba_jax.base.tree import Scalar, Vector
from afba_jax.operators.base import Square
from afba_jax.operators.blocks import Stack

_MOST_DIRECT_TAPS = 9
_PAD_MODES = {"periodic": "wrap", "zero": "constant", "reflect": "symmetric"}


class Convolution(Square):
    """(k ∗ x)ᵢ = Σⱼ kⱼ xᵢ₊c₋ⱼ, with the kernel's centre c = k.shape // 2 at the origin.

    Args:
        kernel: The filter k.
        shape: The shape of x and of the result.
        edges: "periodic", "zero", or "reflect" (about the edge itself, as in `scipy.ndimage`).
        axes: The axes that the kernel runs along, the leading ones by default. The others are
            channels, so a 2-D kernel blurs each colour of an image of shape (H, W, 3).

    Example:
        >>> op.Convolution([1.0, 2.0, 3.0], (4,))([1.0, 0.0, 0.0, 0.0]).tolist()
        [2.0, 3.0, 0.0, 1.0]
    """

    kernel: Inexact[Array, "..."]
    spectrum: Array | None
    """After `prepare`: the kernel's Fourier transform."""
    edges: str = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        kernel: Any,
        shape: Any,
        edges: Literal["periodic", "zero", "reflect"] = "periodic",
        axes: Any = None,
    ):
        self.kernel, self.shape = as_array(kernel, "kernel"), as_shape(shape)
        if edges not in _PAD_MODES:
            raise ValueError(f"`edges` must be one of {list(_PAD_MODES)}, but got {edges!r}.")
        self.axes = as_axes(
            range(len(self.shape))[: self.kernel.ndim or 1] if axes is None else axes, self.shape
        )
        if len(self.axes) != self.kernel.ndim or sorted(self.axes) != list(self.axes):
            raise ValueError(
                f"`kernel` has shape {self.kernel.shape}, which needs as many increasing `axes` of "
                f"shape {self.shape}. For several filters use `op.filter_bank`."
            )
        self.edges, self.spectrum = edges, None

    @property
    def has_fast_gram(self) -> bool:
        return self.edges == "periodic" and self.kernel.size > _MOST_DIRECT_TAPS

    def prepare(self) -> "Convolution":
        return self.replace(spectrum=self._spectrum())

    def _apply(self, x: Array) -> Array:
        if self.has_fast_gram:
            return self._filter(x, self._spectrum())
        padded = self._extend(x)
        if self.kernel.size <= _MOST_DIRECT_TAPS:
            return self._correlate(padded, jnp.flip(self.kernel))
        before = [self._margins()[axis][0] for axis in self.axes]
        return self._window(self._filter(padded, self._spectrum()), before, self.shape)

    def _adjoint(self, y: Array) -> Array:
        if self.has_fast_gram:
            return self._filter(y, jnp.conj(self._spectrum()))
        margins = self._margins()
        if self.kernel.size > _MOST_DIRECT_TAPS:
            spread = self._filter(jnp.pad(y, margins), jnp.conj(self._spectrum()))
        elif self.edges == "reflect":
            padded = jnp.pad(y, [(sum(margin),) * 2 for margin in margins])
            spread = self._correlate(padded, jnp.conj(self.kernel))
        else:
            padded = jnp.pad(y, [margin[::-1] for margin in margins], _PAD_MODES[self.edges])
            return self._correlate(padded, jnp.conj(self.kernel))
        return transposed(self._extend, typed_like(self.domain, spread), spread)

    def gram(self, x: Array) -> Array:
        if not self.has_fast_gram:
            return super().gram(x)
        x = self._checked(x, self.domain, "x")
        return in_precision_of(self._filter(x, self._power()), x)

    def gram_spectrum(self) -> Array | None:
        return self._power() if self.has_fast_gram else None

    def gram_spectrum_bound(self) -> Array | None:
        return self._power() if self.edges == "periodic" else None

    def norm(self) -> Scalar:
        if self.edges == "reflect":
            return super().norm()
        # Zero edges crop a periodic convolution on the padded grid.
        peak = jnp.max(jnp.abs(jax.lax.stop_gradient(self._spectrum())))
        return peak * (1 + 16 * jnp.finfo(peak.dtype).eps)

    def _solve_shifted_gram(self, rhs: Array, step: Scalar, guess: Vector) -> Array:
        if self.edges != "periodic":
            return super()._solve_shifted_gram(rhs, step, guess)
        return self._filter(rhs, 1 / (1 + step * self._power()))

    def _margins(self) -> list[tuple[int, int]]:
        sizes = dict(zip(self.axes, self.kernel.shape, strict=True))
        return [((sizes.get(a, 1) - 1) // 2, sizes.get(a, 1) // 2) for a in range(len(self.shape))]

    def _extend(self, x: Array) -> Array:
        return jnp.pad(x, self._margins(), _PAD_MODES[self.edges])

    def _correlate(self, padded: Array, taps: Array) -> Array:
        shape = [size - sum(m) for size, m in zip(padded.shape, self._margins(), strict=True)]
        # Fused with the work before it, each tap would do that work again.
        padded = jax.lax.optimization_barrier(padded)
        terms = [taps[j] * self._window(padded, j, shape) for j in np.ndindex(taps.shape)]
        return sum(terms[1:], terms[0])

    def _window(self, padded: Array, offsets: Sequence[int], shape: Sequence[int]) -> Array:
        for axis, offset in zip(self.axes, offsets, strict=True):
            padded = jax.lax.slice_in_dim(padded, offset, offset + shape[axis], axis=axis)
        return padded

    def _spectrum(self) -> Array:
        if self.spectrum is not None:
            return self.spectrum
        padding = [0 if self.edges == "periodic" else size - 1 for size in self.kernel.shape]
        grid = [self.shape[axis] + extra for axis, extra in zip(self.axes, padding, strict=True)]
        places = [(np.arange(k) - k // 2) % n for k, n in zip(self.kernel.shape, grid, strict=True)]
        centred = jnp.zeros(grid, self.kernel.dtype).at[np.ix_(*places)].add(self.kernel)
        channels = [axis for axis in range(len(self.shape)) if axis not in self.axes]
        return jnp.expand_dims(jnp.fft.fftn(centred), channels)

    def _power(self) -> Array:
        return jnp.real(self._spectrum() * jnp.conj(self._spectrum()))

    def _filter(self, x: Array, response: Array) -> Array:
        if jnp.iscomplexobj(x) or jnp.iscomplexobj(self.kernel):
            return jnp.fft.ifftn(response * jnp.fft.fftn(x, axes=self.axes), axes=self.axes)
        last = self.axes[-1]
        half = jax.lax.slice_in_dim(response, 0, x.shape[last] // 2 + 1, axis=last)
        sizes = [x.shape[axis] for axis in self.axes]
        return jnp.fft.irfftn(half * jnp.fft.rfftn(x, axes=self.axes), sizes, self.axes)


def filter_bank(kernels: Any, shape: Any, **options: Any) -> Stack:
    """x ↦ (k₁ ∗ x, k₂ ∗ x, …) for the kernels along the first axis, with `Convolution`'s options.

    Example:
        >>> len(op.filter_bank(np.ones((4, 3, 3)), (8, 8))(jnp.ones((8, 8))))
        4
    """
    kernels = as_array(kernels, "kernels")
    return Stack(tuple(Convolution(kernel, shape, **options) for kernel in kernels))
