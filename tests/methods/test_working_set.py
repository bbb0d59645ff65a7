"""Working sets, checked by the optimality conditions on all columns."""

import jax
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn

RNG = np.random.default_rng(0)
A = RNG.normal(size=(50, 2100))
A = (A + np.roll(A, 1, axis=1)) * 10 ** RNG.uniform(-0.5, 0.5, 2100)
B = A[:, ::300].sum(1) + RNG.normal(size=50)
TOP = np.abs(B @ A).max()


def lasso(weight, A=A, b=B):
    return afba.Problem(f=fn.L1(weight), h=fn.LeastSquares(A, b))


CASES = {
    "lasso": lambda: lasso(TOP / 30),
    "float32": lambda: lasso(float(TOP) / 30, np.float32(A), np.float32(B)),
    "equal columns": lambda: lasso(TOP / 30, np.repeat(A[:, ::100], 100, axis=1)),
    "overfull": lambda: lasso(1.0).replace(f=fn.ElasticNet(TOP / 100, TOP)),
    "groups": lambda: lasso(1.0).replace(f=fn.L21(TOP / 5, groups=np.arange(2100) // 3)),
    "logistic": lambda: afba.Problem(
        f=fn.L1(np.append(0, np.full(2099, 10))),
        h=2 * fn.SmoothComposition(fn.Logistic(np.sign(B)), A),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_that_of_all_columns(name):
    problem = CASES[name]()
    solution, full = afba.solve(problem, max_steps=500), afba.solve(problem, afba.FISTA())
    assert solution.method.startswith("WorkingSet")
    assert solution.objective == pytest.approx(
        float(full.objective), 1e-4 if "32" in name else 1e-7
    )
    assert name != "overfull" or np.count_nonzero(solution.x) > 64  # the size of the set


# With this many rows there are two sets, of 64 and 256 columns.
TALLER = RNG.normal(size=(205, 2100))
TALLER = (TALLER + np.roll(TALLER, 1, axis=1)) * 10 ** RNG.uniform(-0.5, 0.5, 2100)
TARGET = TALLER[:, ::150].sum(1) + RNG.normal(size=205)
PEAK = np.abs(TARGET @ TALLER).max()


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-4), (np.float32, 3e-2)])
def test_both_sizes_of_set_give_optimal_answers(dtype, error):
    @jax.jit
    def solved(weight, x0):
        return afba.solve(lasso(weight, dtype(TALLER), dtype(TARGET)), x0=x0, max_steps=50).x

    x, counts = np.zeros(2100, dtype), []
    for weight in PEAK / np.array([200, 5]):  # the set grows, and then shrinks
        x = np.asarray(solved(dtype(weight), x))
        slopes = (TARGET - TALLER @ x) @ TALLER / weight
        assert np.abs(slopes).max() < 1 + error
        np.testing.assert_allclose(slopes[x != 0], np.sign(x[x != 0]), atol=error)
        counts.append(np.count_nonzero(x))
    assert counts[0] > 64 > 2 * counts[1]


def test_long_groups_are_not_shut_out_of_the_small_set():
    f = fn.L21(PEAK / 5, groups=np.arange(2100) // 22)  # two leave no room for a third in 64
    problem = lasso(1.0, TALLER, TARGET).replace(f=f)
    solution, full = afba.solve(problem, max_steps=50), afba.solve(problem, afba.FISTA())
    assert np.count_nonzero(solution.x) > 64
    assert solution.objective == pytest.approx(float(full.objective), 1e-7)


@pytest.mark.parametrize(("share", "size"), [(10, 128), (20, 512)])
def test_the_zeros_in_a_nonzero_group_count_towards_a_full_set(share, size):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(410, 4100)) * (np.arange(4100) % 2)  # two zeros in each group
    b = A[:, 1::150].sum(1) + rng.normal(size=410)
    weight = np.abs(b @ A).max() / share
    problem = lasso(1.0, A, b).replace(f=fn.L21(weight, groups=np.arange(4100) // 4))
    x = np.asarray(afba.solve(problem, max_steps=50).x)
    assert 2 * np.count_nonzero(x) > size
    slopes = ((b - A @ x) @ A / weight).reshape(-1, 4)
    assert np.linalg.norm(slopes, axis=1).max() < 1 + 1e-4


def test_a_nan_in_the_matrix_is_reported():
    spoilt = A.copy()
    spoilt[3, 7] = np.nan
    status = jax.jit(lambda A: afba.solve(lasso(TOP, A), throw=False).status)(spoilt)
    assert status == afba.Status.nonfinite


def test_long_rows_give_the_squared_column_norms():
    np.testing.assert_allclose(fn.LeastSquares(A, B).hessian_diagonal(), np.sum(A**2, axis=0))


def test_a_path_under_jit_and_vmap_is_optimal_on_every_column():
    weights = TOP * np.array([2, 0.3, 0.02])
    path = jax.jit(jax.vmap(lambda weight: afba.solve(lasso(weight)).x))(weights)
    for x, weight in zip(np.asarray(path), weights, strict=True):
        slopes = (B - A @ x) @ A / weight
        assert np.abs(slopes).max() < 1 + 1e-4
        np.testing.assert_allclose(slopes[x != 0], np.sign(x[x != 0]), atol=1e-4)


def test_the_gradient_is_that_of_the_support():
    x = np.asarray(afba.solve(lasso(TOP / 5)).x)
    kept = A[:, x != 0]
    expected = -np.linalg.solve(kept.T @ kept, np.sign(x[x != 0])).sum()
    found = jax.grad(lambda weight: afba.solve(lasso(weight)).x.sum())(TOP / 5)
    assert found == pytest.approx(expected, rel=1e-5)


def test_it_resumes_and_starts_warm():
    problem = lasso(TOP / 30)
    whole, part = afba.solve(problem), afba.solve(problem, max_steps=2, throw=False)
    np.testing.assert_array_equal(afba.solve(problem, resume=part).x, whole.x)
    assert afba.solve(problem, x0=afba.solve(problem, rtol=1e-9).x).steps <= 1


def test_an_unrolled_gradient_tends_to_the_implicit_one():
    def total(weight, **options):
        return afba.solve(lasso(weight), **options).x.sum()

    unrolled = jax.grad(total)(TOP / 5, rtol=1e-9, adjoint=afba.UnrolledAdjoint())
    assert unrolled == pytest.approx(float(jax.grad(total)(TOP / 5)), rel=1e-4)
