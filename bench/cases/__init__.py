"""One module for each case. Every peer's environment imports them, so solvers are imported late.

A case defines:

    TITLE, TARGET   a heading, and the error to reach
    DTYPE           the precision that the libraries work in
    generate()      the seeded data, a dict of NumPy arrays
    reference(d)    more arrays, such as the optimum, which only `error` reads
    error(d, x)     the error of an answer, in NumPy and float64
    RUNNERS         {label: Runner}
    ROBOT           only if the data is read from `--mpc`: how its files' names begin
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

NAMES = (
    "denoising",
    "deblurring",
    "lassos",
    "lassos_each",
    "wide_lasso",
    "correlated_lasso",
    "fused_lasso",
    "control",
    "walking",
    "balancing",
    "random_qps",
    "long_horizon",
    "step",
    "projection",
    "back_projection",
)
OURS = "afba-jax"
DEFAULT = f"{OURS}, default call"

STEPS = np.unique(np.geomspace(4, 2**17, 151).round().astype(int)).tolist()  # 7% apart
TOLERANCES = [float(f"{t:.1e}") for t in np.geomspace(1e-1, 1e-10, 55)]


class Runner(NamedTuple):
    """`setup(data)` returns `run(effort)`, which solves from a cold start and returns x."""

    setup: Callable
    peer: str | None = None  # a key of `peers.REQUIREMENTS`, or None for this environment
    efforts: Sequence = STEPS  # cheapest first
    rebuilds: bool = False  # whether each new effort has a first run that must not be timed


def jitted(solve, *arrays):
    """`run(effort)` for `solve(effort, *arrays)`. Arrays are arguments, so XLA cannot fold them."""
    import jax

    solve, arrays = jax.jit(solve), jax.device_put(arrays)
    return lambda effort: jax.block_until_ready(solve(effort, *arrays))


def default_solve(problem, steps):
    """The default method with no tuning, stopped by the step count, or by itself for None."""
    import afba_jax as afba

    options = {} if steps is None else {"rtol": 0, "max_steps": steps}
    return afba.solve(problem, throw=False, **options).x


def our_runners(setup):
    """At the best step count, and as a user calls it, who does not know that count."""
    return {OURS: Runner(setup), DEFAULT: Runner(setup, efforts=[None])}


def certified(upper, lower, target):
    """The lower bound, once a feasible point shows it to be close to the optimum."""
    gap = np.max(upper / lower - 1)
    if not -1e-12 < gap < target / 20:
        raise RuntimeError(f"the optimum is only known to {gap:.0e}")
    return {"optimum": lower, "gap": gap}
