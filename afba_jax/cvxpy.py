"""A CVXPY solver for linear, quadratic, second-order, semidefinite and exponential-cone models."""

import time
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array

from afba_jax import functions as fn
from afba_jax.base.tree import Scalar, Scale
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
        A, b, P = scipy.sparse.csr_array(data[settings.A]), data[settings.B], data.get(settings.P)
        blocks = [block for block in _blocks(data[self.DIMS], len(b)) if block[1].shape[0]]
        if unknown := set(solver_opts) - {*_OPTIONS, "use_quad_obj"}:
            raise ValueError(f"AFBASolver has no option `{min(unknown)}`. It takes {_OPTIONS}.")
        options = {"rtol": 1e-7, "atol": 1e-9, "progress": verbose} | solver_opts | {"throw": False}
        options.pop("use_quad_obj", None)  # CVXPY's own
        cache = {} if solver_cache is None else solver_cache
        if warm_start:
            options = cache.get(self.name(), {}) | options
        started = time.perf_counter()
        with jax.enable_x64(True):
            bounds = data.get(settings.LOWER_BOUNDS), data.get(settings.UPPER_BOUNDS)
            problem = Problem(
                f=None if all(bound is None for bound in bounds) else fn.Box(*bounds),
                h=fn.Linear(data[settings.C]) if P is None else fn.Quadratic(P, data[settings.C]),
                g=tuple(cone.shift(-(rows @ b)) for cone, rows in blocks) or None,
                L=tuple(_product(-rows, A) for _, rows in blocks) or None,
            )
            solution = jax.device_get(solve(problem, **options))
        if solution.converged:
            cache[self.name()] = {"x0": solution.x, "y0": solution.y}
        if verbose:
            print(solution)
        duals = (-rows.T @ y for (_, rows), y in zip(blocks, solution.y or (), strict=True))
        return solution, sum(duals, np.zeros(len(b))), time.perf_counter() - started

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        result, duals, seconds = solution
        status = _STATUSES.get(result.status.name, settings.SOLVER_ERROR)
        statistics = {settings.SOLVE_TIME: seconds, settings.NUM_ITERS: int(result.steps)}
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, statistics)
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        return Solution(
            status,
            float(result.objective) + inverse_data[settings.OFFSET],
            {inverse_data[self.VAR_ID]: np.array(result.x)},
            utilities.get_dual_values(duals, utilities.extract_dual_value, constraints),
            statistics,
        )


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


def _blocks(dims: Any, height: int) -> Iterator[tuple[fn.Function, Any]]:
    """Each kind and size of cone, with the isometry that takes CVXPY's rows to its entries."""
    identity, row = scipy.sparse.csr_array(scipy.sparse.eye_array(height)), 0
    groups: dict[tuple[Any, tuple[int, ...]], list[Any]] = {}

    def take(count: int) -> Any:
        nonlocal row
        row += count
        return identity[row - count : row]

    upper = np.repeat([0.0, np.inf], [dims.zero, dims.nonneg])
    yield fn.Box(0.0, upper), take(len(upper))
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
