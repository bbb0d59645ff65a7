"""minimize ½‖Ax − b‖² + sparsity · ‖x‖₁ + fusion · Σ|xᵢ₊₁ − xᵢ|."""

import numpy as np
from scipy import sparse

from bench.cases import TOLERANCES, Runner, default_solve, jitted, our_runners

TITLE, TARGET, DTYPE = "Fused lasso, 200×1000", 1e-6, np.float64
SPARSITY, FUSION = 0.05, 0.5


def generate():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 1000)) / np.sqrt(200)
    x = np.repeat(rng.normal(size=40) * (rng.random(40) < 0.25), 25)
    return {"A": A, "b": A @ x + 0.05 * rng.normal(size=200)}


def problem(A, b):
    from afba_jax import Problem
    from afba_jax import functions as fn
    from afba_jax import operators as op

    L = op.Gradient(A.shape[1:])
    return Problem(f=fn.L1(SPARSITY), h=fn.LeastSquares(A, b), g=fn.L1(FUSION), L=L)


def objective(d, x):
    penalty = SPARSITY * np.abs(x).sum() + FUSION * np.abs(np.diff(x)).sum()
    return np.sum((d["A"] @ x - d["b"]) ** 2) / 2 + penalty


def reference(d):
    return {"optimum": objective(d, np.array(clarabel_qp(d)(1e-11)))}


def error(d, x):
    return abs(objective(d, x) / d["optimum"] - 1)


def ours(d):
    return jitted(lambda steps, A, b: default_solve(problem(A, b), steps), d["A"], d["b"])


def pyproximal(d, tau=0.1, scale=3.0):
    """Primal-dual on the stack of A and scaled differences. The stack's norm is not timed."""
    import pylops
    import pyproximal as pp

    m, n = d["A"].shape
    D = pylops.FirstDerivative(n, sampling=1 / scale, kind="forward")
    K = pylops.VStack([pylops.MatrixMult(d["A"]), D])
    norm = np.linalg.norm(K.todense(), 2)
    tau = tau or 1 / norm
    mu = 0.99 / (tau * norm**2)
    terms = pp.L1(SPARSITY), pp.VStack([pp.L2(b=d["b"]), pp.L1(FUSION / scale)], nn=[m, n]), K
    solve = pp.optimization.primaldual.PrimalDual
    return lambda steps: solve(*terms, x0=np.zeros(n), tau=tau, mu=mu, niter=steps)


def clarabel_qp(d, method="faer"):
    """The QP in (x, r, s, t), with r = Ax − b, |x| ≤ s and |Dx| ≤ t."""
    import clarabel

    (m, n), eye = d["A"].shape, sparse.eye
    E = sparse.vstack([eye(n), eye(n - 1, n, 1) - eye(n - 1, n)])
    k = 2 * n - 1
    A = sparse.bmat([[d["A"], -eye(m), None], [E, None, -eye(k)], [-E, None, -eye(k)]], "csc")
    P = sparse.diags(np.repeat([0.0, 1.0, 0.0], [n, m, k]), format="csc")
    q = np.repeat([0, SPARSITY, FUSION], [n + m, n, n - 1])
    b, cones = np.pad(d["b"], (0, 2 * k)), [clarabel.ZeroConeT(m), clarabel.NonnegativeConeT(2 * k)]

    def run(tolerance):
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.direct_solve_method = False, method
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        solution = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
        assert solution.status == clarabel.SolverStatus.Solved
        return solution.x[:n]

    return run


RUNNERS = {
    **our_runners(ours),
    "PyProximal, primal-dual": Runner(pyproximal, "pyproximal"),
    "PyProximal, equal steps": Runner(lambda d: pyproximal(d, None, 1.0), "pyproximal"),
    "Clarabel": Runner(clarabel_qp, "clarabel", TOLERANCES),
}
