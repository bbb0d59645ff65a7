"""A wide lasso with a sparse truth, whose few nonzeros suit coordinate descent.

Each column is half the one before, plus noise.
"""

import numpy as np

from bench.cases.wide_lasso import DTYPE, RUNNERS, TARGET, error, reference  # noqa: F401

TITLE = "Lasso, 1000×10,000, correlated, sparse truth"
ROWS, COLUMNS, CORRELATION, NONZEROS, SIGNAL_TO_NOISE = 1000, 10_000, 0.5, 100, 10
SHARE = 1 / 20  # of the least weight that makes x = 0 optimal


def generate():
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(ROWS, COLUMNS)), np.zeros(COLUMNS)
    for j in range(1, COLUMNS):
        A[:, j] += CORRELATION * A[:, j - 1]
    truth[rng.choice(COLUMNS, NONZEROS, replace=False)] = rng.normal(size=NONZEROS)
    signal = A @ truth
    b = signal + signal.std() / SIGNAL_TO_NOISE * rng.normal(size=ROWS)
    return {"A": A, "b": b, "weight": SHARE * np.abs(b @ A).max()}
