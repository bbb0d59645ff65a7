"""Differences, filters, wavelets and tomography against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose

from afba_jax import operators as op


def test_gradient_adjoint_ignores_the_far_edge():
    assert_allclose(op.Gradient(3).adjoint(([1, 2, 5],)), [-1, -1, 2])
    assert_allclose(op.Gradient(3).adjoint([1, 2, 5]), [-1, -1, 2])


def test_gradient_norm_is_exact():
    assert_allclose(op.Gradient(200).norm(), 2 * np.cos(np.pi / 400), rtol=3e-7)


@pytest.mark.parametrize(
    "L",
    [op.Gradient((8, 8)), op.SymmetrisedGradient((8, 8))]
    + [op.Convolution(np.ones((3, 3)), (8, 8), edges) for edges in ("periodic", "zero", "reflect")],
)
def test_stencils_neither_gather_nor_scatter(L):
    program = jax.jit(lambda L, x: L.gram(x)).lower(L, L.domain).as_text()
    assert "gather" not in program and "scatter" not in program


@pytest.mark.parametrize("taps", [7, 11])
def test_kernel_longer_than_the_signal_wraps_around(rng, taps):
    kernel, x = rng.normal(size=taps), rng.normal(size=4)
    expected = sum(k * np.roll(x, j - taps // 2) for j, k in enumerate(kernel))
    assert_allclose(jax.jit(lambda x: op.Convolution(kernel, 4)(x))(x), expected)


def test_filter_bank_is_differentiable_in_its_kernels(rng):
    kernels, x, y = rng.normal(size=(2, 3, 3)), rng.normal(size=(5, 6)), rng.normal(size=(5, 6))

    def loss(kernels):
        return jnp.vdot(y, op.filter_bank(kernels, x.shape, edges="zero")(x)[1])

    units = np.eye(9).reshape(9, 3, 3)
    expected = [np.vdot(y, scipy.ndimage.convolve(x, unit, mode="constant")) for unit in units]
    assert_allclose(jax.jit(jax.grad(loss))(kernels).reshape(2, 9), [np.zeros(9), expected])


def test_mask_keeps_nonzero_entries_unscaled():
    assert_allclose(op.Mask(np.array([255, 0], np.uint8))([3.0, 4.0]), [3, 0])


def test_subsampling_by_a_mask():
    assert_allclose(op.Subsample(np.eye(2, dtype=bool))([[1.0, 2.0], [3.0, 4.0]]), [1, 4])


def test_haar_takes_sums_and_differences():
    assert_allclose(op.Wavelet((2, 2))([[1.0, 2.0], [4.0, 8.0]]), [[7.5, -2.5], [-4.5, 1.5]])


@pytest.mark.parametrize("moments", [2, 4, 10])
def test_daubechies_is_orthogonal_and_blind_to_polynomials(moments):
    W = np.asarray(jax.jit(jax.vmap(op.Wavelet(32, f"db{moments}", levels=1)))(np.eye(32))).T
    assert_allclose(W @ W.T, np.eye(32), atol=1e-12)
    details = W[16 : 33 - moments] @ np.vander(np.linspace(-1, 1, 32), moments)
    assert_allclose(details, 0, atol=1e-12)


def test_radon_of_a_gaussian_is_a_gaussian():
    angles, offsets = np.array([0, 0.4, np.pi / 4, 2.0]), np.arange(65) - 32.0
    up, right = 5, -8
    image = np.exp(-((offsets[:, None] + up) ** 2 + (offsets - right) ** 2) / 50)
    centres = right * np.cos(angles) + up * np.sin(angles)
    exact = np.sqrt(50 * np.pi) * np.exp(-((offsets - centres[:, None]) ** 2) / 50)
    assert_allclose(op.Radon(image.shape, angles, 65)(image), exact, atol=0.01 * exact.max())


def test_radon_gradient_stores_no_footprint_per_angle():
    image = np.ones((32, 32))
    gradient = jax.jit(jax.grad(lambda x, angles: op.Radon(x.shape, angles).gram(x).sum()))
    memory = gradient.lower(image, np.linspace(0, 3, 100)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 30 * image.nbytes
