"""minimize ½‖Ax − b‖² + weight · ‖x‖₁, with far more columns than rows.

The columns are an AR(1) process, the model of skglm's `make_correlated_data`, with its defaults.
"""

import numpy as np

from bench.cases import TOLERANCES, Runner, certified, default_solve, jitted, our_runners
from bench.cases.lassos import problem

TITLE, TARGET, DTYPE = "Lasso, 400×12,000, correlated columns", 1e-6, np.float64
ROWS, COLUMNS, CORRELATION, DENSITY, SIGNAL_TO_NOISE = 400, 12_000, 0.6, 0.2, 3
SHARE = 1 / 20  # of the least weight that makes x = 0 optimal


def generate():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(ROWS, COLUMNS))
    for j in range(1, COLUMNS):
        A[:, j] = CORRELATION * A[:, j - 1] + (1 - CORRELATION**2) ** 0.5 * A[:, j]
    signal = A @ (rng.normal(size=COLUMNS) * (rng.random(COLUMNS) < DENSITY))
    b = signal + signal.std() / SIGNAL_TO_NOISE * rng.normal(size=ROWS)
    return {"A": A, "b": b, "weight": SHARE * np.abs(b @ A).max()}


def objective(d, x):
    return np.sum((d["A"] @ x - d["b"]) ** 2) / 2 + d["weight"] * np.abs(x).sum()


def reference(d):
    """Ax is the shortest z with ‖Aᵀ(z − b)‖∞ ≤ weight, which one NNLS finds exactly.

    The certificate does not rest on that: any misfit r with ‖Aᵀr‖∞ ≤ weight gives a lower bound.
    """
    from scipy.optimize import nnls

    A, b, weight = d["A"], d["b"], d["weight"]
    rows, columns = A.shape
    normals, size = np.hstack([A, -A]), np.linalg.norm(b)
    offsets = (b @ normals - weight) / size
    u, _ = nnls(np.vstack([normals, offsets]), np.append(np.zeros(rows), 1))
    x = size * (u[:columns] - u[columns:]) / (1 - offsets @ u)
    r = A @ x - b
    r /= max(np.abs(r @ A).max() / weight, 1)
    return certified(objective(d, x), -r @ (r / 2 + b), TARGET)


def error(d, x):
    return objective(d, x) / d["optimum"] - 1


def ours(d):
    return jitted(lambda steps, *a: default_solve(problem(*a), steps), d["A"], d["b"], d["weight"])


def fitted(estimator, d, **options):
    """Coordinate descent reads columns, so it is given them in Fortran order, untimed."""
    A = np.asfortranarray(d["A"])
    alpha = float(d["weight"]) / len(A)  # they average over the rows

    def run(tolerance):
        return estimator(alpha, tol=tolerance, fit_intercept=False, **options).fit(A, d["b"]).coef_

    return run


def skglm(d):
    from skglm import Lasso

    return fitted(Lasso, d)


def scikit_learn(d):
    from sklearn.linear_model import Lasso

    return fitted(Lasso, d, copy_X=False, max_iter=100_000)


RUNNERS = {
    **our_runners(ours),
    "skglm": Runner(skglm, "skglm", TOLERANCES),
    "scikit-learn": Runner(scikit_learn, "scikit-learn", TOLERANCES),
}
