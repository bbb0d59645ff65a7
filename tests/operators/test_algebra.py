"""Combining operators, and the errors for what does not fit."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

from afba_jax import operators as op

A, B, x = (
    np.array([[1.0, 2.0], [3.0, 4.0]]),
    np.array([[0.0, 1.0], [5.0, 2.0]]),
    np.array([1.0, -2]),
)
L = op.Matrix(A)


@pytest.mark.parametrize(
    ("build", "matrix"),
    [
        (lambda: L @ B, A @ B),
        (lambda: B @ L, B @ A),
        (lambda: jnp.asarray(B) @ L, B @ A),
        (lambda: L @ scipy.sparse.csr_array(B), A @ B),
        (lambda: B + L, A + B),
        (lambda: L - B.tolist(), A - B),
        (lambda: B - L, B - A),
        (lambda: np.float64(3) * L / 2, 1.5 * A),
        (lambda: op.Identity() @ L.H @ (2 * op.Identity()), 2 * A.T),
    ],
)
def test_operators_combine_with_matrices(build, matrix):
    assert_allclose(build() @ x, matrix @ x)
    assert_allclose(build().adjoint(x), matrix.T @ x)


def test_identity_works_before_it_has_a_shape():
    assert op.Identity().domain is None
    assert_allclose(op.Identity().solve_shifted_gram(x, 1.0), x / 2)
    assert op.Identity().bind(x).domain.shape == (2,)


def test_real_keeps_the_adjoint_of_fourier_measurements_real():
    assert (op.Subsample([1], 2) @ op.FFT(2) @ op.Real()).adjoint([1j]).dtype == float


def test_entries_need_a_matrix_and_nothing_matrix_free():
    assert op.Stack((op.Identity(2), -op.Identity())).entrywise(jnp.abs) is None
    assert op.Stack((A, op.Gradient(2))).entrywise(jnp.abs) is None
    blocks = op.block_matrix([[-A, None], [op.Identity(), -(2 * op.Identity())]])
    assert_allclose(blocks.prepare().entrywise(jnp.abs)((x, x)), [A @ x, 3 * x])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: L(np.ones((2, 1))), r"`x` of Matrix has shape \(2, 1\)"),
        (lambda: L.adjoint(np.ones(3)), "`y` of Matrix"),
        (lambda: L @ op.Matrix(np.ones((3, 2))), "shape"),
        (lambda: L + np.ones((3, 2)), "second summand"),
        (lambda: L * x, "op.Diagonal"),
        (lambda: op.as_operator(x, name="P"), "`P` must be a matrix"),
        (lambda: op.as_operator("A"), "`A` must be numeric"),
        (lambda: op.as_operator(scipy.sparse.linalg.aslinearoperator(A)), "outside JAX"),
        (lambda: op.as_operator(jnp.cumsum).norm(), "shape of its input"),
        (lambda: op.Stack((A, np.ones((2, 3)))), "stacked operator"),
        (lambda: op.HStack((A, np.ones((3, 2)))), "output of a block"),
        (lambda: op.block_matrix([[A, None]]), "shape open"),
        (lambda: op.Gradient((3, 3), axes=(0, 0)), "`axes`"),
        (lambda: op.Gradient((3, 0)), "`shape`"),
        (lambda: op.Convolution(A, (4, 4), "mirror"), "`edges`"),
        (lambda: op.Convolution(A, (4,)), "`kernel`"),
        (lambda: op.Diagonal(x, (3,)), "`entries`"),
        (lambda: op.Subsample([3], (3,)), "`selection`"),
        (lambda: op.Wavelet((6,), levels=2), "divisible"),
        (lambda: op.Wavelet((8,), levels=1.5), "`levels` must be an integer"),
        (lambda: op.Radon((4, 4), 0), "`angles`"),
        (lambda: op.Radon((4, 4), 3, detectors=0), "`detectors`"),
        (lambda: op.incidence([(0, 2)], nodes=2), "`edges`"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
