"""The default method for data terms that the FFT diagonalises."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import skimage.data

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op

normal = np.random.default_rng(0).normal
SHAPE = (6, 7)
KERNEL = np.abs(normal(size=(3, 4))) / 10
BLUR, GRADIENT = op.Convolution(KERNEL, SHAPE), op.Gradient(SHAPE)
IMAGE = np.outer(np.arange(6) > 2, np.arange(7) > 3) + 0.2 * normal(size=SHAPE)
KEEP = np.array([0, 1, 1, 0, 1, 0])[:, None]  # without the mean, A*A and L*L are both singular


def dense(operator, shape):
    def column(unit):
        return jnp.concatenate([a.ravel() for a in jax.tree.leaves(operator(unit.reshape(shape)))])

    return np.asarray(jax.vmap(column)(np.eye(np.prod(shape)))).T


def deblurring(weight=0.05, image=IMAGE, kernel=KERNEL):
    h = fn.LeastSquares(op.Convolution(kernel, SHAPE), image)
    return afba.Problem(f=fn.Box(0.0, 1.0), h=h, g=fn.L21(weight), L=GRADIENT)


def variation(x):
    return cp.sum(cp.norm(cp.reshape(dense(GRADIENT, SHAPE) @ x, (2, -1), "C"), axis=0))


def solved(problem, objective, constraints=()):
    solution = afba.solve(problem)
    assert solution.method == "MatrixStep, Fourier metric"
    optimum = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    assert solution.objective == pytest.approx(optimum, rel=1e-5)
    return solution


@pytest.mark.parametrize(
    "L",
    [
        2j * BLUR,
        op.Mask(KEEP, SHAPE) @ op.FFT(SHAPE, axes=0),
        op.Diagonal(normal(size=7), SHAPE) @ op.FFT(SHAPE),
        op.Subsample([3, 9, 9, 40], SHAPE) @ op.FFT(SHAPE),
        op.Gradient(SHAPE, axes=1),
        op.Stack((GRADIENT, op.Convolution([1.0, -2.0], SHAPE))),
    ],
)
def test_a_spectrum_equals_or_bounds_the_gram_matrix(L):
    matrix, F = dense(L, SHAPE), np.kron(*(scipy.linalg.dft(n, "sqrtn") for n in SHAPE))
    bound = np.broadcast_to(L.gram_spectrum_bound(), SHAPE).ravel()
    excess = np.linalg.eigvalsh(F.conj().T * bound @ F - matrix.conj().T @ matrix)
    assert abs(excess[0]) < 1e-12
    assert (excess[-1] < 1e-12) == (L.gram_spectrum() is not None)


def test_other_operators_claim_no_spectrum():
    assert op.Convolution(KERNEL, SHAPE, "zero").gram_spectrum_bound() is None
    assert (op.Mask(KEEP, SHAPE) @ op.FFT(SHAPE, axes=1)).gram_spectrum_bound() is None


def test_deblurring_in_a_box():
    x = cp.Variable(IMAGE.size)
    misfit = cp.sum_squares(dense(BLUR, SHAPE) @ x - IMAGE.ravel()) / 2
    solution = solved(deblurring(), misfit + 0.05 * variation(x), [x >= 0, x <= 1])
    assert solution.x.min() == 0 and solution.x.max() == 1
    assert afba.solve(deblurring(), x0=solution.x, y0=solution.y, rtol=1e-5).steps <= 8


def test_a_weighted_data_term_as_f_and_several_g():
    x, cosines = cp.Variable(IMAGE.size), op.DCT(SHAPE)
    g, L = (fn.L21(0.05), fn.L1(0.02)), op.Stack((GRADIENT, cosines))
    misfit = cp.sum_squares(dense(BLUR, SHAPE) @ x - IMAGE.ravel()) / 2
    penalty = 0.05 * variation(x) + 0.02 * cp.norm1(dense(cosines, SHAPE) @ x)
    solved(afba.Problem(f=3 * fn.LeastSquares(BLUR, IMAGE), g=g, L=L), 3 * misfit + penalty)


def test_undersampled_mri():
    A, x = op.Mask(KEEP, SHAPE) @ op.FFT(SHAPE), cp.Variable(IMAGE.size, complex=True)
    b = np.asarray(A(IMAGE * np.exp(1j * np.arange(7) / 7)))
    misfit = cp.sum_squares(dense(A, SHAPE) @ x - b.ravel()) / 2
    problem = afba.Problem(h=fn.LeastSquares(A, b), g=fn.L1(0.05), L=GRADIENT)
    solved(problem, misfit + 0.05 * cp.norm1(dense(GRADIENT, SHAPE) @ x))


def test_float32_batches_agree_with_float64_in_any_units():
    def restore(unit, image):
        return afba.solve(deblurring(0.05 * unit**2, unit * image, unit * np.float32(KERNEL)))

    batch = jax.vmap(restore, (0, None))(np.float32([2**-10, 1, 2**10]), np.float32(IMAGE))
    assert batch.x.dtype == np.float32 and np.ptp(batch.steps) == 0
    np.testing.assert_allclose(batch.x, np.tile(afba.solve(deblurring()).x, (3, 1, 1)), atol=2e-3)


def test_a_continued_run_equals_an_unbroken_one():
    options = {"rtol": 0, "throw": False}
    early = afba.solve(deblurring(), max_steps=21, **options)
    continued = afba.solve(deblurring(), max_steps=100, resume=early, **options)
    np.testing.assert_array_equal(continued.x, afba.solve(deblurring(), max_steps=100, **options).x)


def test_infeasibility_is_proved():
    problem = afba.Problem(f=fn.Box(0.0, 1.0), h=fn.LeastSquares(BLUR, IMAGE), g=fn.Box(2.0, 3.0))
    assert afba.solve(problem, throw=False).status == afba.Status.primal_infeasible


@pytest.mark.parametrize("adjoint", [afba.ImplicitAdjoint(), afba.UnrolledAdjoint()])
def test_derivatives_in_the_kernel_and_the_weight(adjoint):
    def loss(t, **options):
        problem = deblurring(0.05 + t, kernel=KERNEL + t * np.eye(3, 4))
        return jnp.sum(afba.solve(problem, rtol=1e-10, **options).x ** 2)

    difference = float(loss(1e-5) - loss(-1e-5)) / 2e-5
    assert jax.grad(loss)(0.0, adjoint=adjoint) == pytest.approx(difference, rel=1e-4)


def test_an_ill_posed_fit_in_f_leaves_a_named_method_balanced():
    bell = np.exp(-(np.arange(-2, 3) ** 2) / 4)
    image = np.random.default_rng(0).random((11, 13))
    f = fn.LeastSquares(op.Convolution(np.outer(bell, bell) / bell.sum() ** 2, image.shape), image)
    problem = afba.Problem(
        f=f, g=(fn.L21(0.01), fn.Box(0.0, 1.0)), L=(op.Gradient(image.shape), None)
    )
    named = afba.solve(problem, afba.ChambollePock(), rtol=1e-4, max_steps=20_000)
    assert named.objective == pytest.approx(float(afba.solve(problem).objective), rel=1e-4)


def test_a_large_float32_deblurring_ends_at_the_rounding_of_its_transforms(rng):
    clean, bell = skimage.data.camera()[::2, ::2] / 255, np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
    blur = op.Convolution(np.float32(np.outer(bell, bell) / bell.sum() ** 2), clean.shape)
    blurred = np.float32(blur(clean) + 0.02 * rng.normal(size=clean.shape))
    h, D = fn.LeastSquares(blur, blurred), op.Gradient(clean.shape)
    problem = afba.Problem(f=fn.Box(0.0, 1.0), h=h, g=fn.L21(0.005), L=D)
    assert afba.solve(problem, max_steps=1024, throw=False).converged
