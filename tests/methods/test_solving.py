"""Every method through `solve` with automatic steps, against CVXPY or a closed form."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from tests import models
from tests.methods import support as s
from tests.methods.support import SHIFT, A, B, L, M, N


def primal_dual(weight, cast):
    g, h = fn.L1(cast(0.5)).shift(cast(SHIFT)), fn.LeastSquares(cast(A), cast(B))
    return afba.Problem(f=fn.L1(weight), g=g, h=h, L=cast(L))


def lasso(weight, cast):
    return afba.Problem(f=fn.L1(weight), h=fn.LeastSquares(cast(A), cast(B)))


def boxed(weight, cast):
    box = fn.Box(cast(-0.3), cast(0.4))
    return afba.ThreeOperatorInclusion(fn.L1(weight), box, fn.LeastSquares(cast(A), cast(B)))


def ridge(weight, cast):
    return afba.Problem(f=fn.Quadratic(cast(A.T @ A), weight - cast(A.T @ B)))


def variational(weight, cast):
    return afba.Inclusion(fn.Box(weight, cast(1.0)), cast(A.T @ A))


def blocks(weight, cast):
    fs = fn.SquaredL2(cast(1.0)), fn.L1(weight), fn.Box(cast(-0.1), cast(0.1))
    return afba.ThreeBlockProblem(fs, (cast(L), cast(A[:M, :2]), None), cast(SHIFT))


@functools.cache
def reference(model, weight):
    x, u, v = cp.Variable(N), cp.Variable(2), cp.Variable(M)
    fit = cp.sum_squares(A @ x - B) / 2
    objective, constraints = {
        primal_dual: (fit + weight * cp.norm1(x) + cp.norm1(L @ x - SHIFT) / 2, []),
        lasso: (fit + weight * cp.norm1(x), []),
        boxed: (fit + weight * cp.norm1(x), [x >= -0.3, x <= 0.4]),
        ridge: (fit + weight * cp.sum(x), []),
        variational: (cp.sum_squares(A @ x) / 2, [x >= weight, x <= 1]),
        blocks: (
            cp.sum_squares(x) / 2 + weight * cp.norm1(u),
            [L @ x + A[:M, :2] @ u + v == SHIFT, cp.abs(v) <= 0.1],
        ),
    }[model]
    tight = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}
    cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL, **tight)
    return np.asarray(x.value)


CASES = [
    (primal_dual, afba.AFBA(0.5, 0.5)),
    (primal_dual, afba.DroriSabachTeboulle(mirrored=True, precondition=True)),
    (primal_dual, afba.GeneralAFBA()),
    (primal_dual, afba.ForwardBackwardForward()),
    (primal_dual, afba.PD3O()),
    (lasso, afba.ForwardBackward()),
    (ridge, afba.ProximalPoint()),
    (boxed, afba.DouglasRachford()),
    (boxed, afba.DavisYin()),
]


def name(value):
    return getattr(value, "__name__", type(value).__name__)


OTHERS = [
    (primal_dual, afba.VuCondat()),
    (primal_dual, afba.ChambollePock()),
    (primal_dual, afba.BricenoAriasCombettes()),
    (primal_dual, afba.DualCorrected()),
    (variational, afba.SolodovTseng()),
    (blocks, afba.ThreeBlockADMM()),
]


@pytest.mark.parametrize(("model", "method"), CASES + OTHERS, ids=name)
def test_under_jit_vmap_and_grad_in_float32(model, method):
    def total(weight):
        x = afba.solve(model(weight, np.float32), method, rtol=1e-5).x
        x = x[0] if model is blocks else x
        return jnp.sum(x), x

    weights = [0.1, 0.2]
    # Only the solve depends on the method. The programs that settle and differentiate are shared.
    run, batch = jax.vmap(jax.grad(total, has_aux=True)), np.array(weights, np.float32)
    slopes, xs = (jax.jit(run) if model is not primal_dual or method is CASES[0][1] else run)(batch)
    assert xs.dtype == slopes.dtype == np.float32
    for weight, slope, x in zip(weights, slopes, xs, strict=True):
        np.testing.assert_allclose(x, reference(model, weight), atol=1e-3)
        ahead, behind = reference(model, weight + 1e-4), reference(model, weight - 1e-4)
        assert slope == pytest.approx(np.sum(ahead - behind) / 2e-4, rel=1e-2, abs=1e-3)


@pytest.mark.parametrize(("model", "method"), CASES[1:], ids=name)
def test_halpern_around(model, method):
    found = afba.solve(model(0.1, np.float64), afba.Halpern(method), rtol=1e-9)
    np.testing.assert_allclose(found.x, reference(model, 0.1), atol=1e-6)


@pytest.mark.parametrize("kind", ["relaxed", "constant", "halpern"])
def test_automatic_steps_for_any_theta_and_mu(kind):
    problem, objective, constraints = models.all_four_terms()

    def solve(theta, mu):
        method = afba.AFBA(theta, mu, alpha=1.0 if kind == "constant" else None)
        return afba.solve(problem, afba.Halpern(method) if kind == "halpern" else method).objective

    grid = np.meshgrid([0, 0.5, 1, 1.5, 2, 3, 6], [0, 0.3, 1])
    found = jax.vmap(solve)(*(axis.ravel() for axis in grid))
    assert np.asarray(found) == pytest.approx(models.optimum(objective, constraints), rel=1e-5)


def test_admm_with_inner_solves():
    fs, Ls = (fn.SquaredL2(1.0), fn.L1(0.1), fn.Box(-0.1, 0.1)), (L, A[:M, :2], A[:M, 2:])
    x, u, v = cp.Variable(N), cp.Variable(2), cp.Variable(3)
    constraints = [L @ x + Ls[1] @ u + Ls[2] @ v == SHIFT, cp.abs(v) <= 0.1]
    expected = models.optimum(cp.sum_squares(x) / 2 + 0.1 * cp.norm1(u), constraints)
    found = afba.solve(afba.ThreeBlockProblem(fs, Ls, SHIFT), afba.ThreeBlockADMM(), rtol=1e-8)
    assert found.objective == pytest.approx(expected, rel=1e-6)


def test_diagonal_steps_of_pock_and_chambolle():
    method = afba.ChambollePock(1 / np.abs(L).sum(0), 1 / np.abs(L).sum(1))
    x = cp.Variable(N)
    expected = models.optimum(0.1 * cp.norm1(x) + cp.norm1(L @ x - SHIFT) / 2)
    assert afba.solve(s.problem(h=False), method).objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("method", [None, afba.SolodovTseng()], ids=name)
def test_matrix_game(method):
    game = afba.Inclusion((fn.Simplex(), fn.Simplex()), afba.monotone.Skew(L))
    x, y = afba.solve(game, method, rtol=1e-9).x
    assert np.max(L @ x) - np.min(y @ L) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("method", [None, afba.ForwardBackwardForward()], ids=name)
def test_variational_inequality_with_a_custom_resolvent(method):
    linear = A[:N] - A[:N].T + 0.1 * L.T @ L
    problem = afba.Inclusion(lambda z, _: jnp.maximum(z, 0), linear, lambda z: jnp.tanh(z - s.X0))
    z = np.asarray(afba.solve(problem, method, rtol=1e-9).x)
    np.testing.assert_allclose(np.minimum(z, linear @ z + np.tanh(z - s.X0)), 0, atol=1e-7)
