"""What the robot cases share: minimize ½xᵀPx + qᵀx subject to Gx ≤ h, for a batch of (q, h).

The problems are from the MPC test set of qpbenchmark (github.com/qpsolvers/mpc_qpbenchmark,
Apache-2.0). It is not part of this project: `python -m bench --mpc FOLDER` reads its .npz files.
The error is the relative distance from Clarabel's x, for the worst member.
"""

import os
from pathlib import Path

import numpy as np

from bench import qps
from bench.cases import TOLERANCES, Runner, default_solve, jitted, our_runners

TARGET, DTYPE = 1e-3, np.float64
BATCH = 512
FOLDER = "BENCH_MPC"  # the environment variable that takes `--mpc` to the workers


def files(robot):
    return sorted(Path(os.environ[FOLDER]).glob(f"{robot}*.npz"))


def read(robot):
    """The robot's P and G, and its q and h with a row for each file."""
    problems = [dict(np.load(path)) for path in files(robot)]
    if len(problems) < 2:
        raise ValueError(f"it takes two or more files {robot}*.npz to mix, not {len(problems)}")
    if not all(p.keys() >= set("PqGh") for p in problems):
        raise ValueError(f"each file {robot}*.npz must hold P, q, G and h")
    shared = {key: problems[0][key] for key in "PG"}
    if not all(np.array_equal(p[key], shared[key]) for p in problems for key in shared):
        raise ValueError(f"the files {robot}*.npz do not share P and G")
    return shared | {key: np.array([p[key] for p in problems]) for key in "qh"}


def mixtures(robot):
    """Convex mixtures of feasible problems, which are therefore feasible too."""
    d = read(robot)
    weights = np.random.default_rng(0).dirichlet(np.ones(len(d["q"])), BATCH)
    return d | {key: weights @ d[key] for key in "qh"}


def reference(d):
    return {"solution": qps.clarabel_solutions(qps.Batch.of_inequalities(d))}


def error(d, x):
    return np.max(np.linalg.norm(x - d["solution"], axis=1) / np.linalg.norm(d["solution"], axis=1))


def ours(d):
    import jax

    def solve(steps, *qp):
        return default_solve(qps.problem(*qp), steps)

    return jitted(jax.vmap(solve, (None, None, 0, None, 0)), d["P"], d["q"], d["G"], d["h"])


def osqp_loop(d):
    # A batch of balancing problems has one h, which then needs no update.
    upper = d["h"] if np.ptp(d["h"], axis=0).max() > 1e-12 else d["h"][0]
    return qps.osqp_loop(d["P"], d["G"], q=d["q"], l=np.full(len(d["G"]), -np.inf), u=upper)


def daqp_loop(d):
    """The robots' rows come in opposite pairs, which DAQP takes as one row, or as a bound on x."""
    G, lower, upper = d["G"], np.full_like(d["h"], -np.inf), d["h"]
    if np.array_equal(G[::2], -G[1::2]):
        G, lower, upper = G[::2], -upper[:, 1::2], upper[:, ::2]
    if np.array_equal(G, np.eye(len(d["P"]))):
        G = G[:0]
    return qps.daqp_loop(d["P"], d["q"], G, lower, upper)


RUNNERS = {
    **our_runners(ours),
    "OSQP, in a loop": Runner(osqp_loop, "osqp", TOLERANCES),
    "DAQP, in a loop": Runner(daqp_loop, "daqp", TOLERANCES),
    **qps.batched_peers(qps.Batch.of_inequalities),
}
