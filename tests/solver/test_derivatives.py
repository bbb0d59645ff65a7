import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from tests import models


def shrink(b, weight=1.0, **options):
    return afba.solve(afba.Problem(f=fn.L1(weight), h=fn.SquaredL2(center=b)), **options).x


def denoising_loss(weight, dtype=np.float64, **options):
    noisy, clean = models.noisy_photograph(16).astype(dtype), models.photograph(16).astype(dtype)
    problem = afba.Problem(f=fn.SquaredL2(center=noisy), g=fn.L21(weight), L=op.Gradient((16, 16)))
    return jnp.sum((afba.solve(problem, **options).x - clean) ** 2)


def test_gradient_in_the_tv_weight():
    ahead, behind = (denoising_loss(0.1 + h, rtol=1e-10) for h in (1e-5, -1e-5))
    slope = float(ahead - behind) / 2e-5
    assert jax.grad(denoising_loss)(0.1) == pytest.approx(slope, rel=1e-4)
    assert jax.jacfwd(denoising_loss)(0.1) == pytest.approx(slope, rel=1e-4)
    single = jax.grad(denoising_loss)(np.float32(0.1), np.float32)
    assert single == pytest.approx(slope, rel=1e-2)
    unrolled = jax.grad(denoising_loss)(0.1, adjoint=afba.UnrolledAdjoint())
    assert unrolled == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(
    "model", [models.all_four_terms, models.deblurring, models.trend_filtering]
)
def test_every_leaf_against_finite_differences(model, rng):
    problem = model()[0]

    def moved(t):
        def move(leaf):
            noise = np.random.default_rng(leaf.size).normal(size=leaf.shape)
            return leaf * (1 + t * noise) if leaf.dtype.kind == "f" else leaf

        solution = afba.solve(jax.tree.map(move, problem), rtol=1e-11)
        return jnp.stack([jnp.sum(jnp.sin(solution.x)), solution.objective])

    expected = (moved(1e-6) - moved(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacrev(moved))(0.0), expected, rtol=1e-3)


def test_value_closed_over_by_a_callable():
    def solved(theta):
        return afba.solve(afba.Problem(h=fn.Smooth(lambda x: (x - theta**2) ** 2 / 2)), x0=0.0).x

    assert jax.grad(solved)(3.0) == pytest.approx(6, rel=1e-5)


def test_second_derivatives():
    def solved(a):
        solution = afba.solve(afba.Problem(h=fn.Quadratic(a * jnp.eye(1), -np.ones(1))))
        return jnp.stack([solution.x[0], solution.objective])

    # x = 1/a and the optimal value is −1/(2a).
    np.testing.assert_allclose(jax.jit(jax.hessian(solved))(2.0), [1 / 4, -1 / 8], rtol=1e-5)


def test_repeated_constraints_and_bounds():
    def solved(level):
        A = scipy.sparse.csr_array([[1.0, 1.0], [1.0, 1.0]])
        problem = afba.quadratic_program(np.eye(2), np.zeros(2), A, level, np.inf)
        solution = afba.solve(problem)
        return jnp.append(solution.x, solution.objective)

    np.testing.assert_allclose(jax.jit(jax.jacrev(solved))(2.0), [0.5, 0.5, 1], rtol=1e-5)


def test_batch_gradients_survive_a_bad_member():
    def total(b, weight):
        return jnp.nansum(jax.vmap(lambda b: shrink(b, weight, throw=False))(b))

    d_b, d_weight = jax.grad(total, (0, 1))(jnp.array([3.0, 0.5, 2.0, jnp.nan]), 1.0)
    np.testing.assert_allclose(d_b, [1, 0, 1, 0], atol=1e-6)
    assert d_weight == pytest.approx(-2)


def test_tiny_loss_and_start():
    d_b, d_start = jax.grad(lambda b, x0: 1e-20 * shrink(b, x0=x0), (0, 1))(*np.float32([3, 1]))
    assert d_b * 1e20 == pytest.approx(1, rel=1e-3) and d_start == 0


