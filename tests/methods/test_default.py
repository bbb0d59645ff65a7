"""The parts of the default method that no user names."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.base.term import replace
from afba_jax.methods import tuning
from afba_jax.methods.metrics.diagonal import dominating_metrics
from tests import models


def test_any_positive_sizes_give_valid_diagonal_steps(rng):
    L = rng.normal(size=(6, 9)) * (rng.random((6, 9)) < 0.4)
    L[0], L[:, 0] = 0, 0
    problem = afba.Problem(f=fn.L21(groups=np.arange(9) // 3), g=fn.L1(), L=L)
    for _ in range(10):
        sizes = (jnp.exp(4 * rng.normal(size=size)) for size in (9, 6))
        columns, rows = dominating_metrics(problem, op.Matrix(L), *sizes)
        assert np.ptp(columns.reshape(3, 3), axis=1).max() == 0
        assert np.linalg.norm(L / np.sqrt(np.outer(rows, columns)), 2) <= 1 + 1e-12


def logistic_fused_lasso():
    A, b, _ = models.regression()
    loss = fn.SmoothComposition(fn.Logistic(np.sign(b)), A)
    x = cp.Variable(100)
    objective = (
        cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x))) + cp.norm1(x) / 10 + cp.tv(x) / 2
    )
    problem = afba.Problem(f=fn.L1(0.1), h=loss, g=fn.L1(0.5), L=op.Gradient((100,)))
    return problem, models.optimum(objective)


def test_lifting_a_smooth_loss_saves_steps():
    problem, optimum = logistic_fused_lasso()
    default, forward = afba.solve(problem), afba.solve(problem, afba.PD3O())
    assert default.objective == pytest.approx(optimum, rel=1e-6)
    assert 2 * default.steps < forward.steps


def test_the_guard_falls_back_to_steps_that_converge():
    problem, optimum = logistic_fused_lasso()
    early = afba.solve(problem, max_steps=0, throw=False)
    halpern = early.state.state
    exhausted = halpern.inner.replace(setbacks=jnp.int32(tuning.SETBACKS))
    state = early.state._replace(state=replace(halpern, inner=exhausted))
    solution = afba.solve(problem, resume=replace(early, state=state))
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert solution.state.state.inner.sigma == 0.5


def test_a_constraint_that_never_binds_does_not_slow_the_solve(rng):
    basis = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    P, x = basis * np.logspace(-1, 4, 5) @ basis.T, rng.normal(size=5)
    A = rng.normal(size=(3, 5))
    program = afba.quadratic_program(P, -P @ x, A, A @ x - 0.1, None)
    np.testing.assert_allclose(afba.solve(program, rtol=1e-10, max_steps=20_000).x, x, atol=1e-4)


def test_secant_steps_beat_plain_fista():
    A, b, _ = models.regression()
    x, loss = cp.Variable(100), fn.SmoothComposition(fn.Logistic(np.sign(b)), A)
    objective = cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x))) + cp.norm1(x) / 10
    problem = afba.Problem(f=fn.L1(0.1), h=loss)
    default, plain = afba.solve(problem), afba.solve(problem, afba.FISTA())
    assert default.objective == pytest.approx(models.optimum(objective), rel=1e-6)
    assert 2 * default.steps < plain.steps


def test_secant_steps_give_way_where_the_curvature_jumps(rng):
    A, b = rng.normal(size=(80, 60)), 30 * rng.normal(size=80)
    problem = afba.Problem(h=fn.SmoothComposition(fn.Huber(0.01).shift(b), A))
    solution = afba.solve(problem, afba.explain(problem).method)  # by name it has no finish
    np.testing.assert_allclose(A.T @ np.clip(A @ solution.x - b, -0.01, 0.01), 0, atol=1e-4)
    assert solution.state.state.least_share == 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("is_linear", [False, True])
def test_a_negligible_entry_does_not_rule_the_scaling(is_linear, dtype):
    def solved(entry):
        A = [[-0.19, -0.55, 0.21, entry], [0, -0.19, -0.15, 0], [0, -0.19 + 1e-8, -0.15, 0]]
        data = [1, 16, 16, -1.2], A, [-np.inf, 0.035, -np.inf], [-0.07, 0.035, 0.0351], -3, 3
        P = None if is_linear else 6 * np.eye(4, dtype=dtype)
        return afba.solve(afba.quadratic_program(P, *(np.array(a, dtype) for a in data)))

    plain = solved(0)
    for entry in 1e-16, 1e-12, 1e-8:
        assert 2 * solved(entry).steps <= 3 * plain.steps
        np.testing.assert_allclose(solved(entry).x, plain.x, atol=1e-3)
