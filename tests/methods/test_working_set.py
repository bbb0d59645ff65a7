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
