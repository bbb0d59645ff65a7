"""A solver's first call on a program: `python -m bench.programs.solvers NAME FILE TOLERANCE`.

Each solver maps a program to `run(tolerance) -> (x, status)`. Ours also takes `None`, for the
plain call.
"""

import json
import os
import pickle
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

TARGET, MAX_STEPS, SECONDS = 1e-4, 200_000, 60
TOLERANCES = 1e-4, 1e-5, 1e-6, 1e-7, 1e-8
OURS = "afba-jax"


def ours(p):
    import afba_jax as afba

    def run(tolerance):
        options = {"rtol": tolerance, "atol": tolerance, "max_steps": MAX_STEPS}
        problem = afba.quadratic_program(*p[:-1])
        solution = afba.solve(problem, throw=False, **options if tolerance else {})
        return solution.x, f"{solution.status} {solution.steps}"

    return run


def mpax(p):
    """r2HPDHG for an LP and raPDHG for a QP, on sparse matrices and under `jit`."""
    import dataclasses

    import jax
    import mpax
    from jax.experimental.sparse import BCOO

    A, b, G, h = equalities_and_floors(p.A.tocsr(), p.lower, p.upper)
    data = p.q, BCOO.from_scipy_sparse(A), b, BCOO.from_scipy_sparse(G), h, p.x_lower, p.x_upper
    if p.P is None:
        program, method = mpax.create_lp(*data), mpax.r2HPDHG
    else:
        program, method = mpax.create_qp(BCOO.from_scipy_sparse(p.P), *data), mpax.raPDHG

    @jax.jit
    def solve(program, tolerance):
        solver = method(eps_abs=tolerance, eps_rel=tolerance, iteration_limit=MAX_STEPS)
        return solver.optimize(dataclasses.replace(program, is_lp=p.P is None)).primal_solution

    return lambda tolerance: (solve(program, tolerance), "")


def osqp(p):
    import osqp

    def run(tolerance):
        solver, (A, lower, upper) = osqp.OSQP(), all_rows(p)
        options = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iter": MAX_STEPS}
        solver.setup(p.P, p.q, A.tocsc(), lower, upper, verbose=False, polishing=True, **options)
        result = solver.solve(raise_error=False)
        return result.x, result.info.status

    return run


def scs(p):
    import scs

    def run(tolerance):
        A, b, G, h = equalities_and_floors(*all_rows(p))
        data = {"P": p.P, "c": p.q, "A": sparse.vstack([A, -G], "csc"), "b": np.append(b, -h)}
        options = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": MAX_STEPS}
        result = scs.solve(data, {"z": len(b), "l": len(h)}, verbose=False, **options)
        return result["x"], result["info"]["status"]

    return run


def pdlp(p, threads=1, presolve=False):
    """It takes LPs, and QPs with a diagonal P."""
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp

    program = pdlp.QuadraticProgram()
    program.objective_vector, program.constraint_matrix = p.q, p.A
    program.constraint_lower_bounds, program.constraint_upper_bounds = p.lower, p.upper
    program.variable_lower_bounds, program.variable_upper_bounds = p.x_lower, p.x_upper
    if p.P is not None:
        if sparse.triu(p.P, 1).count_nonzero():
            sys.exit("P is not diagonal")
        program.set_objective_matrix_diagonal(p.P.diagonal())

    def run(tolerance):
        options = solvers_pb2.PrimalDualHybridGradientParams(num_threads=threads)
        options.presolve_options.use_glop = presolve
        options.termination_criteria.iteration_limit = MAX_STEPS
        criteria = options.termination_criteria.simple_optimality_criteria
        criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tolerance
        result = pdlp.primal_dual_hybrid_gradient(program, options)
        reason = solve_log_pb2.TerminationReason.Name(result.solve_log.termination_reason)
        status = reason.removeprefix("TERMINATION_REASON_").lower()
        return result.primal_solution, f"{status} {result.solve_log.iteration_count}"

    return run


def all_rows(p):
    A = sparse.vstack([p.A, sparse.eye(len(p.q))], "csr")
    return A, np.append(p.lower, p.x_lower), np.append(p.upper, p.x_upper)


def equalities_and_floors(A, lower, upper):
    """The constraints as Ax = b and Gx ≥ h."""
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    G = sparse.vstack([A[above], -A[below]], "csr")
    return A[equal], lower[equal], G, np.append(lower[above], -upper[below])


SOLVERS = {
    OURS: (ours, None),
    "MPAX": (mpax, "mpax"),
    "OSQP": (osqp, "osqp"),
    "SCS": (scs, "scs"),
    "PDLP": (pdlp, "ortools"),
}


class Trial(NamedTuple):
    seconds: float
    processor: float
    """Seconds, summed over the threads."""
    error: float
    status: str


def trial(run, tolerance, program, optimum):
    wall, processor = time.perf_counter(), time.process_time()
    x, status = run(tolerance)
    x = np.asarray(x, float)
    times = time.perf_counter() - wall, time.process_time() - processor
    return Trial(*times, program.error(x, optimum), status)


if __name__ == "__main__":
    os.environ["JAX_ENABLE_X64"] = "True"
    name, file, tolerance = sys.argv[1:]
    program, optimum = pickle.loads(Path(file).read_bytes())
    found = trial(SOLVERS[name][0](program), float(tolerance), program, optimum)
    print(json.dumps(found._asdict()))
