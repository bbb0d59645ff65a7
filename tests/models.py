"""Small problems, each beside the same problem in CVXPY."""

import cvxpy as cp
import numpy as np
import scipy.ndimage
import scipy.sparse
import skimage.data
import sklearn.datasets

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op


def regression(rows=40, columns=100, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns))
    truth = np.repeat(rng.normal(size=columns // 5) * (rng.random(columns // 5) < 0.3), 5)
    return A, A @ truth + 0.1 * rng.normal(size=rows), truth


def photograph(size=24):
    return skimage.data.camera()[100:388, 150:438][:: 288 // size, :: 288 // size] / 255


def noisy_photograph(size=24):
    return photograph(size) + 0.1 * np.random.default_rng(0).normal(size=(size, size))


def total_variation(x):
    rows, columns = x.shape
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, columns))])
    right = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((rows, 1))])
    return cp.sum(cp.norm(cp.vstack([down.flatten("C"), right.flatten("C")]), axis=0))


# Each model takes the units of the data and of the objective, and returns the problem, then
# its CVXPY objective and constraints in units of 1.


def lasso(data=1.0, cost=1.0):
    A, b, _ = regression()
    root = np.sqrt(cost)
    problem = afba.Problem(f=fn.L1(2 * data * cost), h=fn.LeastSquares(root * A, root * data * b))
    x = cp.Variable(100)
    return problem, cp.sum_squares(A @ x - b) / 2 + 2 * cp.norm1(x), []


def fused_lasso(data=1.0, cost=1.0):
    A, b, _ = regression()
    root = np.sqrt(cost)
    problem = afba.Problem(
        f=fn.L1(0.5 * data * cost),
        h=fn.LeastSquares(root * A, root * data * b),
        g=fn.L1(2 * data * cost),
        L=op.Gradient((100,)),
    )
    x = cp.Variable(100)
    return problem, cp.sum_squares(A @ x - b) / 2 + cp.norm1(x) / 2 + 2 * cp.tv(x), []


def least_absolute_deviations(data=1.0, cost=1.0):
    features, target = sklearn.datasets.load_diabetes(return_X_y=True, scaled=False)
    A = np.column_stack([features, np.ones(len(target))])
    x = cp.Variable(A.shape[1])
    return afba.Problem(g=fn.L1(cost).shift(data * target), L=A), cp.norm1(A @ x - target), []


def trend_filtering(data=1.0, cost=1.0):
    t = np.linspace(0, 1, 120)
    b = (
        np.abs(3 * t - 1)
        - 2 * np.maximum(t - 0.7, 0)
        + 0.1 * np.random.default_rng(0).normal(size=120)
    )
    D = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(118, 120))
    problem = afba.Problem(f=fn.SquaredL2(cost, data * b), g=fn.L1(3 * data * cost), L=D)
    x = cp.Variable(120)
    return problem, cp.sum_squares(x - b) / 2 + 3 * cp.norm1(D @ x), []


def denoising(data=1.0, cost=1.0):
    b = noisy_photograph()
    problem = afba.Problem(
        f=fn.SquaredL2(cost, data * b), g=fn.L21(0.1 * data * cost), L=op.Gradient(b.shape)
    )
    x = cp.Variable(b.shape)
    return problem, cp.sum_squares(x - b) / 2 + 0.1 * total_variation(x), []


def inpainting(data=1.0, cost=1.0):
    b = photograph()
    seen = np.random.default_rng(0).random(b.shape) < 0.4
    problem = afba.Problem(
        f=fn.Box(0.0, data),
        h=fn.SquaredL2(cost * seen, data * b),
        g=fn.L21(0.02 * data * cost),
        L=op.Gradient(b.shape),
    )
    x = cp.Variable(b.shape)
    misfit = cp.sum_squares(cp.multiply(seen, x - b)) / 2
    return problem, misfit + 0.02 * total_variation(x), [x >= 0, x <= 1]


def deblurring(data=1.0, cost=1.0):
    kernel = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256
    units = np.eye(24 * 24).reshape(-1, 24, 24)
    blur = np.stack([scipy.ndimage.convolve(e, kernel, mode="wrap").ravel() for e in units], 1)
    b = blur @ photograph().ravel() + 0.01 * np.random.default_rng(0).normal(size=24 * 24)
    root = np.sqrt(cost)
    problem = afba.Problem(
        f=fn.Box(0.1 * data, 0.8 * data),
        h=fn.LeastSquares(op.Convolution(root * kernel, (24, 24)), root * data * b.reshape(24, 24)),
        g=fn.L21(0.002 * data * cost),
        L=op.Gradient((24, 24)),
    )
    x = cp.Variable((24, 24))
    misfit = cp.sum_squares(scipy.sparse.csr_array(blur) @ x.flatten("C") - b) / 2
    return problem, misfit + 0.002 * total_variation(x), [x >= 0.1, x <= 0.8]


def basis_pursuit(data=1.0, cost=1.0):
    A, b, _ = regression()
    x = cp.Variable(100)
    return afba.Problem(f=fn.L1(cost), g=fn.Point(data * b), L=A), cp.norm1(x), [A @ x == b]


def all_four_terms(data=1.0, cost=1.0):
    A, b, _ = regression(30, 20)
    L = np.random.default_rng(1).normal(size=(15, 20))
    root = np.sqrt(cost)
    problem = afba.Problem(
        f=fn.Box(-0.5 * data, 0.5 * data),
        h=fn.LeastSquares(root * A, root * data * b),
        g=fn.L1(3 * data * cost),
        l=fn.SquaredL2(5 * cost),
        L=L,
    )
    x, part = cp.Variable(20), cp.Variable(15)
    smoothed = 3 * cp.norm1(part) + 5 * cp.sum_squares(L @ x - part) / 2
    return problem, cp.sum_squares(A @ x - b) / 2 + smoothed, [cp.abs(x) <= 0.5]


def two_penalties(data=1.0, cost=1.0):
    b = noisy_photograph(12)
    problem = afba.Problem(
        g=(fn.L1(cost).shift(data * b), fn.L21(0.6 * cost)), L=(None, op.Gradient(b.shape))
    )
    x = cp.Variable(b.shape)
    return problem, cp.sum(cp.abs(x - b)) + 0.6 * total_variation(x), []


MODELS = [
    lasso,
    fused_lasso,
    least_absolute_deviations,
    trend_filtering,
    denoising,
    inpainting,
    deblurring,
    basis_pursuit,
    all_four_terms,
    two_penalties,
]


def optimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)
