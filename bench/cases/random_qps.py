"""Random QPs that share P and G, with 12 to 18 of their 30 rows active.

Each member's q and h are made from a chosen solution, multipliers and slacks. The members' active
sets are unrelated, so none is a good start for the next. The form and error are as in `bench.mpc`.
"""

import numpy as np

from bench.mpc import BATCH, DTYPE, RUNNERS, TARGET, error, reference  # noqa: F401

VARIABLES, ROWS = 20, 30
TITLE = f"{BATCH} random QPs, {VARIABLES} variables"


def generate():
    rng = np.random.default_rng(0)
    M, G = (rng.normal(size=(m, VARIABLES)) / np.sqrt(VARIABLES) for m in (VARIABLES, ROWS))
    P, x = M @ M.T + 0.1 * np.eye(VARIABLES), rng.normal(size=(BATCH, VARIABLES))
    counts = ROWS // 2 + rng.integers(-3, 4, (BATCH, 1))
    is_active = rng.permuted(np.arange(ROWS) < counts, axis=1)
    y, slack = rng.random((2, BATCH, ROWS)) * [is_active, ~is_active]
    return {"P": P, "q": -x @ P - y @ G, "G": G, "h": x @ G.T + slack}
