"""A metric that is diagonal in frequency, for deblurring and MRI."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.tree import Vector
from afba_jax.functions import LeastSquares
from afba_jax.functions.calculus import Scaled
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.methods.metrics.matrix import Basis, MatrixMetric, squared_norms
from afba_jax.operators import Stack
from afba_jax.problems import Problem, Steps


class FourierMetric(MatrixMetric):
    """For h = ½‖Ax − b‖² where the FFT diagonalises A*A. Each Lᵢ enters by a spectrum above it.

    A step then costs what a gradient of h does, and the conditioning of A and L hardly slows it.
    """

    name: ClassVar[str] = "Fourier"

    def basis(self, problem: Problem, x: Array, penalties: Steps) -> Basis:
        return _Frequencies(problem, x, penalties)

    def coordinates(self, problem: Problem, x: Array, penalties: Steps) -> Array:
        return _Frequencies(problem, x, penalties).coordinates(x)


def with_fourier_h(problem: Problem) -> Problem | None:
    """`problem` with an h that this metric can invert, or `None` if it has no such term."""
    if problem.h is None:
        problem = problem.replace(f=None, h=problem.f)
    h = problem.h
    if isinstance(h, Scaled) and isinstance(plain := h.function, LeastSquares):
        root = jnp.sqrt(h.factor)
        h = plain.replace(A=root * plain.A, b=tree.multiply(root, plain.b))
    suits = problem.l is None and isinstance(h, LeastSquares) and h.A.gram_spectrum() is not None
    # This metric has one penalty for each term, and uneven samples need one each.
    operators = problem.L if isinstance(problem.L, tuple) else (problem.L,)
    suits &= not any(L is not None and L.row_density() is not None for L in operators)
    return problem.replace(h=h) if suits else None


class _Frequencies:
    """The FFT of arrays like x, along the axes on which a spectrum varies. A real x needs half."""

    def __init__(self, problem: Problem, x: Array, penalties: Steps):
        h, L = problem.h, problem.coupling
        assert isinstance(h, LeastSquares) and L is not None
        blocks = L.operators if isinstance(L, Stack) and isinstance(problem.g, tuple) else (L,)
        self.fit, self.blocks, self.penalties = h.A, blocks, penalties
        spectra = jax.tree.leaves(self._spectra())
        shape = jnp.broadcast_shapes(*(spectrum.shape for spectrum in spectra))
        self.axes = [axis for axis, size in enumerate(shape) if size > 1] or [0]
        self.shape, self.is_real = x.shape, not jnp.iscomplexobj(x)
        # Added to the force before the transform, A*b would round away its last digits.
        self.data = self.coordinates(h.adjoint_b)

    def coordinates(self, x: Vector) -> Array:
        return (jnp.fft.rfftn if self.is_real else jnp.fft.fftn)(x, axes=self.axes)

    def point(self, coordinates: Array) -> Array:
        sizes = [self.shape[axis] for axis in self.axes]
        return (jnp.fft.irfftn if self.is_real else jnp.fft.ifftn)(coordinates, sizes, self.axes)

    def move(self, at: Array, force: Vector, geometry: Geometry) -> Array:
        penalties = self.penalties
        (gram, *bounds), M = self._spectra(), 1 / penalties.primal
        rhos, squares = jax.tree.leaves(penalties.dual), jax.tree.leaves(squared_norms(geometry))
        for bound, rho, square in zip(bounds, rhos, squares, strict=True):
            M = M + rho * (square if bound is None else bound.astype(rho.dtype))
        gram, M = self._cropped(gram), self._cropped(M)
        return (gram * at - self.data + self.coordinates(force)) * (-1 / (gram + M))

    def _spectra(self) -> list[Array | None]:
        """That of A*A, and a bound on that of each Lᵢ*Lᵢ."""
        return [self.fit.gram_spectrum(), *(L.gram_spectrum_bound() for L in self.blocks)]

    def _cropped(self, spectrum: Vector) -> Array:
        full, last = jnp.broadcast_to(spectrum, self.shape), self.axes[-1]
        size = self.shape[last] // 2 + 1 if self.is_real else self.shape[last]
        return jax.lax.slice_in_dim(full, 0, size, axis=last)
