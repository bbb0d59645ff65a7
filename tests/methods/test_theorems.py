"""The convergence theorems, on seeded random problems."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax.methods.splittings.step_condition import Load, constant_step_converges
from tests import models
from tests.methods import support as s
from tests.methods.support import X0, Y0, A, B, M, N


def planted(seed):
    """A piecewise linear-quadratic problem built around its solution, and a member for it."""
    rng = np.random.default_rng(seed)
    L = rng.normal(size=(M, N)) / 2
    x = rng.normal(size=N) * [1, 1, 1, 1, 0]
    y, slack = np.array([0.5, -0.5, 0.2, -0.1]), np.array([1.0, -1, 0, 0])
    b = A @ x + np.linalg.pinv(A.T) @ (0.1 * np.sign(x) + L.T @ y)
    g = fn.L1(0.5).shift(L @ x - slack)
    problem = afba.Problem(f=fn.L1(0.1), h=fn.LeastSquares(A, b), g=g, L=L)
    theta, mu, gamma = rng.uniform(0, 2.5), rng.uniform(), 0.45 / np.linalg.norm(L, 2)
    P, K, S = s.matrices(theta, mu, gamma, gamma, L)
    curvature = scipy.linalg.block_diag(A.T @ A, np.zeros((M, M)))
    delta = 2 - scipy.linalg.eigvalsh(curvature, P)[-1] / 2
    pushed = P + K + np.block([[np.zeros((N, N)), -L.T], [L, np.zeros((M, M))]])
    D = pushed.T @ np.linalg.solve(S, pushed)

    def errors(relaxation):
        method = afba.AFBA(theta, mu, gamma, gamma, relaxation)
        z = np.vstack([np.r_[X0, Y0], s.iterates(problem, method, count=3000)])
        return z - np.r_[x, y]

    return errors, P, S, D, pushed, delta


def squared(rows, metric):
    return np.einsum("ni,ij,nj->n", rows, metric, rows)


@pytest.mark.parametrize("seed", range(8))
def test_fejer_monotonicity_and_linear_convergence(seed):
    errors, _, S, _, _, delta = planted(seed)
    assert np.all(np.diff(squared(errors(0.98 * delta), S)) <= 1e-14)
    distance = np.sqrt(squared(errors(0.6 * delta), S))
    tail = distance[distance > 1e-11]
    assert distance[-1] < 1e-11
    assert np.max(tail[1:] / tail[:-1]) < 0.999


@pytest.mark.parametrize("seed", range(8))
def test_sublinear_rate_with_its_constant(seed):
    errors, P, S, D, pushed, delta = planted(seed)
    c1, *_, c2 = scipy.linalg.eigvalsh(D, P)
    relaxation = 0.9 * c1 * delta / c2
    z = errors(relaxation)[:100]
    # A step is α S⁻¹(H + M*)z̃, and α does not change when z̃ is scaled.
    scaled = np.linalg.solve(pushed, S @ np.diff(z, axis=0).T).T
    alpha = relaxation * squared(scaled, P) / squared(scaled, D)
    residual = squared(scaled, D) / alpha**2
    assert np.all(np.diff(residual) <= 1e-14)
    tau = relaxation * (delta - relaxation)
    assert np.all(residual <= c2**2 / (tau * np.arange(1, 100)) * squared(z, S)[0])


def test_constant_step_condition_makes_the_step_nonexpansive(rng):
    accepted = 0
    for _ in range(1500):
        theta, mu, alpha, t, p, q = rng.uniform(0, [3, 1, 2, 1.5, 3, 2])
        if not constant_step_converges(Load(t, p, q), theta, mu, alpha):
            continue
        accepted += 1
        gamma = np.sqrt(t) / s.NORM
        P, K, S = s.matrices(theta, mu, gamma, gamma)
        C = np.diag(np.r_[p * rng.integers(2, size=N), q * rng.integers(2, size=M)]) / gamma
        dz = -np.linalg.solve(P + K, s.SKEW + C)
        T = np.eye(N + M) + alpha * np.linalg.solve(S, (P + K + s.SKEW.T) @ dz)
        assert scipy.linalg.eigvalsh(T.T @ S @ T, S)[-1] <= 1 + 1e-9
    assert accepted > 100


def test_forward_backward_converges_at_nearly_four_beta():
    problem, x = afba.Problem(f=fn.L1(0.1), h=fn.LeastSquares(A, B)), cp.Variable(N)
    models.optimum(cp.sum_squares(A @ x - B) / 2 + 0.1 * cp.norm1(x))
    found = afba.solve(problem, afba.ForwardBackward(3.9 / s.BETA, 0.04), rtol=1e-9)
    np.testing.assert_allclose(found.x, np.asarray(x.value), atol=1e-6)
    with pytest.raises(ValueError, match="largest valid `gamma`"):
        afba.solve(problem, afba.ForwardBackward(3.9 / s.BETA, 0.06), rtol=1e-9)


def test_three_block_admm_converges_where_the_direct_extension_diverges():
    # Chen, He, Ye and Yuan's example, at their γ = 1. Ours runs at the γ of its own bound.
    columns = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])
    x, y = np.ones(3), np.ones(3)
    for _ in range(3000):
        for i, a in enumerate(columns):
            x[i] = -a @ (y + x @ columns - a * x[i]) / (0.1 + a @ a)
        y = y + x @ columns
    assert np.linalg.norm(x) > 1e6
    problem = afba.ThreeBlockProblem([fn.SquaredL2(0.1)] * 3, list(columns[..., None]), np.zeros(3))
    start = (np.ones(1),) * 3
    found = afba.solve(problem, afba.ThreeBlockADMM(), x0=start, y0=np.ones(3), atol=1e-10)
    np.testing.assert_allclose(np.ravel(found.x), 0, atol=1e-8)


@pytest.mark.parametrize(
    "method",
    [
        afba.AFBA(0.5, 0.5, 0.5, 0.5),
        afba.AFBA(1, 1, 0.5, 0.5, mirrored=True),
        afba.GeneralAFBA(P=2.0, S=3.0),
        afba.SolodovTseng(),
        afba.ForwardBackwardForward(0.5),
        afba.DouglasRachford(gamma=0.5),
        afba.DavisYin(0.5),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_step_from_a_solution_stays_there(method):
    @eqx.filter_jit
    def moved(z):
        problem = afba.Problem(f=fn.L1(1.0), g=fn.L1(1.0), h=fn.SquaredL2(center=[4.0]))

        def step(z):
            state = method.step(problem, method.init(problem, z[:1], z[1:]))
            return jnp.concatenate([state.x, state.y])

        return step(z), jax.jacrev(step)(z)

    z, jacobian = moved(jnp.array([2.0, 1.0]))
    np.testing.assert_array_equal(z, [2, 1])
    assert np.isfinite(jacobian).all()
