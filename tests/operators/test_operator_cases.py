"""Small inputs with known answers, ordinary data, and errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from afba_jax import operators as op


@pytest.mark.parametrize(
    "matrix", [[[1, 4], [0, 1]], np.diag([3, 1]), 3 * np.eye(5, k=1), np.diff(np.eye(200), axis=0)]
)
def test_norm_is_a_close_upper_bound(matrix):
    exact = np.linalg.norm(matrix, 2)
    assert exact <= jax.jit(lambda L: L.norm())(op.Matrix(matrix)) <= 1.05 * exact


def test_adjoints():
    assert op.Matrix([[1], [2]]).adjoint([1, 1]) == 3
    assert op.Matrix([[2 + 1j]]).adjoint([1]) == 2 - 1j
    assert_allclose(op.Gradient((3,)).adjoint([1, 2, 5]), [-1, -1, 2])


def test_products_ask_for_full_precision():
    L, x = op.Matrix(np.float32(1 + 2**-12) * np.eye(2, dtype="f")), np.ones(2, "f")
    assert np.all(L(x) == 1 + 2**-12)
    assert str(jax.make_jaxpr(lambda x: L.gram(x))(x)).count("precision=(Precision.HIGHEST") == 2


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "lil", "dok", "dia", "bsr"])
def test_sparse_formats_with_duplicate_and_unsorted_entries(layout):
    matrix = scipy.sparse.coo_array(([1, 2, 3, 4], ([1, 0, 1, 0], [1, 1, 1, 0])))
    assert_allclose(op.as_operator(matrix.asformat(layout))([1, 10]), [24, 40])


@pytest.mark.parametrize("convert", [list, np.uint8, np.float16, pd.DataFrame])
def test_ordinary_matrices(convert):
    assert_allclose(op.as_operator(convert([[200, 200]]))(np.uint8([2, 1])), [600])


def test_errors_name_the_cause():
    for nonlinear in (jnp.abs, lambda x: x + 1):
        with pytest.raises(ValueError, match="not linear"):
            op.LinearMap(nonlinear, (2,))
    with pytest.raises(ValueError, match=r"shape \(2, 1\)"):
        op.Diagonal([1, 2])(np.ones((2, 1)))


def test_check_adjoint_finds_a_missing_conjugate():
    class Wrong(op.Diagonal):
        def _adjoint(self, y):
            return self._apply(y)

    op.check_adjoint(op.Diagonal([1j, 2]))
    with pytest.raises(AssertionError, match="adjoint is wrong"):
        op.check_adjoint(Wrong([1j, 2]))