def test_failed_linear_solve_is_reported():
    starved = afba.ImplicitAdjoint(krylov_steps=0, max_steps=2)
    assert np.isnan(jax.grad(denoising_loss)(0.1, adjoint=starved, throw=False))
    with pytest.raises(Exception, match="linear solve"):
        jax.grad(denoising_loss)(0.1, adjoint=starved).block_until_ready()


def test_unrolled_gradients_in_the_method_and_start():
    def loss(numbers):
        theta, mu, gamma1, gamma2, start = numbers
        problem = afba.Problem(h=fn.SquaredL2(center=[1.0, 3.0]), g=fn.L1(), L=[[1.0, -2.0]])
        options = {"rtol": 0, "max_steps": 10, "throw": False, "adjoint": afba.UnrolledAdjoint()}
        method = afba.AFBA(theta, mu, gamma1, gamma2)
        return jnp.sum(afba.solve(problem, method, x0=jnp.full(2, start), **options).x ** 2)

    point, compiled = jnp.array([1.3, 0.4, 0.1, 0.05, 0.5]), jax.jit(loss)
    expected = [(compiled(point + h) - compiled(point - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(point), expected, rtol=1e-5, atol=1e-8)


def test_flat_regions_on_a_bound(rng):
    clean = np.pad(np.ones((12, 12)), 6)
    f, h = fn.Box(0.0, 1.0), fn.SquaredL2(center=clean + 0.1 * rng.normal(size=clean.shape))

    def loss(weight, rtol=None):
        problem = afba.Problem(f=f, h=h, g=fn.L21(weight), L=op.Gradient(clean.shape))
        return jnp.sum((afba.solve(problem, rtol=rtol).x - clean) ** 2)

    slope = float(loss(0.1001, 1e-8) - loss(0.0999, 1e-8)) / 2e-4
    assert jax.grad(loss)(0.1) == pytest.approx(slope, rel=1e-2, abs=1e-2)


@pytest.mark.parametrize(
    ("seed", "dtype", "rtol", "error"),
    [(0, np.float32, 1e-5, 0.02), (2, np.float32, None, 0.02), (3, np.float64, None, 1e-4)],
)
def test_an_ill_conditioned_fit(seed, dtype, rtol, error):
    rng = np.random.default_rng(seed)
    distances = np.linspace(0, 1, 30)[:, None] - np.linspace(0, 1, 80)
    A = np.exp(-((distances / 0.085) ** 2)) + 0.05 * rng.random((30, 80))
    b = A[:, 10:18].mean(1) + A[:, 50:60].mean(1) + 0.01 * rng.normal(size=30)

    def unmix(weight, dtype, **options):
        h, L = fn.LeastSquares(A.astype(dtype), b.astype(dtype)), op.Gradient(80)
        return afba.solve(afba.Problem(f=fn.NonNegative(), h=h, g=fn.L1(weight), L=L), **options).x

    above, below = (unmix(0.01 + step, np.float64, rtol=1e-11) for step in (1e-6, -1e-6))
    expected = (above - below) / 2e-6
    found = jax.jacfwd(unmix)(dtype(0.01), dtype, adjoint=afba.ImplicitAdjoint(rtol))
    assert found.dtype == dtype
    assert np.linalg.norm(np.subtract(found, expected)) <= error * np.linalg.norm(expected)


def test_an_f_that_the_default_moves_to_h(rng):
    A, b, L = rng.normal(size=(6, 4)), rng.normal(size=6), rng.normal(size=(3, 4))

    def total(b):
        return afba.solve(afba.Problem(f=fn.LeastSquares(A, b), g=fn.Point(0.0), L=L)).x.sum()

    free = np.linalg.svd(L)[2][-1]
    expected = free.sum() * A @ free / np.sum((A @ free) ** 2)
    np.testing.assert_allclose(jax.grad(total)(b), expected, rtol=1e-5)
