"""What every function promises. A public function without a case here fails the suite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from afba_jax import functions as fn
from afba_jax import operators as op
from tests.functions.catalogue import (
    CASES,
    GENERIC,
    POINTS,
    QUICK,
    SMOOTH_ONLY,
    STEP,
    VECTOR,
    W,
    flat,
    shaped,
)


def test_every_function_is_enrolled():
    public = {name for name in fn.__all__ if isinstance(getattr(fn, name), type)}
    public -= {"Function", "Denoiser"}  # the contract is about values; see `test_denoiser.py`
    assert public <= {type(f).__name__ for f in (CASES | SMOOTH_ONLY).values()}


def measure(name, dtype):
    """Everything that the contract needs at every point, from one compilation."""
    f = jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, CASES[name])

    def one(x):
        p, pullback = jax.vjp(lambda x: flat(f.prox(shaped(name, x), STEP)), x)
        y = f.conjugate().prox(shaped(name, x / STEP), 1 / STEP)
        dual = f.conjugate()(y)
        gradient = flat(f.grad(shaped(name, p))) if f.has_grad else None
        return p, flat(y), f(shaped(name, p)), dual, gradient, pullback(W.astype(dtype))[0]

    x = np.concatenate([POINTS, POINTS + 1e-6 * W, POINTS - 1e-6 * W]).astype(dtype)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(one), compiler_options=QUICK)(x))


@pytest.mark.parametrize("name", CASES)
def test_contract(name):
    x, count, reference = POINTS, len(POINTS), None
    for dtype, tol in (np.float64, 1e-9), (np.float32, 2e-4):
        results = measure(name, dtype)
        assert all(a.dtype == dtype and np.isfinite(a).all() for a in jax.tree.leaves(results))
        p, y, value, dual, gradient, derivative = jax.tree.map(lambda a: a[:count], results)
        # Moreau's identity, then y ∈ ∂f(p) three ways: the inequality, Fenchel-Young, the gradient.
        np.testing.assert_allclose(p + STEP * y, x, atol=tol)
        moves = p[None] - p[:, None]
        assert np.all(value[None] >= value[:, None] + np.einsum("ik,ijk->ij", y, moves) - tol)
        np.testing.assert_allclose(value + dual, (p * y).sum(1), atol=tol)
        if gradient is not None:
            np.testing.assert_allclose(gradient, y, atol=tol)
        # Firm nonexpansiveness, of the prox and of its derivative, at kinks too.
        assert np.all((moves * (moves - (x[None] - x[:, None]))).sum(2) <= tol)
        assert np.all((derivative * (derivative - W)).sum(1) <= 10 * tol)
        if reference is None:
            # The Jacobian is symmetric, so the pullback is the derivative along W.
            _, ahead, behind = np.split(results[0], 3)
            smooth = np.abs(ahead + behind - 2 * p).max(1) < 1e-10
            assert smooth[:GENERIC].all()
            reference = p, (ahead - behind) / 2e-6
            np.testing.assert_allclose(derivative[smooth], reference[1][smooth], atol=1e-6)
        np.testing.assert_allclose(p, reference[0], atol=tol)
        np.testing.assert_allclose(derivative[:GENERIC], reference[1][:GENERIC], atol=1e-6 + tol)


@pytest.mark.parametrize("name", [n for n, f in (VECTOR | SMOOTH_ONLY).items() if f.has_grad])
def test_gradient_and_its_constants(name):
    f, x = (VECTOR | SMOOTH_ONLY)[name], POINTS[:GENERIC]

    def run(x):
        slope = jax.vmap(lambda x: (f(x + 1e-6 * W) - f(x - 1e-6 * W)) / 2e-6)(x)
        return slope, jax.vmap(lambda x: f.grad(x))(x), f.smoothness(), f.strong_convexity()

    slope, gradient, most, least = jax.tree.map(np.asarray, jax.jit(run, compiler_options=QUICK)(x))
    np.testing.assert_allclose(gradient @ W, slope, atol=1e-6)
    rise, run = np.diff(gradient, axis=0), np.diff(x, axis=0)
    most = np.inf if name == "LogPoisson" else most  # an exponential has no such constant
    assert np.all(np.linalg.norm(rise, axis=1) <= most * np.linalg.norm(run, axis=1) + 1e-12)
    assert np.all((rise * run).sum(1) >= (least or 0) * (run * run).sum(1) - 1e-12)


@pytest.mark.parametrize("name", VECTOR)
def test_derivative_in_the_parameters(name):
    def moved(t):
        def move(leaf):
            if not jnp.issubdtype(leaf.dtype, jnp.floating):
                return leaf
            finite = jnp.where(jnp.isinf(leaf), 0, leaf)
            return leaf + t * finite

        f = jax.tree.map(move, VECTOR[name])
        return jax.vmap(lambda x: f.prox(x, STEP) @ W)(POINTS[:GENERIC]).sum()

    run = jax.jit(jax.value_and_grad(moved), compiler_options=QUICK)
    expected = float(run(1e-6)[0] - run(-1e-6)[0]) / 2e-6
    assert float(run(0.0)[1]) == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("edges", ["periodic", "zero"])
def test_least_squares_prox_by_fft_and_conjugate_gradients(edges, rng):
    blur = op.Convolution(rng.normal(size=(3, 5)), (6, 7), edges)
    x, b = rng.normal(size=(2, 6, 7))
    p = fn.LeastSquares(blur, b).prox(x, STEP)
    np.testing.assert_allclose(p + STEP * blur.adjoint(blur(p) - b), x, atol=1e-10)


@pytest.mark.parametrize("name", [name for name, f in CASES.items() if f.is_norm_like])
def test_norm_like_functions_are_finite_and_homogeneous(name):
    value = jax.jit(jax.vmap(lambda x: CASES[name](shaped(name, x))), compiler_options=QUICK)
    assert np.isfinite(value(POINTS)).all()
    np.testing.assert_allclose(value(1e3 * POINTS), 1e3 * value(POINTS), rtol=1e-12)
