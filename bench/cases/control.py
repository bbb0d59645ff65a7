"""Model predictive control of four masses on springs, from a batch of initial states.

minimize ½xᵀPx subject to Ax = b and |x| ≤ bound, where x holds 10 stages of 8 states and 3 forces.
The error is the larger of the objective's and the constraints', for the worst member.
"""

import numpy as np
import scipy.linalg

from bench import qps
from bench.cases import TOLERANCES, Runner, default_solve, jitted, our_runners

TITLE, TARGET, DTYPE = "1024 control QPs, 110 variables", 1e-4, np.float64
MASSES, HORIZON = 4, 10


def springs(masses):
    """F and G: half a second later the state is F state + G forces. These act between masses."""
    m, n = masses, 2 * masses
    flow = np.zeros((n + m - 1, n + m - 1))
    flow[:m, m:n] = np.eye(m)
    flow[m:n, :m] = np.eye(m, k=1) + np.eye(m, k=-1) - 2 * np.eye(m)
    flow[m:n, n:] = np.eye(m, m - 1) - np.eye(m, m - 1, k=-1)
    return np.hsplit(scipy.linalg.expm(0.5 * flow)[:n], [n])


def generate(batch=1024):
    (F, G), n = springs(MASSES), 2 * MASSES
    dynamics = np.eye(n * HORIZON) - np.kron(np.eye(HORIZON, k=-1), F)
    A = np.hstack([dynamics, -np.kron(np.eye(HORIZON), G)])
    b = np.zeros((batch, len(A)))
    b[:, :n] = np.random.default_rng(0).uniform(-1, 1, (batch, n)) @ F.T
    is_state = np.arange(A.shape[1]) < len(A)
    P, bound = np.diag(np.where(is_state, 1, 0.1)), np.where(is_state, 4, 0.5)
    return {"P": P, "A": A, "b": b, "bound": bound}


def problem(P, A, b, bound):
    import afba_jax as afba

    return afba.quadratic_program(P, np.zeros(len(P)), A, b, b, -bound, bound)


def objective(d, x):
    return np.sum(x @ d["P"] * x, 1) / 2


def as_batch(d):
    """With the bounds as rows, for the solvers that take no bounds."""
    count, eye = len(d["b"]), np.eye(len(d["P"]))
    q, h = np.zeros((count, len(eye))), np.tile(d["bound"], (count, 2))
    return qps.Batch(d["P"], q, d["A"], d["b"], np.vstack([eye, -eye]), h)


def clarabel_solutions(d):
    return qps.clarabel_solutions(as_batch(d))


def reference(d):
    return {"optimum": objective(d, clarabel_solutions(d))}


def error(d, x):
    equalities = np.abs(x @ d["A"].T - d["b"]).max(1) / np.abs(d["b"]).max(1)
    bounds = np.max(np.abs(x) / d["bound"] - 1, 1)
    return np.max([np.abs(objective(d, x) / d["optimum"] - 1), equalities, bounds])


def ours(d):
    import jax

    def solve(steps, P, A, batch, bound):
        return jax.vmap(lambda b: default_solve(problem(P, A, b, bound), steps))(batch)

    return jitted(solve, d["P"], d["A"], d["b"], d["bound"])


def mpax(d):
    """raPDHG with dense matrices, which beat its sparse ones at this size."""
    import dataclasses

    import jax
    from mpax import create_qp, raPDHG

    n = len(d["P"])
    rows = d["A"], d["b"][0], np.zeros((0, n)), np.zeros(0)
    qp = create_qp(d["P"], np.zeros(n), *rows, -d["bound"], d["bound"], use_sparse_matrix=False)
    qp = dataclasses.replace(qp, is_lp=False)  # it must be a Python bool under jit

    def solve(steps, b):
        solver = raPDHG(eps_abs=1e-12, eps_rel=1e-12, iteration_limit=steps)
        return solver.optimize(dataclasses.replace(qp, right_hand_side=b)).primal_solution

    return jitted(jax.vmap(solve, (None, 0)), d["b"])


def osqp_loop(d):
    n = len(d["P"])
    lower, upper = (np.array([[*b, *sign * d["bound"]] for b in d["b"]]) for sign in (-1, 1))
    return qps.osqp_loop(d["P"], np.vstack([d["A"], np.eye(n)]), q=np.zeros(n), l=lower, u=upper)


def daqp_loop(d):
    q = np.zeros((len(d["b"]), len(d["P"])))
    lower, upper = (np.hstack([q + sign * d["bound"], d["b"]]) for sign in (-1, 1))
    return qps.daqp_loop(d["P"], q, d["A"], lower, upper)


RUNNERS = {
    **our_runners(ours),
    "MPAX": Runner(mpax, "mpax", range(64, 10_000, 64)),  # it tests every 64 steps
    "OSQP, in a loop": Runner(osqp_loop, "osqp", TOLERANCES),
    "DAQP, in a loop": Runner(daqp_loop, "daqp", TOLERANCES),
    **qps.batched_peers(as_batch),
}
