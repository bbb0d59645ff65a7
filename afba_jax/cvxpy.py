"""A CVXPY solver for linear, quadratic, second-order, semidefinite and exponential-cone models."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array

from afba_jax import functions as fn
from afba_jax.base.tree import Scalar, Scale
from afba_jax.operators import Identity, as_operator
from afba_jax.problems import Problem
from afba_jax.solver.solve import solve

try:
    from cvxpy import settings
    from cvxpy.constraints.exponential import ExpCone
    from cvxpy.constraints.psd import SvecPSD
    from cvxpy.constraints.second_order import SOC
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.utilities.psd_utils import TriangleKind
except ImportError as error:
    raise ImportError(
        'This needs CVXPY: run `pip install cvxpy`, or `pip install ".[cvxpy]"` in a clone.'
    ) from error

_OPTIONS = ("rtol", "atol", "max_steps", "progress")
_STATUSES = {
    "converged": settings.OPTIMAL,
    "max_steps": settings.USER_LIMIT,
    "primal_infeasible": settings.INFEASIBLE,
    "dual_infeasible": settings.UNBOUNDED,
}
# The worst `Solution.accuracy` of a stalled solve that still counts as an answer.
_INACCURATE = 1e-4


class _Outcome(NamedTuple):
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
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, ExpCone, SvecPSD]  # noqa: RUF012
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
            return _Outcome(settings.INFEASIBLE, certificate), time.perf_counter() - started
        with jax.enable_x64(True):
            problem, isometries = _translate(data)
            solution = jax.device_get(solve(problem, **options))
            status = _STATUSES.get(solution.status.name, settings.SOLVER_ERROR)
            if solution.status.name == "stalled" and solution.accuracy <= _INACCURATE:
                status = settings.OPTIMAL_INACCURATE
            if verbose:
                print(solution)
        if solution.converged:
            cache[self.name()] = {"x0": solution.x, "y0": solution.y}
        y = solution.certificate.y if status == settings.INFEASIBLE else solution.y
        parts = (-rows.T @ part for rows, part in zip(isometries, y or (), strict=True))
        duals = sum(parts, np.zeros(len(data[settings.B])))
        x, objective, steps = np.array(solution.x), float(solution.objective), int(solution.steps)
        return _Outcome(status, duals, x, objective, steps), time.perf_counter() - started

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
    """The certificate, if an infinite b or the bounds of a variable admit no x on their own."""
    b, dims = data[settings.B], data[ConicSolver.DIMS]
    row = np.arange(len(b))
    unmet = np.where(row < dims.zero, np.isinf(b), np.isneginf(b) & (row < dims.zero + dims.nonneg))
    lower, upper = _bounds(data)
    if unmet.any() or np.any((lower > upper) | np.isposinf(lower) | np.isneginf(upper)):
        return np.where(unmet, -np.sign(b), 0.0)
    return None


def _bounds(data: Any) -> tuple[Any, Any]:
    lower, upper = data.get(settings.LOWER_BOUNDS), data.get(settings.UPPER_BOUNDS)
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _translate(data: Any) -> tuple[Problem, list[Any]]:
    """The problem, and for each of its g the isometry from CVXPY's rows."""
    A, dims = scipy.sparse.csr_array(data[settings.A]), data[ConicSolver.DIMS]
    absent = np.isinf(data[settings.B])
    if absent[dims.zero + dims.nonneg :].any():
        raise ValueError(
            "A constant or `Parameter` inside a cone or a nonlinear atom is infinite. Make it "
            "finite, or move it to one side of an inequality, as in `cp.norm(x) <= bound`."
        )
    b, bounds = np.where(absent, 0.0, data[settings.B]), _bounds(data)
    blocks = [block for block in _blocks(dims, absent) if block[1].shape[0]]
    problem = Problem(
        f=fn.Box(*bounds) if any(map(np.ndim, bounds)) else None,
        h=_objective(data.get(settings.P), data[settings.C]),
        g=tuple(cone.shift(-(rows @ b)) for cone, rows in blocks) or None,
        L=tuple(_product(-rows, A) for _, rows in blocks) or None,
    )
    return problem, [rows for _, rows in blocks]


def _objective(P: Any, c: np.ndarray) -> fn.Function:
    if P is None:
        return fn.Linear(c)
    # The symmetric part, entry by entry: a sum of matrices would drop a `Parameter`'s zeros.
    P = scipy.sparse.coo_array(P)
    places = np.r_[P.row, P.col], np.r_[P.col, P.row]
    P = scipy.sparse.csr_array((np.tile(P.data / 2, 2), places), shape=P.shape)
    # CVXPY has checked that P is semidefinite, or `psd_wrap` vouches for it.
    return fn.Quadratic(Identity(), c).replace(P=as_operator(P))


class _Flattened(fn.Function):
    """Cones of one `shape`, laid end to end in a vector."""

    cone: fn.Function
    shape: tuple[int, ...] = eqx.field(static=True)

    def _split(self, x: Array) -> Array:
        return x.reshape(-1, *self.shape)

    def _value(self, x: Array) -> Scalar:
        return self.cone(self._split(x))

    def _prox(self, x: Array, step: Scale) -> Array:
        return self.cone.prox(self._split(x)).ravel()

    def conjugate_prox(self, y: Array, step: Scale) -> Array:
        return self.cone.conjugate_prox(self._split(y), 1.0).ravel()

    def pool(self, sizes: Array) -> Scale:
        return self.cone.pool(self._split(sizes)).ravel()

    def recession(self, direction: Array) -> tuple[Array, Scalar]:
        free, slope = self.cone.recession(self._split(direction))
        return free.ravel(), slope

    def domain_support(self, direction: Array) -> tuple[Array, Scalar]:
        held, value = self.cone.domain_support(self._split(direction))
        return held.ravel(), value


def _product(rows: Any, A: Any) -> Any:
    """rows @ A, for one entry in each row. It keeps zeros, so a `Parameter` changes no shape."""
    picked = A[rows.indices]
    picked.data *= np.repeat(rows.data, np.diff(picked.indptr))
    return picked


def _blocks(dims: Any, absent: np.ndarray) -> Iterator[tuple[fn.Function, Any]]:
    """Each kind and size of cone, with the isometry that takes CVXPY's rows to its entries."""
    identity, row = scipy.sparse.csr_array(scipy.sparse.eye_array(len(absent))), 0
    groups: dict[tuple[Any, tuple[int, ...]], list[Any]] = {}

    def take(count: int) -> Any:
        nonlocal row
        row += count
        return identity[row - count : row]

    upper = np.repeat([0.0, np.inf], [dims.zero, dims.nonneg])
    # An absent row stays, unbounded, so that a `Parameter` changes no shape.
    yield fn.Box(np.where(absent[: len(upper)], -np.inf, 0.0), upper), take(len(upper))
    for size in dims.soc:
        groups.setdefault((fn.SecondOrderCone, (size,)), []).append(take(size))
    for side in dims.psd:
        first, second = np.triu_indices(side)
        places = np.zeros((side, side), int)
        places[first, second] = places[second, first] = np.arange(len(first))
        weights = scipy.sparse.diags_array(np.where(np.eye(side), 1, 0.5**0.5).ravel())
        rows = weights @ take(len(first))[places.ravel()]
        groups.setdefault((fn.SemidefiniteCone, (side, side)), []).append(rows)
    groups[fn.ExponentialCone, (3,)] = [take(3 * dims.exp)]
    for (cone, shape), parts in groups.items():
        yield _Flattened(cone(), shape), scipy.sparse.vstack(parts, format="csr")
