"""The peers for a batch of QPs that share their matrices."""

import functools
import timeit
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bench.cases import TOLERANCES, Runner, jitted


class Batch(NamedTuple):
    """minimize ½xᵀPx + qᵀx subject to Ax = b and Gx ≤ h. q, b and h have a row for each member."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    h: np.ndarray

    @classmethod
    def of_inequalities(cls, d):
        no_rows, no_sides = np.zeros((0, len(d["P"]))), np.zeros((len(d["q"]), 0))
        return cls(d["P"], d["q"], no_rows, no_sides, d["G"], d["h"])

    def stacked(self):
        """The rows and right-hand sides of the conic form, equalities first."""
        return np.vstack([self.A, self.G]), np.hstack([self.b, self.h])


def problem(P, q, G, h):
    import afba_jax as afba

    return afba.quadratic_program(P, q, G, upper=h)


def clarabel_solutions(qps):
    import clarabel

    (rows, sides), settings = qps.stacked(), clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    P, rows = sparse.triu(qps.P, format="csc"), sparse.csc_matrix(rows)
    cones = [clarabel.ZeroConeT(len(qps.A)), clarabel.NonnegativeConeT(len(qps.G))]
    found = [
        clarabel.DefaultSolver(P, q, rows, side, cones, settings).solve()
        for q, side in zip(qps.q, sides, strict=True)
    ]
    assert all(solution.status == clarabel.SolverStatus.Solved for solution in found)
    return np.array([solution.x for solution in found])


def osqp_loop(P, A, **vectors):
    """One setup and factorisation, then an update for each member.

    `vectors` are OSQP's q, l and u. Only those with a row for each member are updated.
    """
    import osqp

    P, A = sparse.csc_matrix(P), sparse.csc_matrix(A)
    varying = {name: rows for name, rows in vectors.items() if rows.ndim == 2}
    updates = [dict(zip(varying, row, strict=True)) for row in zip(*varying.values(), strict=True)]
    updates = updates or [{}]  # a single problem

    def run(tolerance):
        solver, answers = osqp.OSQP(), []
        options = {"eps_abs": tolerance, "eps_rel": tolerance, "check_termination": 5}
        solver.setup(P=P, A=A, **vectors | updates[0], verbose=False, max_iter=100_000, **options)
        for update in updates:
            if update:
                solver.update(**update)
            answers.append(solver.solve(raise_error=False).x.copy())
        return answers

    return run


def daqp_ways(P, q, A, lower, upper):
    """Loops over the members, by name. q, lower and upper have a row for each.

    As in DAQP, bounds beyond the number of A's rows come first, and bound x itself.
    """
    import daqp

    P, A = np.ascontiguousarray(P), np.ascontiguousarray(A)
    vectors = {"f": q, "blower": lower, "bupper": upper}
    vectors = {name: np.clip(rows, -1e30, 1e30, order="C") for name, rows in vectors.items()}
    members = [dict(zip(vectors, row, strict=True)) for row in zip(*vectors.values(), strict=True)]
    sense = np.where(np.all(lower == upper, 0), 5, 0).astype(np.intc)  # 5 marks an equality
    varying = [name for name, rows in vectors.items() if np.ptp(rows, axis=0).max() > 1e-12]

    def afresh(tolerance):
        return [daqp.solve(P, A=A, sense=sense, primal_tol=tolerance, **m)[0] for m in members]

    def updated(is_warm, reduction):
        # Unless it is given `sense` again, it starts from the last member's active set.
        start = {} if is_warm else {"sense": sense}
        updates = [{name: member[name] for name in varying} | start for member in members]

        def run(tolerance):
            model, answers = daqp.Model(), []
            model.settings = {"primal_tol": tolerance, "eq_reduction": reduction}
            model.setup(P, A=A, sense=sense.copy(), **members[0])
            for update in updates:
                model.update(**update)
                answers.append(model.solve()[0])
            return answers

        return run

    ways = {"afresh": afresh}
    for start, is_warm in ("warm", True), ("cold", False):
        ways[start] = updated(is_warm, daqp.EQ_REDUCTION_AUTO)
        if sense.any():
            ways[f"{start}, equalities eliminated"] = updated(is_warm, daqp.EQ_REDUCTION_ON)
    return ways


def daqp_loop(*qps):
    """The fastest of `daqp_ways` on this batch. Choosing it is not timed."""

    def seconds(run):
        return min(timeit.repeat(lambda: run(1e-6), number=1, repeat=3))

    return min(daqp_ways(*qps).values(), key=seconds)


MOREAU_METHODS = {"Moreau, active set": "active_set", "Moreau, interior point": "ipm"}
"""At these sizes its default is the active-set method."""


def moreau_settings(method, tolerance):
    import moreau

    if method == "ipm":
        limits = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerance)
        options = {"ipm_settings": moreau.IPMSettings(**limits)}
    else:
        options = {"active_set_settings": moreau.ActiveSetSettings(primal_tol=tolerance)}
    return {"solver": method, "device": "cpu", **options}


def moreau_solver(kind, qps, method, tolerance):
    """Its NumPy or JAX solver for the structure of `qps`, and the matrices' values."""
    import moreau

    settings = moreau.Settings(batch_size=len(qps.q), **moreau_settings(method, tolerance))
    cones = moreau.Cones(num_zero_cones=len(qps.A), num_nonneg_cones=len(qps.G))
    # It refuses a P that is symmetric only up to rounding.
    P, rows = sparse.csr_array((qps.P + qps.P.T) / 2), sparse.csr_array(qps.stacked()[0])
    structure = P.indptr, P.indices, rows.indptr, rows.indices
    return kind(*rows.shape[::-1], *structure, cones, settings), (P.data, rows.data)


def moreau_batch(qps, method):
    """Its batched solver, with shared matrices. Like compilation, its construction is not timed."""
    import moreau

    build = functools.partial(moreau_solver, moreau.CompiledSolver, qps, method)
    build, sides = functools.lru_cache(1)(build), qps.stacked()[1]

    def run(tolerance):
        solver, values = build(tolerance)
        solver.setup(*values)
        return solver.solve(qps.q, sides).x

    return run


def one_lapack_thread():
    """qpax factorises many small matrices, which OpenBLAS's threads can slow several times."""
    import scipy.linalg  # noqa: F401  (JAX calls SciPy's LAPACK, which must be loaded first)
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")


def qpax_batch(qps):
    """Its default backend under `jit` and `vmap`, with shared matrices."""
    import jax
    import qpax

    one_lapack_thread()

    def solve(tolerance, *qp):
        return qpax.solve_qp(*qp, solver_tol=tolerance)[0]

    return jitted(jax.vmap(solve, (None, None, 0, None, 0, None, 0)), *qps)


def batched_peers(batch):
    """The runners of Moreau and qpax, for a case whose data `batch` turns into a `Batch`."""

    def runner(method):
        return Runner(lambda d: moreau_batch(batch(d), method), "moreau", TOLERANCES, rebuilds=True)

    moreau = {label: runner(method) for label, method in MOREAU_METHODS.items()}
    return moreau | {"qpax": Runner(lambda d: qpax_batch(batch(d)), "qpax", TOLERANCES)}
