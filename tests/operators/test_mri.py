"""The non-uniform FFT against the direct sum."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op


def direct(points, grid):
    places = np.indices(grid).reshape(len(grid), -1).T - np.array(grid) // 2
    return np.exp(-1j * points.reshape(-1, len(grid)) @ places.T) / np.sqrt(len(places))


def radial(spokes, n):
    angles, radii = np.arange(spokes)[:, None] * np.pi / spokes, np.arange(-n, n) * np.pi / n
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], -1)


@pytest.mark.parametrize("grid, dtype", [((9,), "d"), ((6, 5), "f"), ((3, 4, 5), "d")])
def test_product_adjoint_and_gram_match_the_direct_sum(rng, grid, dtype):
    points = rng.uniform(-np.pi, np.pi, (20, len(grid)))
    points[:10] = 2 * np.pi * rng.integers(-1, 2, (10, len(grid))) / grid  # on the grid
    A, F = op.NUFFT(points.astype(dtype), (2, *grid)), direct(points, grid)
    x = (rng.normal(size=(*A.shape, 2)) @ [1, 1j]).astype(dtype.upper())
    y, back, gram = jax.jit(lambda A, x: (A(x), A.adjoint(A(x)), A.prepare().gram(x)))(A, x)
    exact, tolerance = x.reshape(2, -1) @ F.T, {"f": 3e-5, "d": 1e-10}[dtype]
    assert y.dtype == gram.dtype == x.dtype
    assert_allclose(y, exact, atol=tolerance)
    for found in back, gram:
        assert_allclose(found.reshape(2, -1), exact @ F.conj(), atol=tolerance)


def test_density_weights_grid_a_radial_scan():
    places = np.arange(16) - 8
    x = np.exp(-(places**2 + places[:, None] ** 2) / 12)
    A = op.NUFFT(radial(32, 16), x.shape, tolerance=1e-4)
    weights, y, density = jax.device_get((A.density_weights(), A(x), A.row_density()))
    gridded = A.adjoint(weights * y)
    F = direct(radial(32, 16), x.shape)
    assert_allclose(density.ravel(), np.sum(np.abs(F @ F.conj().T) ** 2, 1), rtol=1e-3)
    assert_allclose(gridded, x, atol=0.05)


@pytest.mark.parametrize("method", [None, afba.Randomized()], ids=["Toeplitz", "by coils"])
def test_a_multi_coil_fit_solves_its_normal_equations(rng, method):
    maps, points = rng.normal(size=(3, 6, 6, 2)) @ [1, 1j], radial(5, 6)
    A = op.NUFFT(points, maps.shape, tolerance=1e-7) @ op.CoilSensitivities(maps)
    matrix = np.vstack([direct(points, (6, 6)) * coil.ravel() for coil in maps])
    b = rng.normal(size=(*A.codomain.shape, 2)) @ [1, 1j]
    solution = afba.minimize(fn.LeastSquares(A, b) + fn.SquaredL2(0.5), method=method)
    normal = matrix.conj().T @ matrix + 0.5 * np.eye(36)
    assert A.has_fast_gram
    assert_allclose(
        solution.x.ravel(), np.linalg.solve(normal, b.ravel() @ matrix.conj()), atol=1e-4
    )


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: op.NUFFT(np.zeros((2, 50)), (8, 8)), "its last axis"),
        (lambda: op.NUFFT(np.full((5, 2), 32.0), (64, 64)), "radians"),
        (lambda: op.NUFFT(np.zeros((5, 1)), 8) @ op.CoilSensitivities(np.ones((2, 8))), "coils"),
        (lambda: op.CoilSensitivities(np.ones(4)), "`maps`"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
