"""LPs and QPs, against HiGHS, Clarabel and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy import sparse

import afba_jax as afba
from tests import models


def badly_scaled(seed):
    """A feasible, bounded sparse LP whose rows, columns and solution span many magnitudes."""
    rng = np.random.default_rng(seed)
    pattern = (
        sparse.eye_array(60, 150) + sparse.eye_array(60, 150, k=60) + sparse.eye_array(60, 150, k=1)
    )
    pattern = pattern.toarray() + (np.random.default_rng(0).random((60, 150)) < 0.03)
    A = pattern * rng.normal(size=(60, 150)) * 10 ** rng.uniform(-2, 2, (60, 1))
    A *= 10 ** rng.uniform(-2, 2, 150)
    x = 10 ** rng.uniform(-2, 3, 150) * (rng.random(150) < 0.5)
    return 10 ** rng.uniform(-2, 2, 150), sparse.csr_array(A), A @ x


@pytest.mark.parametrize("seed", range(4))
def test_badly_scaled_lp(seed):
    q, A, b = badly_scaled(seed)
    program = afba.quadratic_program(None, q, A, b, b, 0.0)
    solution = afba.solve(program, rtol=1e-6, atol=1e-6, max_steps=50_000)
    optimum = scipy.optimize.linprog(q, A_eq=A, b_eq=b).fun
    assert q @ solution.x == pytest.approx(optimum, rel=1e-4)
    assert solution.primal_residual == pytest.approx(np.linalg.norm(A @ solution.x - b), rel=1e-3)
    assert solution.primal_residual <= 1e-6 * (1 + 1.001 * np.linalg.norm(b))


def test_qp_with_every_kind_of_bound(rng):
    root, A, q = rng.normal(size=(4, 8)), rng.normal(size=(4, 8)), rng.normal(size=8)
    lower, upper = np.array([1, -np.inf, -1, -1e20]), np.array([1, -2, 1, 1e20])
    x = cp.Variable(8)
    rows = [A[0] @ x == 1, A[1] @ x <= -2, cp.abs(A[2] @ x) <= 1]
    optimum = models.optimum(cp.sum_squares(root @ x) / 2 + q @ x, [*rows, cp.abs(x) <= 3])
    for convert in np.asarray, sparse.csc_matrix:
        program = afba.quadratic_program(convert(root.T @ root), q, convert(A), lower, upper, -3, 3)
        solution = afba.solve(program, rtol=1e-8)
        assert solution.objective == pytest.approx(optimum, rel=1e-6)
        np.testing.assert_allclose(solution.y[:2], [r.dual_value for r in rows[:2]], atol=1e-5)


@pytest.mark.parametrize("A", [None, np.zeros((0, 2))])
def test_no_rows(A):
    program = afba.quadratic_program(np.eye(2), [-3.0, 1.0], A, x_lower=0.0)
    np.testing.assert_allclose(afba.solve(program).x, [3, 0], atol=1e-5)


def test_batched_gradients_in_all_data(rng):
    def loss(root, q, A, lower, upper, x_lower, x_upper):
        P = root @ root.T + jnp.eye(5)
        program = afba.quadratic_program(P, q, A, lower, upper, x_lower, x_upper)
        return jnp.sum(jnp.sin(afba.solve(program, rtol=1e-12).x))

    shapes = (5, 5), (5,), (3, 5), (3,), (3,), (5,), (5,)
    scales = 1, 9, 1, 0.1, 0.1, 0.1, 0.1
    data = [
        scale * rng.normal(size=(6, *shape)) + centre
        for shape, scale, centre in zip(shapes, scales, (0, 0, 0, -1, 1, -1, 1), strict=True)
    ]
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda data: loss(*data))))
    for index, gradient in enumerate(both(data)[1]):
        nudge = 1e-5 * rng.normal(size=gradient.shape)
        ahead, behind = (
            [*data[:index], data[index] + d, *data[index + 1 :]] for d in (nudge, -nudge)
        )
        change = (both(ahead)[0] - both(behind)[0]) / 2
        assert np.abs(change).max() > 1e-8
        np.testing.assert_allclose((gradient * nudge).reshape(6, -1).sum(1), change, atol=1e-9)


def test_a_dense_row_and_column_cost_only_their_entries():
    A = sparse.lil_array(sparse.eye_array(5000))
    A[0], A[:, 0] = 1, 1
    program = afba.quadratic_program(None, np.ones(5000), A, 0.0, 1.0)
    assert sum(leaf.size for leaf in jax.tree.leaves(program.L)) < 10 * A.nnz


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"q": [np.nan, 0]}, "`q` holds NaN"),
        ({"A": sparse.csr_array([[np.nan, 1]])}, "`A` holds NaN"),
        ({"P": [[np.nan, 0], [0, 1]]}, "`P` holds NaN"),
        ({"upper": [np.nan]}, "`upper` holds NaN"),
        ({"lower": [2.0]}, "`lower` and `upper` conflict"),
        ({"x_lower": 1.0, "x_upper": 0.0}, "`x_lower` and `x_upper` conflict"),
        ({"P": [[1, 1], [0, 1]]}, "not symmetric"),
        ({"P": sparse.csr_array([[1, 2], [2, 1]])}, "not positive semidefinite"),
    ],
)
def test_bad_data_is_named(changes, message):
    data = {"P": np.eye(2), "q": [1, 1], "A": [[1, 1]], "lower": [0.0], "upper": [1.0]}
    with pytest.raises(ValueError, match=message):
        afba.quadratic_program(**data | changes)
