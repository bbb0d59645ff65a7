"""One long plan for six masses on springs, which known gusts keep pushing, as a sparse QP.

The form and error are those of `control`, with 12 states and 5 forces at each stage. The peers'
times include their setup. Ours leaves out building the problem, which `python -m bench.growth
horizon` times, at longer horizons too.
"""

import numpy as np
from scipy import sparse

from bench import qps
from bench.cases import TOLERANCES, Runner, control, default_solve, jitted, our_runners

MASSES, STAGES, GUST = 6, 300, 0.5
TITLE, TARGET, DTYPE = f"Control over {STAGES} stages, sparse", 1e-4, np.float64


def generate(stages=STAGES):
    """Each state is F times the last, plus G times the forces, plus a row of b."""
    (F, G), rng = control.springs(MASSES), np.random.default_rng(0)
    start = rng.uniform(-1, 1, len(F))
    b = np.pad(rng.uniform(-GUST, GUST, (stages, MASSES)), [(0, 0), (MASSES, 0)])
    b[0] += F @ start
    return {"F": F, "G": G, "b": b}


def program(d):
    """P, A, b and the bound on |x|. x holds all states, and then all forces."""
    stages, b = len(d["b"]), d["b"].ravel()
    dynamics = sparse.eye(len(b)) - sparse.kron(sparse.eye(stages, k=-1), d["F"])
    A = sparse.hstack([dynamics, -sparse.kron(sparse.eye(stages), d["G"])], "csc")
    A.eliminate_zeros()
    is_state = np.arange(A.shape[1]) < len(b)
    P = sparse.diags(np.where(is_state, 1, 0.1), format="csc")
    return P, A, b, np.where(is_state, 4, 0.5)


def problem(d):
    import afba_jax as afba

    P, A, b, bound = program(d)
    return afba.quadratic_program(P, np.zeros(len(bound)), A, b, b, -bound, bound)


def reference(d):
    x = clarabel_qp(d)(1e-10)
    return {"optimum": x @ program(d)[0] @ x / 2}


def error(d, x):
    P, A, b, bound = program(d)
    equalities, bounds = np.abs(A @ x - b).max() / np.abs(b).max(), np.max(np.abs(x) / bound - 1)
    return np.max([abs(x @ P @ x / 2 / d["optimum"] - 1), equalities, bounds])


def ours(d):
    return jitted(lambda steps, problem: default_solve(problem, steps), problem(d))


def clarabel_qp(d):
    import clarabel

    P, A, b, bound = program(d)
    q, eye = np.zeros(len(bound)), sparse.eye(len(bound))
    rows, sides = sparse.vstack([A, eye, -eye], "csc"), np.concatenate([b, bound, bound])
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(2 * len(bound))]

    def run(tolerance):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        solution = clarabel.DefaultSolver(P, q, rows, sides, cones, settings).solve()
        assert solution.status == clarabel.SolverStatus.Solved
        return np.array(solution.x)

    return run


def osqp_qp(d):
    P, A, b, bound = program(d)
    rows = sparse.vstack([A, sparse.eye(len(bound))])
    lower, upper = (np.concatenate([b, sign * bound]) for sign in (-1, 1))
    run = qps.osqp_loop(P, rows, q=np.zeros(len(bound)), l=lower, u=upper)
    return lambda tolerance: run(tolerance)[0]


RUNNERS = {
    **our_runners(ours),
    "Clarabel": Runner(clarabel_qp, "clarabel", TOLERANCES),
    "OSQP": Runner(osqp_qp, "osqp", TOLERANCES),
}
