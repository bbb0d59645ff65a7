import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.base.arrays import with_precision
from tests import models


@pytest.mark.parametrize("model", models.MODELS)
def test_default_agrees_with_clarabel_in_any_units(model):
    problem, *reference = model()
    optimum = models.optimum(*reference)
    solution = afba.solve(problem)
    assert solution.objective == pytest.approx(optimum, rel=1e-5)
    for data, cost in [(1e4, 1.0), (1e-4, 1.0), (1.0, 1e4), (1.0, 1e-4)]:
        scaled = afba.solve(model(data, cost)[0])
        assert 1 / 3 <= scaled.steps / solution.steps <= 3


@pytest.mark.parametrize("model", models.MODELS)
def test_default_agrees_with_clarabel_in_float32(model):
    problem, *reference = model()
    optimum = models.optimum(*reference)
    single = afba.solve(with_precision(problem, np.dtype("float32")))
    assert single.x.dtype == single.objective.dtype == np.float32
    # Rounding x to float32 alone raises the objective of the trend by about 1e-4.
    tolerance = 2e-4 if model is models.trend_filtering else 1e-4
    assert single.objective == pytest.approx(optimum, rel=tolerance)


def test_rounding_to_float32_does_not_spoil_a_heavy_penalty(rng):
    data = np.float32(np.sin(np.linspace(0, 9, 600)) + 0.1 * rng.normal(size=600))
    D = np.diff(np.eye(600), 3, axis=0)
    x = cp.Variable(600)
    objective = cp.sum_squares(x - data) / 2 + 1000 * cp.norm1(D @ x)
    optimum = cp.Problem(cp.Minimize(objective)).solve("CLARABEL", tol_feas=1e-11)
    exact = x.value

    def excess(found):
        x.value = np.float64(found)
        return objective.value / optimum - 1

    g = fn.L1(np.float32(1000))
    found = afba.solve(
        afba.Problem(h=fn.SquaredL2(center=data), g=g, L=op.Difference(600, order=3))
    )
    assert found.x.dtype == np.float32
    assert excess(found.x) < 1e-4 < 1e-3 < excess(np.float32(exact))
    np.testing.assert_allclose(found.x, exact, atol=5e-4)


def test_reported_objective_is_that_of_x():
    problem, objective, _ = models.fused_lasso()
    solution = afba.solve(problem)
    objective.variables()[0].value = np.asarray(solution.x)
    assert solution.objective == pytest.approx(objective.value, rel=1e-12)
    assert np.any(np.asarray(solution.x) == 0)


@pytest.mark.parametrize("with_g", [False, True])
def test_smooth_callable_needs_no_constant(with_g):
    A, b, _ = models.regression(60, 10)
    terms = {"g": fn.L1(2.0), "L": op.Gradient((10,))} if with_g else {}

    def solved(cost, shift):
        h = fn.Smooth(lambda x: cost * jnp.sum(jnp.exp(A @ x - shift) - np.abs(b) * (A @ x)))
        scaled = {"g": cost * terms["g"], "L": terms["L"]} if with_g else {}
        return afba.solve(afba.Problem(f=fn.L1(cost), h=h, **scaled), x0=np.zeros(10))

    x = cp.Variable(10)
    for shift in (0.0, 12.0):  # the second start has next to no curvature
        loss = cp.sum(cp.exp(A @ x - shift)) - np.abs(b) @ A @ x
        optimum = models.optimum(loss + cp.norm1(x) + with_g * 2 * cp.tv(x))
        assert solved(1.0, shift).objective == pytest.approx(optimum, rel=1e-5)
    for cost in (1e-4, 1e4):
        assert 1 / 3 <= solved(cost, 0.0).steps / solved(1.0, 0.0).steps <= 3


def test_pytree_variable():
    center = {"a": jnp.array([3.0, -0.5]), "b": (jnp.full((2, 2), -4.0),)}
    L = lambda x: x["a"][0] - x["a"][1]  # noqa: E731
    solution = afba.solve(afba.Problem(f=fn.SquaredL2(center=center), g=fn.Point(0.0), L=L))
    np.testing.assert_allclose(solution.x["a"], [1.25, 1.25], rtol=1e-5)
    np.testing.assert_allclose(solution.x["b"][0], -4, rtol=1e-5)


def test_complex_variable():
    solution = afba.solve(afba.Problem(h=fn.SquaredL2(center=[3 + 4j]), g=fn.L1()))
    np.testing.assert_allclose(solution.x, [2.4 + 3.2j], rtol=1e-5)


@pytest.mark.parametrize("as_constraint", [False, True])
def test_badly_scaled_system(as_constraint):
    A, b = np.diag([1e-3, 1e3]), np.array([1e-3, 1e3])
    terms = {"g": fn.Point(b), "L": A} if as_constraint else {"h": fn.LeastSquares(A, b)}
    np.testing.assert_allclose(afba.solve(afba.Problem(**terms)).x, 1, rtol=1e-4)


