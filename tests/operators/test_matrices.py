"""Dense and sparse matrices: the formats, the layout, norms and shifted solves."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pandas
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

from afba_jax import operators as op

A = np.array([[1, 0, 2], [0, 3, 4]])
REPEATED = np.array([4.0, 1.5, 1.0, 3.0, 0.5]), np.array([[1, 2], [0, 2], [0, 0], [1, 1], [0, 2]])
FORMATS = {
    "list": A.tolist,
    "uint8": lambda: A.astype(np.uint8),
    "float16": lambda: A.astype(np.float16),
    "jax": lambda: jnp.asarray(A),
    "pandas": lambda: pandas.DataFrame(A),
    "lineax matrix": lambda: lineax.MatrixLinearOperator(jnp.asarray(A, float)),
    "lineax sum": lambda: lineax.MatrixLinearOperator(jnp.asarray(A / 4)) * 4,
    "repeated coo": lambda: scipy.sparse.coo_matrix((REPEATED[0], REPEATED[1].T)),
    "repeated bcoo": lambda: BCOO(REPEATED, shape=A.shape),
    "padded bcoo": lambda: BCOO(
        (np.r_[REPEATED[0], 9], np.r_[REPEATED[1], [[2, 3]]]), shape=(2, 3)
    ),
    "bcsr": lambda: BCSR.from_scipy_sparse(scipy.sparse.csr_array(A)),
} | {
    name: lambda name=name: scipy.sparse.coo_array(A).asformat(name)
    for name in ("csr", "csc", "lil", "dok", "dia", "bsr")
}


@pytest.mark.parametrize("name", FORMATS)
def test_formats(name):
    L = op.as_operator(FORMATS[name]())
    assert_allclose(L([1, 10, 100]), [201, 430])
    assert_allclose(L.adjoint([1, 10]), [1, 30, 42])
    if not isinstance(L, op.LinearMap):
        assert_allclose(L.diagonal(), [1, 3])


def test_sparse_with_traced_values_and_indices():
    def loss(values, indices):
        L = op.Sparse(BCOO((values, indices), shape=A.shape))
        return L.adjoint([1.0, 10.0]) @ jnp.array([1.0, 2.0, 3.0])

    expected = [30, 3, 1, 20, 3]
    assert_allclose(jax.jit(jax.grad(loss))(*REPEATED), expected)
    assert_allclose(jax.jit(jax.grad(lambda v: loss(v, REPEATED[1])))(REPEATED[0]), expected)


def test_sparse_memory_is_linear_with_a_dense_row_and_column():
    n = 20_000
    border = scipy.sparse.coo_array((np.ones(n), (np.zeros(n, int), np.arange(n))), (n, n))
    matrix = border + border.T + scipy.sparse.eye_array(n)
    L = op.Sparse(matrix)
    assert sum(leaf.size for leaf in jax.tree.leaves(L.prepare())) < 16 * matrix.nnz
    gradient = jax.grad(lambda v: L.replace(values=v).prepare().gram(jnp.ones(n)).sum())
    memory = jax.jit(gradient).lower(L.values).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 200 * matrix.nnz
    assert (L.to_scipy() != matrix).nnz == 0


def test_another_pattern_does_not_recompile():
    traces = []
    apply = jax.jit(lambda L: traces.append(1) or L([1.0, 10.0, 100.0]))
    assert_allclose(apply(op.Sparse(scipy.sparse.csr_array(A))), [201, 430])
    assert_allclose(apply(op.Sparse(scipy.sparse.csr_array(A[:, ::-1]))), [102, 34])
    assert len(traces) == 1


def test_incidence():
    L = op.incidence([(0, 1), (2, 0), (1, 1)], nodes=4)
    assert_allclose(L.to_scipy().toarray(), [[-1, 1, 0, 0], [1, 0, -1, 0], [0, 0, 0, 0]])


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("matrix", "exact"),
    [
        ([[1.0, 4.0], [0.0, 1.0]], 2 + np.sqrt(5)),
        (np.diag([3.0, 1.0]), 3),
        (3 * np.eye(6, k=1), 3),
        (np.diff(np.eye(200), axis=0), 2 * np.cos(np.pi / 400)),
        (np.zeros((0, 2)), 0),
        (np.zeros((2, 2)), 0),
    ],
)
def test_norms_that_mislead_power_iteration(convert, matrix, exact):
    assert exact <= jax.jit(lambda L: L.norm())(op.as_operator(convert(matrix))) <= 1.03 * exact


def test_norms_of_a_batch_at_extreme_scales(rng):
    scales = np.array([1e-25, 1, 1e25])[:, None, None]
    batch = scales * rng.normal(size=(3, 100, 200))
    norms = jax.jit(jax.vmap(lambda A: op.Matrix(A).norm()))(batch.astype(np.float32))
    ratios = np.asarray(norms) / np.linalg.norm(batch, 2, axis=(1, 2))
    assert np.all((ratios >= 1) & (ratios <= 1.03))


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_matrix_without_rows(convert):
    L = op.as_operator(convert(np.zeros((0, 2))))
    assert_allclose(L.gram([1.0, 2.0]), [0, 0])
    assert_allclose(jax.jit(lambda L: L.solve_shifted_gram([1.0, 2.0], 1.0))(L), [1, 2])


def test_adjoints_transpose_and_conjugate():
    assert_allclose(op.Matrix([[1], [2]]).adjoint([1, 1]), [3])
    assert_allclose(op.Matrix([[2 + 1j]]).adjoint([1]), [2 - 1j])


def test_products_ask_for_full_precision():
    L, x = op.Matrix(np.float32(1 + 2**-12) * np.eye(3, dtype=np.float32)), np.ones(3, np.float32)
    assert np.all(L(x) == np.float32(1 + 2**-12))
    program = jax.jit(lambda L: (L.gram(x), L.norm())).lower(L).as_text().splitlines()
    products = [line for line in program if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("wrap", [op.Matrix, lambda M: op.LinearMap(lambda x: M @ x, 2)])
def test_shifted_solve_is_differentiable_at_equal_singular_values(mode, wrap):
    rhs, direction = np.array([1.0, 2.0]), np.array([[0.0, 1.0], [0.0, 0.0]])

    def solution(t):
        return wrap(np.eye(2) + t * direction).solve_shifted_gram(rhs, 1.0, guess=rhs / 2)

    assert_allclose(jax.jit(mode(solution))(0.0), -(direction + direction.T) @ rhs / 4)
