"""A CVXPY solver for linear and quadratic models, and those with cones."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.constraints.exponential import ExpCone
from cvxpy.constraints.power import PowCone3D
from cvxpy.constraints.psd import SvecPSD
from cvxpy.constraints.second_order import SOC
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from afba_jax.cvxpy import cones
from afba_jax.operators import Sparse
from afba_jax.problems import Problem
from afba_jax.solver.solve import solve

_OPTIONS = ("rtol", "atol", "max_steps", "progress")
_STATUSES = {
    "converged": settings.OPTIMAL,
    "max_steps": settings.USER_LIMIT,
    "primal_infeasible": settings.INFEASIBLE,
    "dual_infeasible": settings.UNBOUNDED,
}
# The worst `Solution.accuracy` of a stalled solve that still counts as an answer.
_INACCURATE = 1e-4


class Outcome(NamedTuple):
    status: str
    duals: np.ndarray
    """One for each of CVXPY's rows: the multipliers, or the certificate of infeasibility."""
    x: np.ndarray | None = None
    objective: float = np.nan
    steps: int = 0


class AFBASolver(ConicSolver):
    """minimize ½xᵀPx + cᵀx subject to b − Ax in a product of cones, always in float64.

    Solver options are `rtol`, `atol`, `max_steps` and `progress`, as in `afba.solve`.

    Example:
        >>> import cvxpy as cp
        >>> x = cp.Variable()
        >>> round(float(cp.Problem(cp.Minimize(x), [x >= 2]).solve(solver=AFBASolver())), 4)
        2.0
    """

    MIP_CAPABLE = False
    # Otherwise CVXPY 1.9 bounds its own variables too, and wrongly so for a plain hinge loss.
    BOUNDED_VARIABLES = False
    SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, ExpCone, PowCone3D, SvecPSD]  # noqa: RUF012
    EXP_CONE_ORDER = [0, 1, 2]  # noqa: RUF012
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    # CVXPY keeps its compiled model and the warm start only while the solver compares equal.

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> Any:
        return "AFBA"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> Any:
        return "Latafat and Patrinos, Asymmetric Forward-Backward-Adjoint Splitting"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        if unknown := set(solver_opts) - {*_OPTIONS, "use_quad_obj"}:
            raise ValueError(f"AFBASolver has no option `{min(unknown)}`. It takes {_OPTIONS}.")
        options = {"rtol": 1e-7, "atol": 1e-9, "progress": verbose} | solver_opts | {"throw": False}
        options.pop("use_quad_obj", None)  # CVXPY's own
        cache = {} if solver_cache is None else solver_cache
        if warm_start:
            options = cache.get(self.name(), {}) | options
        started = time.perf_counter()
        if (certificate := _plain_conflict(data)) is not None:
            return Outcome(settings.INFEASIBLE, certificate), time.perf_counter() - started
        with jax.enable_x64(True):
            problem, blocks = _translate(data)
            solution = jax.device_get(solve(problem, **options))
            status = _STATUSES.get(solution.status.name, settings.SOLVER_ERROR)
            if solution.status.name == "stalled" and solution.accuracy <= _INACCURATE:
                status = settings.OPTIMAL_INACCURATE
            if verbose:
                print(solution)
            y = solution.certificate.y if status == settings.INFEASIBLE else solution.y
            duals = np.array(cones.duals(blocks, y, len(data[settings.B])))
        if solution.converged:
            cache[self.name()] = {"x0": solution.x, "y0": solution.y}
        x, objective, steps = np.array(solution.x), float(solution.objective), int(solution.steps)
        return Outcome(status, duals, x, objective, steps), time.perf_counter() - started

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        (status, duals, x, objective, steps), seconds = solution
        statistics = {settings.SOLVE_TIME: seconds, settings.NUM_ITERS: steps}
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(duals, utilities.extract_dual_value, constraints)
        if status not in settings.SOLUTION_PRESENT:
            certificate = duals if status == settings.INFEASIBLE else None
            return failure_solution(status, statistics, certificate)
        objective += inverse_data[settings.OFFSET]
        return Solution(status, objective, {inverse_data[self.VAR_ID]: x}, duals, statistics)


def _plain_conflict(data: Any) -> np.ndarray | None:
    """The certificate, if an infinite b admits no x on its own."""
    b, dims = data[settings.B], data[ConicSolver.DIMS]
    row = np.arange(len(b))
    unmet = np.where(row < dims.zero, np.isinf(b), np.isneginf(b) & (row < dims.zero + dims.nonneg))
    return np.where(unmet, -np.sign(b), 0.0) if unmet.any() else None


def _translate(data: Any) -> tuple[Problem, list[cones.Block]]:
    A, b = -scipy.sparse.csr_array(data[settings.A]), data[settings.B]
    dims = data[ConicSolver.DIMS]
    if np.isinf(b[dims.zero + dims.nonneg :]).any():
        raise ValueError(
            "A constant or `Parameter` inside a cone or a nonlinear atom is infinite. Make it "
            "finite, or move it to one side of an inequality, as in `cp.norm(x) <= bound`."
        )
    blocks = cones.blocks(dims, len(b))
    problem = Problem(
        h=cones.objective(_symmetric_part(data.get(settings.P)), data[settings.C]),
        g=tuple(block.holding(block.rows @ b) for block in blocks) or None,
        L=tuple(block.pick(A) for block in blocks) or None,
    )
    return problem, blocks


def _symmetric_part(P: Any) -> Sparse | None:
    if P is None:
        return None
    # Entry by entry: a sum of matrices would drop a `Parameter`'s zeros.
    P = scipy.sparse.coo_array(P)
    places = np.r_[P.row, P.col], np.r_[P.col, P.row]
    return Sparse(scipy.sparse.csr_array((np.tile(P.data / 2, 2), places), shape=P.shape))