def test_large_numbers_in_float32():
    solution = afba.solve(afba.Problem(f=fn.L1(1e6), h=fn.SquaredL2(center=np.float32(3e6))))
    assert solution.x.dtype == np.float32
    assert solution.x == pytest.approx(2e6, rel=1e-4)
    assert solution.objective == pytest.approx(2.5e12, rel=1e-4)


def test_a_large_offset_in_float32_does_not_pass_for_noise():
    def denoised(offset):
        noisy = (models.noisy_photograph(16) + offset).astype(np.float32)
        f, L = fn.SquaredL2(center=noisy), op.Gradient(noisy.shape)
        return afba.solve(afba.Problem(f=f, g=fn.L21(0.1), L=L)).x - offset

    np.testing.assert_allclose(denoised(1e4), denoised(0), atol=0.03)  # 30 rounding units


@pytest.mark.parametrize(
    "stored",
    [
        np.asarray,
        scipy.sparse.csr_array,
        lambda A: 2 * op.Matrix(A / 2),
        lambda A: op.as_operator(lambda x: A @ x, (60,)),
    ],
    ids=["dense", "sparse", "scaled", "callable"],
)
def test_long_steps_on_a_wide_fit_in_float32(stored):
    A, b, _ = (a.astype(np.float32) for a in models.regression(20, 60))
    x = cp.Variable(60)
    optimum = models.optimum(cp.sum_squares(A @ x - b) / 2 + 1e-3 * cp.norm1(x))
    solution = afba.solve(afba.Problem(f=fn.LeastSquares(stored(A), b), g=fn.L1(1e-3)))
    assert solution.objective == pytest.approx(optimum, rel=1e-3)


def test_a_huge_weight_acts_as_a_constraint_in_float32():
    f, weights = fn.SquaredL2(center=np.float32([1, 3])), np.float32([1e30, 0.5])
    problem = afba.Problem(f=f, g=fn.L1(weights), L=np.float32([[1, -1], [0, 1]]))
    np.testing.assert_allclose(afba.solve(problem).x, 1.75, rtol=1e-3)


def test_an_entry_that_h_ignores_still_moves():
    A, b, _ = (a.astype(np.float32) for a in models.regression(30, 10))
    A[:, 0], A[:, 1] = 0, 1000 * A[:, 1]
    lasso = afba.Problem(f=fn.L1(0.5), h=fn.LeastSquares(A, b))
    assert afba.solve(lasso, x0=np.ones(10, np.float32)).x[0] == 0


def test_a_prox_may_return_integers():
    origin = fn.Proximable(lambda x: 0.0, lambda x, step: jnp.zeros(x.shape, int))
    solution = afba.solve(afba.Problem(f=origin, h=fn.SquaredL2(center=[1.0, 2.0])))
    np.testing.assert_array_equal(solution.x, np.zeros(2), strict=True)


@pytest.mark.parametrize("L", [np.zeros((0, 2)), np.zeros((3, 2))])
def test_empty_operator_drops_its_term(L):
    solution = afba.solve(afba.Problem(f=fn.L1(), h=fn.SquaredL2(center=[3, 0]), g=fn.L1(), L=L))
    np.testing.assert_allclose(solution.x, [2, 0], atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_terms_that_vanish_at_the_solution(dtype):
    A, b, truth = (a.astype(dtype) for a in models.regression(30, 10))
    fitted = afba.solve(afba.Problem(h=fn.LeastSquares(A, b)))
    np.testing.assert_allclose(fitted.x, np.linalg.lstsq(A, b)[0], atol=1e-4)
    feasible = afba.solve(afba.Problem(g=fn.Point(A @ (truth + 1)), L=A))
    np.testing.assert_allclose(feasible.x, truth + 1, atol=1e-3)
    origin = afba.solve(afba.Problem(h=fn.LeastSquares(A, 0 * b)), x0=np.ones(10, dtype))
    np.testing.assert_allclose(origin.x, 0, atol=1e-6)


@pytest.mark.parametrize("role", ["f", "g"])
def test_least_squares_by_warm_conjugate_gradients(role, rng):
    A, b = scipy.sparse.random(30, 20, 0.3, random_state=rng), rng.normal(size=30)
    other = {"f": "g", "g": "f"}[role]
    problem = afba.Problem(**{role: fn.LeastSquares(A, b), other: fn.NonNegative()})
    solution = afba.solve(problem, rtol=1e-9)
    np.testing.assert_allclose(solution.x, scipy.optimize.nnls(A.toarray(), b)[0], atol=1e-6)


def test_a_good_guess_saves_products(rng):
    A, b, products = rng.normal(size=(30, 20)), rng.normal(size=30), []

    class Counted(afba.operators.Operator):
        domain = jax.ShapeDtypeStruct((20,), float)

        def _apply(self, x):
            jax.debug.callback(lambda: products.append(1))
            return A @ x

        def _adjoint(self, y):
            return y @ A

    def count(function):
        products.clear()
        function.prox(np.zeros(20)).block_until_ready()
        return len(products)

    fit, exact = fn.LeastSquares(Counted(), b), np.linalg.solve(np.eye(20) + A.T @ A, b @ A)
    assert count(fit.near(jnp.asarray(exact))) < count(fit) / 2
