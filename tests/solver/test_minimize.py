"""Sums through `minimize`, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sklearn.datasets

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from tests import models

_rng = np.random.default_rng(0)
A = _rng.normal(size=(30, 6))
RAW = (A + 3) * np.logspace(-2, 2, 6)
Y = A @ _rng.normal(size=(6, 3)) + _rng.normal(size=(30, 3))
B = Y[:, 0]


def fused(weight):
    return fn.LeastSquares(A, B) + fn.L1(weight) + fn.L1(0.5) @ op.Difference(6) + fn.Box(-0.5, 1.0)


def fused_reference(weight):
    x = cp.Variable(6)
    bounds = [x >= -0.5, x <= 1]
    total = cp.sum_squares(A @ x - B) / 2 + weight * cp.norm1(x) + cp.norm1(cp.diff(x)) / 2
    cp.Problem(cp.Minimize(total), bounds).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return x.value, bounds[1].dual_value - bounds[0].dual_value


def test_constraints_and_zeros_are_exact_and_each_term_has_its_dual():
    objective, (expected, multipliers) = fused(6.0), fused_reference(6.0)
    fit = afba.minimize(objective)
    x = np.asarray(fit.x)
    np.testing.assert_allclose(x, expected, atol=1e-5)
    assert (x == 0).any() and ((x == -0.5) | (x == 1)).any() and -0.5 <= x.min() <= x.max() <= 1

    gradient, sparsity, fusion, box = map(np.asarray, afba.duals(objective, fit))
    np.testing.assert_allclose(gradient, (A @ x - B) @ A, atol=1e-9)
    np.testing.assert_allclose(sparsity[x != 0], 6 * np.sign(x[x != 0]), atol=1e-4)
    np.testing.assert_allclose(box, multipliers, atol=1e-3)
    total = gradient + sparsity + fusion @ np.diff(np.eye(6), axis=0) + box
    np.testing.assert_allclose(total, 0, atol=1e-4)
    assert afba.minimize(objective, x0=fit.x, y0=fit.y).steps < fit.steps


def test_under_jit_vmap_and_grad():
    weights = np.array([1.0, 6.0])
    slopes = jax.jit(jax.vmap(jax.grad(lambda w: afba.minimize(fused(w)).x.sum())))(weights)
    for weight, slope in zip(weights, slopes, strict=True):
        ahead, behind = (fused_reference(weight + h)[0].sum() for h in (1e-3, -1e-3))
        assert slope == pytest.approx((ahead - behind) / 2e-3, rel=1e-4)


def test_poisson_regression_with_an_intercept_on_raw_float32_data():
    counts = np.random.default_rng(1).poisson(np.exp(3 + Y[:, 0] / 4))
    w, b = op.variables(w=6, b=())
    fit = afba.minimize(fn.LogPoisson(counts) @ (np.float32(RAW) @ w + b) + fn.L1() @ w)
    v, c = cp.Variable(6), cp.Variable()
    loss = cp.sum(cp.exp(RAW @ v + c)) - counts @ (RAW @ v + c) + cp.norm1(v)
    expected = models.optimum(loss) + np.sum(counts * np.log(counts) - counts)
    assert fit.x["w"].dtype == np.float32 and fit.objective == pytest.approx(expected, rel=1e-3)


def test_a_ball_holds_exactly_on_raw_columns():
    X, classes = sklearn.datasets.load_breast_cancer(return_X_y=True)
    labels, v = 2.0 * classes - 1, cp.Variable(30)
    fit = afba.minimize(
        fn.Logistic(np.float32(labels)) @ np.float32(X) + fn.L2Ball(2.0), max_steps=2048
    )
    expected = models.optimum(cp.sum(cp.logistic(-cp.multiply(labels, X @ v))), [cp.norm(v) <= 2])
    assert fit.objective == pytest.approx(expected, rel=1e-5)
    assert np.linalg.norm(fit.x) <= 2 + 8 * np.finfo(np.float32).eps


def test_several_tasks_share_a_plain_matrix():
    fit = afba.minimize(fn.L1() @ np.diff(np.eye(6), axis=0) + fn.Huber().shift(Y) @ A)
    W = cp.Variable((6, 3))
    expected = models.optimum(cp.sum(cp.huber(A @ W - Y)) / 2 + cp.sum(cp.abs(cp.diff(W))))
    assert fit.objective == pytest.approx(expected, rel=1e-5)


def test_low_rank_plus_sparse():
    M = np.outer(B[:6], A[0]) + 5 * np.eye(6, k=4)
    low, sparse = op.variables(low=M.shape, sparse=M.shape)
    fit = afba.minimize(fn.Nuclear() @ low + fn.L1(0.4) @ sparse + fn.Point(M) @ (low + sparse))
    Z = cp.Variable(M.shape)
    expected = models.optimum(cp.normNuc(Z) + 0.4 * cp.sum(cp.abs(M - Z)))
    assert fit.objective == pytest.approx(expected, rel=1e-5)


def route(costs, supply, temperature, **options):
    """The cheapest way to send `supply` over two parallel roads, of which the first takes 1."""
    objective = fn.Linear(costs) + fn.Box(0.0, [1.0, np.inf]) + fn.Point(supply) @ op.SumAlong(2)
    return afba.minimize(objective, adjoint=afba.PerturbedAdjoint(temperature), **options)


def test_the_perturbed_gradient_sees_the_next_vertex():
    def loss(costs, supply, temperature):
        return route(costs, supply, temperature).x[0]

    each = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (None, None, 0)))
    of_costs, of_supply = each(np.float32([1, 2]), np.float32(0.5), np.float32([0.5, 2.0]))
    # Under 1 + τ > 2 the flow changes roads, and its price rises from 1 to 2.
    np.testing.assert_allclose(of_costs, [[0, 0], [-0.25, 0.25]], atol=1e-5)
    np.testing.assert_allclose(of_supply, [1, 0.5], atol=1e-5)


def test_the_perturbed_gradient_tends_to_the_true_one_in_x_y_and_the_objective():
    def loss(data, adjoint):
        matrix, bound = data
        problem = afba.Problem(h=fn.LeastSquares(matrix, B), g=fn.Box(upper=bound), L=A[:3])
        fit = afba.solve(problem, adjoint=adjoint, rtol=1e-9)
        return jnp.sum(fit.x**2) + jnp.sum(fit.y) + fit.objective

    data, move = (A, np.full(3, -1.0)), (RAW / 100, np.ones(3))
    found = jax.grad(loss)(data, afba.PerturbedAdjoint(1e-5))
    ahead, behind = (
        loss(jax.tree.map(lambda a, b, h=h: a + h * b, data, move), afba.ImplicitAdjoint())
        for h in (1e-5, -1e-5)
    )
    slope = sum(np.vdot(*pair) for pair in zip(found, move, strict=True))
    assert slope == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-3)


def test_a_perturbed_problem_without_an_answer_is_reported():
    def loss(cost, throw):
        adjoint = afba.PerturbedAdjoint(2.0)
        return -afba.minimize(fn.Linear(cost) + fn.NonNegative(), adjoint=adjoint, throw=throw).x[0]

    assert np.isnan(jax.grad(loss)(np.ones(1), False)).all()
    with pytest.raises(Exception, match="lower `temperature`"):
        jax.grad(loss)(np.ones(1), True).block_until_ready()
