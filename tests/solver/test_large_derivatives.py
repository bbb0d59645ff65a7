"""Derivatives by the solver's own method, against closed forms and the general linear solve."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.base.arrays import with_precision
from afba_jax.learning.objective import Objective
from afba_jax.problems.split import as_problem
from tests import models

N = 24
KERNEL = np.outer([1, 2, 1], [1, 2, 1]) / 16
CLEAN = models.photograph(N)
_rng = np.random.default_rng(0)
NOISY, WIDE = CLEAN + 0.1 * _rng.normal(size=CLEAN.shape), _rng.normal(size=(40, 2048))
D, BLUR, SCAN = op.Gradient((N, N)), op.Convolution(KERNEL, (N, N)), op.Radon((2 * N, 2 * N), 16)


def scan(t):
    total = (
        fn.LeastSquares(SCAN, SCAN(np.kron(NOISY, np.ones((2, 2)))))
        + fn.L21(t) @ op.Gradient(SCAN.domain.shape)
        + fn.NonNegative()
    )
    return as_problem(total, None)


# Each takes a scalar near 1. Together they reach every default method and every kind of term.
PROBLEMS = {
    "denoising": lambda t: afba.Problem(f=fn.SquaredL2(center=NOISY), g=fn.L21(t / 10), L=D),
    "deblurring": lambda t: afba.Problem(
        h=fn.LeastSquares(op.Convolution(KERNEL**t, (N, N)), BLUR(NOISY)), g=fn.L21(0.01), L=D
    ),
    "complex": lambda t: afba.Problem(
        f=fn.SquaredL2(center=jax.lax.complex(NOISY, t * NOISY.T)), g=fn.L21(0.1), L=D
    ),
    "smoothed": lambda t: afba.Problem(
        f=fn.SquaredL2(center=NOISY), g=fn.L1(0.1), l=fn.SquaredL2(5 * t), L=D
    ),
    "robust": lambda t: afba.Problem(
        f=fn.Box(0.2, 0.7 * t),
        h=fn.Huber(0.2).shift(NOISY) + 0.1 * fn.SquaredL2(center=CLEAN),
        g=(fn.L21(0.05), fn.L1(0.01)),
        L=(D, BLUR),
    ),
    "wide lasso": lambda t: afba.Problem(f=fn.L1(5 * t), h=fn.LeastSquares(WIDE, WIDE[:, 0] + 1)),
    "scan": scan,
}


def error(found, exact):
    return np.linalg.norm(np.asarray(found) - np.asarray(exact)) / np.linalg.norm(exact)


@pytest.mark.parametrize("name", PROBLEMS)
def test_both_modes_agree_with_finite_differences(name):
    def x(t, **options):
        return afba.solve(PROBLEMS[name](t), **options).x

    exact = np.subtract(*(x(t, rtol=1e-9, throw=False) for t in (1.0001, 0.9999))) / 2e-4
    adjoint = afba.ImplicitAdjoint(accuracy=1e-3)
    assert error(jax.jit(jax.jacfwd(lambda t: x(t, adjoint=adjoint)))(1.0), exact) < 1e-2
    slope = jax.jit(jax.grad(lambda t: jnp.vdot(exact, x(t, adjoint=adjoint)).real))(1.0)
    assert slope == pytest.approx(np.vdot(exact, exact).real, rel=1e-2)


def denoised(weights, noisy, **options):
    problem = afba.Problem(
        f=fn.SquaredL2(center=noisy), g=fn.L21(weights), L=op.Gradient(noisy.shape)
    )
    return afba.solve(problem, **options).x


def image_loss(weights, noisy, clean, **options):
    return jnp.sum((denoised(weights, noisy, **options) - clean) ** 2)


@pytest.fixture(scope="module")
def image():
    """Weights and data in float32, and the gradient in the weights by the general linear solve."""
    rng, clean = np.random.default_rng(0), models.photograph(64)
    weights = 0.07 * np.exp(0.3 * rng.normal(size=clean.shape))
    data = with_precision(
        (weights, clean + 0.1 * rng.normal(size=clean.shape), clean), np.dtype("f4")
    )
    general = afba.ImplicitAdjoint(rtol=1e-3)
    return data, jax.grad(image_loss)(*with_precision(data, np.dtype("f8")), adjoint=general)


@pytest.mark.parametrize(("accuracy", "limit"), [(None, 1e-2), (0.05, 5e-2)])
def test_a_weight_map_has_its_accuracy_without_float64(image, accuracy, limit):
    (data, exact), adjoint = image, afba.ImplicitAdjoint(accuracy=accuracy)
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(lambda *data: image_loss(*data, adjoint=adjoint)))
        assert "f64" not in gradient.lower(*data).as_text()
        assert error(gradient(*data), exact) < limit


def test_a_named_method_and_a_bare_grad(image):
    data, exact = image
    assert error(jax.grad(image_loss)(*data, method=afba.ChambollePock()), exact) < 1e-2


def test_a_failed_member_gets_zero_and_spoils_no_other(image):
    (weights, noisy, clean), exact = image

    def loss(weights):
        both = jnp.stack([noisy, noisy.at[0, 0].set(np.nan)])
        x = jax.vmap(lambda noisy: denoised(weights, noisy, throw=False))(both)
        return jnp.sum((jnp.nan_to_num(x) - clean[None]) ** 2)

    assert error(jax.jit(jax.grad(loss))(weights), exact) < 1e-2


def test_a_derivative_that_is_far_from_its_accuracy_is_reported(image):
    data, hasty = image[0], afba.ImplicitAdjoint(krylov_steps=0, max_steps=16)
    assert np.isnan(jax.grad(image_loss)(*data, adjoint=hasty, throw=False)).all()
    with pytest.raises(Exception, match="far from its accuracy"):
        jax.grad(image_loss)(*data, adjoint=hasty).block_until_ready()


def test_a_derivative_that_vanishes_is_no_failure(image):
    (_, noisy, _), weight = image[0], np.float32(50)  # so heavy that x is the mean
    in_weight, in_data = jax.jit(jax.grad(image_loss, (0, 1)))(weight, noisy, noisy)
    assert abs(in_weight) < 1e-3 and abs(in_data).max() < 1e-3


def test_second_derivatives_of_a_smoother(rng):
    b, c = rng.normal(size=(2, 20, 20))
    adjoint, L = afba.ImplicitAdjoint(accuracy=1e-5), op.Convolution(KERNEL, b.shape)

    def smoothed(t):
        problem = afba.Problem(f=fn.SquaredL2(center=b), g=fn.SquaredL2(t), L=L)
        return jnp.vdot(c, afba.solve(problem, adjoint=adjoint).x)

    gain = abs(np.fft.fft2(KERNEL, b.shape)) ** 2
    exact = np.vdot(c, np.fft.ifft2(np.fft.fft2(b) * 2 * gain**2 / (1 + 3 * gain) ** 3).real)
    for second in jax.jacfwd(jax.grad(smoothed)), jax.grad(jax.grad(smoothed)):
        assert jax.jit(second)(3.0) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    "options", [{"accuracy": 0}, {"accuracy": "1%"}, {"accuracy": 0.1, "rtol": 0.1}]
)
def test_a_bad_accuracy_is_refused(options):
    with pytest.raises(ValueError, match="`accuracy`"):
        afba.ImplicitAdjoint(**options)


def test_fit_keeps_the_adjoint_of_each_sample(image):
    (_, noisy, clean), _ = image
    samples = {
        "noisy": np.stack([noisy, noisy.T, noisy[::-1]]),
        "clean": np.stack([clean, clean.T, clean[::-1]]),
    }

    def model(log_weight, sample):
        return fn.SquaredL2(center=sample["noisy"]) + fn.L21(jnp.exp(log_weight)) @ op.Gradient(
            noisy.shape
        )

    def loss(solution, sample):
        return jnp.mean((solution.x - sample["clean"]) ** 2)

    objective = Objective(model, loss, None, None, None, {})
    trained, shares = jnp.float32(-2), np.array([0.25, 0.75, 0])
    cold = jax.vmap(objective.cold_start, (None, 0))(trained, samples)
    step = jax.jit(objective.with_gradient)
    (_, (warm, _)), first = step(trained, samples, cold, shares)
    # For denoising, p is the cotangent's image under the Jacobian in the data.
    in_data = jax.grad(image_loss, 1)(jnp.exp(trained), noisy, clean) / noisy.size
    assert error(warm.adjoint[0][0], in_data) < 0.1 and error(warm.adjoint[0][1].T, in_data) < 0.1
    # So few steps do only from a warm start.
    hasty = {"adjoint": afba.ImplicitAdjoint(accuracy=0.01, krylov_steps=0, max_steps=16)}
    step = jax.jit(Objective(model, loss, None, None, None, hasty).with_gradient)
    assert step(trained, samples, warm, shares)[1] == pytest.approx(float(first), rel=0.02)
    assert np.isnan(step(trained, samples, warm._replace(adjoint=cold.adjoint), shares)[1])

    found = afba.learning.fit(
        model, loss, trained, samples, optax.adam(0.2), epochs=4, batch_size=2, progress=False
    )
    assert found.losses[-1] < 0.9 * found.losses[0]
    general = {"adjoint": afba.ImplicitAdjoint(rtol=0.05, settling_steps=0), "progress": False}
    arguments = model, loss, trained, samples, optax.adam(0.2)
    assert len(afba.learning.fit(*arguments, epochs=5, resume=found, **general).losses) == 9


@pytest.mark.parametrize("accuracy", [None, 1e-5], ids=["general", "own method"])
def test_second_derivatives_where_only_a_linear_term_moves(accuracy, rng):
    weights, q = rng.uniform(1, 2, 300), rng.normal(size=300)

    def loss(t):
        problem = afba.quadratic_program(np.diag(weights), t * q, np.ones((1, 300)), -1e3, 1e3)
        return jnp.sum(afba.solve(problem, adjoint=afba.ImplicitAdjoint(accuracy=accuracy)).x ** 2)

    for second in jax.hessian(loss), jax.grad(jax.grad(loss)):
        assert jax.jit(second)(1.0) == pytest.approx(2 * np.sum((q / weights) ** 2), rel=1e-3)
