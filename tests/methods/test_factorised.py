"""The factorised metrics: dense, low-rank and banded."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.base.linalg import banded
from afba_jax.base.linalg.stages import Stages
from afba_jax.base.scope import scoped


def controller(rng, n=20):
    """A double integrator with its states eliminated. The condition number of P is over 1e5."""
    response = np.tril(np.subtract.outer(np.arange(n), np.arange(n)) + 0.5)
    return (
        response.T @ response + 1e-2 * np.eye(n),
        response,
        -response.T @ rng.normal(5, 3, (6, n)).T,
    )


def reference(P, q, G, h):
    x = cp.Variable(len(q))
    objective = cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x
    cp.Problem(cp.Minimize(objective), [G @ x <= h]).solve("CLARABEL", tol_gap_rel=1e-11)
    return x.value


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-4), (np.float32, 1e-2)])
def test_an_ill_conditioned_batch_takes_few_steps(rng, dtype, error):
    P, G, qs = (a.astype(dtype) for a in controller(rng))
    batch = jax.vmap(lambda q: afba.solve(afba.quadratic_program(P, q, G, None, 6.0)), 1)(qs)
    assert "factorised" in batch.method and batch.x.dtype == dtype
    assert batch.steps.max() <= (256 if dtype == np.float64 else 1024)
    for x, q in zip(batch.x, qs.T, strict=True):
        expected = reference(P.astype(float), q, G, 6.0)
        assert np.linalg.norm(np.asarray(x) - expected) <= error * np.linalg.norm(expected)


def test_a_batch_shares_its_matrices_and_lowers_for_cuda(rng):
    P, G, _ = controller(rng)

    def solve(b):
        problem = afba.quadratic_program(P, jnp.zeros(20), G[:3], b, b, -9.0, 9.0)
        return afba.solve(problem, throw=False).x

    text = (
        jax.jit(jax.vmap(solve))
        .trace(np.ones((7, 3)))
        .lower(lowering_platforms=("cuda",))
        .as_text()
    )
    assert set(re.findall(r"potrf.*? : \(tensor<(\w+)", text)) == {"20x20xf64"}
    # A member factorises its active rows, but has no copy of A, of all 23 rows or of their Gram.
    assert not re.search("7x3x20|7x23x2[03]|callback", text)


def test_the_units_of_rows_and_columns_cost_no_steps(rng):
    P, G, qs = controller(rng)
    columns, rows = 10 ** rng.uniform(-3, 3, (2, 20))
    plain = afba.solve(afba.quadratic_program(P, qs[:, 0], G, None, np.full(20, 6.0)))
    data = P * np.outer(columns, columns), columns * qs[:, 0], G * np.outer(rows, columns)
    scaled = afba.solve(afba.quadratic_program(*data, None, 6 * rows))
    np.testing.assert_allclose(columns * scaled.x, plain.x, atol=1e-3)
    assert scaled.steps <= 2 * plain.steps


def test_a_wide_matrix_is_factorised_on_its_short_side(rng):
    A = (
        np.logspace(0, -4, 10)
        * np.linalg.qr(rng.normal(size=(10, 10)))[0]
        @ rng.normal(size=(10, 3000))
    )
    b, centre = A @ rng.random(3000), rng.normal(size=3000)
    solution = afba.solve(afba.Problem(h=fn.SquaredL2(center=centre), g=fn.Point(b), L=A))
    assert "low-rank" in solution.method and solution.steps <= 256
    np.testing.assert_allclose(solution.x, centre + np.linalg.pinv(A) @ (b - A @ centre), atol=1e-3)


@pytest.mark.parametrize(("size", "width"), [(5, 2), (200, 1), (1001, 3), (700, 8)])
def test_the_banded_inverse_is_that_of_numpy(rng, size, width):
    D = sum(np.diag(rng.normal(size=size - k), k) for k in range(width + 1))
    matrix, b = D.T @ D + 0.01 * np.eye(size), rng.normal(size=size)
    stages = Stages.of_band(len(b), width)
    found = jax.jit(scoped(lambda b: banded.inverse(lambda v: jnp.dot(matrix, v), b, stages)(b)))(b)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, b), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("L", "width"),
    [
        (lambda x: jnp.diff(x, 3), 3),
        (lambda x: jnp.pad(x, (0, 2)) - 2 * jnp.pad(x, (2, 0)), 2),
        (op.Stack((op.Gradient((300,)), 2 * op.Sparse(scipy.sparse.eye_array(300, k=4)))), 1),
        (scipy.sparse.diags_array([1.0, 2.0], offsets=[-1, 3], shape=(300, 300)), 4),
        (lambda x: x - jnp.roll(x, 1), 300),
        (lambda x: x - x[:1], None),
        (lambda x: x[::2] - x[:150], None),
        (lambda x: x - x[::-1], None),
        (jnp.cumsum, None),
    ],
)
def test_a_band_is_read_from_the_program(L, width):
    assert op.as_operator(L, (300,)).gram_bandwidth(jax.ShapeDtypeStruct((300,), float)) == width


def test_trend_filtering_matches_cvxpy(rng):
    y = np.abs(np.linspace(-2, 3, 600)) ** 1.5 + 0.1 * rng.normal(size=600)
    problem = afba.Problem(h=fn.SquaredL2(center=y), g=fn.L1(300.0), L=lambda x: jnp.diff(x, 3))
    solution, x = afba.solve(problem), cp.Variable(600)
    objective = cp.sum_squares(x - y) / 2 + 300 * cp.norm1(cp.diff(x, 3))
    best = cp.Problem(cp.Minimize(objective)).solve("CLARABEL", tol_feas=1e-11)
    assert "banded" in solution.method and solution.steps <= 8192
    assert solution.objective == pytest.approx(best, rel=1e-5)


def test_infeasibility_is_still_proved(rng):
    P, G, qs = controller(rng)
    rows, lower = np.vstack([G, G[3] + G[4]]), np.append(np.zeros(20), 3)
    solution = afba.solve(afba.quadratic_program(P, qs[:, 0], rows, lower, lower + 1), throw=False)
    assert "factorised" in solution.method and solution.status == afba.Status.primal_infeasible
    y = np.asarray(solution.certificate.y)
    assert np.abs(y @ rows).max() < 1e-5 and y @ np.where(y > 0, lower + 1, lower) < -0.1


def test_matrices_of_zeros():
    problem = afba.quadratic_program(np.zeros((2, 2)), [1.0, -1.0], np.zeros((1, 2)), -1, 1, -2, 2)
    np.testing.assert_allclose(afba.solve(problem).x, [-2, 2])


def test_a_batch_of_matrices_is_factorised_in_turn(rng):
    """Two batched LAPACK calls side by side can deadlock XLA's thread pool."""

    def solve(A):
        problem = afba.Problem(
            h=fn.LeastSquares(A, np.ones(9)), g=fn.L2Ball(0.0).shift([1.0]), L=A[:1]
        )
        return afba.solve(problem).x

    batch, solve = rng.normal(size=(7, 9, 4)), jax.jit(jax.vmap(solve))
    calls = re.findall(
        r"@lapack_d(potrf|geqrf|trsm|syevd)\S*\(.*?: \(tensor<(\w+)", solve.lower(batch).as_text()
    )
    assert len(dict(calls)) == 4 and not any(shape.startswith("7x") for _, shape in calls)
    for A, x in zip(batch, np.asarray(solve(batch)), strict=True):
        system = np.block([[A.T @ A, A[:1].T], [A[:1], 0]])
        np.testing.assert_allclose(x, np.linalg.solve(system, [*A.sum(0), 1])[:4], atol=1e-4)
