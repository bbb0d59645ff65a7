"""A CVXPY problem as a JAX function of its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.settings import SOLVERS
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import is_concrete, precision_of, with_precision
from afba_jax.base.scope import scoped
from afba_jax.base.tree import Flag
from afba_jax.cvxpy import attributes, solver_options
from afba_jax.cvxpy.program import Program
from afba_jax.problems import Problem
from afba_jax.solver.reporting.solution import Solution, SolveError
from afba_jax.solver.solve import solve

_SOLVERS = {*SOLVERS, "DIFFCP", "MOREAU", "CUCLARABEL", "MPAX", "AFBA"}


class Layer:
    """(values of `parameters`) ↦ (optimal `variables`), for a problem that follows the DPP rules.

    CVXPY runs here, once. A call is pure JAX with no host callback, in the precision of its values.
    It works under `jit`, `vmap`, `grad`, `jvp` and `jax.export`. A layer is no pytree, so an
    optimizer cannot take the model's constants for weights.

    Args:
        problem: A `cvxpy.Problem`.
        parameters: All of its parameters, in the order in which a call gives their values.
        variables: Those to return. `constraint.dual_variables[0]` asks for a dual.
        solver: For code that was written for cvxpylayers. A layer is always its own solver.
        gp: Whether it is a geometric program.
        verbose, canon_backend: For CVXPY's compilation.
        solver_args: Options of `afba.solve`, such as `rtol` and `adjoint`. The tolerances and
            step limits of SCS, ECOS and Clarabel are translated, and their other options ignored.

    Example:
        >>> import cvxpy as cp
        >>> x, target = cp.Variable(2), cp.Parameter(2)
        >>> model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
        >>> relu = Layer(model, parameters=[target], variables=[x])
        >>> abs(relu([2.0, -1.0])[0]).round(4).tolist()
        [2.0, 0.0]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: str | None = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
    ):
        if solver is not None and str(solver).upper() not in _SOLVERS:
            raise ValueError(f"`solver` names no solver of CVXPY: {solver!r}. Leave it out.")
        self.parameters = _listed(parameters, cp.Parameter, "parameters")
        self.variables = _listed(variables, cp.Variable, "variables")
        _check_model(problem, self.parameters, gp)
        self._options = solver_options.checked(solver_args)
        self._program = Program(
            problem, self.parameters, gp, verbose=verbose, canon_backend=canon_backend
        )
        self._readings = [self._program.reading(variable) for variable in self.variables]
        for variable, reading in zip(self.variables, self._readings, strict=True):
            if reading is None:
                raise ValueError(
                    f"`variables` holds {variable.name()}, which is neither a variable of "
                    "`problem` nor a dual variable of one of its constraints."
                )
        self._problem, self._read = jax.jit(self._problem), jax.jit(self._read)

    @scoped
    def __call__(
        self,
        *values: Any,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: Solution | bool = False,
    ) -> tuple[Array, ...]:
        """One array for each of `variables`. Any of the values may have a leading batch axis.

        A solve that fails raises `SolveError`. Under a trace, where that would take a host
        callback, its results and their derivatives are NaN instead. `solve` tells why.
        """
        solution = self.solve(*values, solver_args=solver_args, warm_start=warm_start)
        throw = self._options_with(solver_args).get("throw", True)
        if throw and is_concrete(solution.converged) and not np.all(solution.converged):
            raise SolveError(solution)
        arguments = self._checked(values), self.read(solution), solution.converged
        return self._for_each(_unless_failed, arguments[0], 0, 0)(*arguments)

    @scoped
    def solve(
        self,
        *values: Any,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: Solution | bool = False,
    ) -> Solution:
        """The `Solution` of the cone program, whatever its status. It serves as a `warm_start`."""
        if warm_start is True:
            raise TypeError("A layer keeps no state. Pass `warm_start=layer.solve(*earlier)`.")
        options: dict[str, Any] = {"throw": False} | self._options_with(solver_args)
        values = self._checked(values)
        start = {"x0": warm_start.x, "y0": warm_start.y} if warm_start else {}

        def one(values: Sequence[Array], start: dict[str, Any]) -> Solution:
            return solve(self._problem(values), **start, **options)

        start_axis = 0 if start and start["x0"].ndim > 1 else None
        return self._for_each(one, values, start_axis)(values, start)

    @scoped
    def read(self, solution: Solution) -> tuple[Array, ...]:
        """`variables` at the last iterate of what `solve` returned."""
        read = jax.vmap(self._read) if solution.x.ndim > 1 else self._read
        return read(solution.x, solution.y)

    def _for_each(self, function: Any, values: Sequence[Array], *others: int | None) -> Any:
        """function(values, ...) over the batch, if there is one. `others` are further axes."""
        pairs = zip(self.parameters, values, strict=True)
        axes = tuple(0 if value.ndim > parameter.ndim else None for parameter, value in pairs)
        return jax.vmap(function, (axes, *others)) if 0 in axes else function

    def _read(self, x: Array, y: Any) -> tuple[Array, ...]:
        return tuple(self._program.read(reading, x, y) for reading in self._readings)  # pyright: ignore

    def _problem(self, values: Sequence[Array]) -> Problem:
        pairs = list(zip(self.parameters, values, strict=True))
        flat = [attributes.structured(*pair).ravel() for pair in pairs]
        logarithms = [jnp.log(value) for value in flat] if self._program.gp else []
        problem = self._program.problem(flat + logarithms, precision_of(values))
        broken = [flag for pair in pairs for flag in attributes.broken(*pair).values()]
        return _Guarded(problem, broken) if broken else problem

    def _options_with(self, solver_args: Mapping[str, Any] | None) -> dict[str, Any]:
        return self._options | solver_options.checked(solver_args)

    def _checked(self, given: Sequence[Any]) -> tuple[Array, ...]:
        if len(given) != len(self.parameters):
            names = ", ".join(parameter.name() for parameter in self.parameters)
            raise TypeError(
                f"The layer takes one value for each of ({names}), but got {len(given)}."
            )
        values = [attributes.checked(*pair) for pair in zip(self.parameters, given, strict=True)]
        batches = {
            parameter.name(): len(value)
            for parameter, value in zip(self.parameters, values, strict=True)
            if value.ndim > parameter.ndim
        }
        if len(set(batches.values())) > 1:
            raise ValueError(f"The batch axes must have one length, but have {batches}.")
        return with_precision(tuple(values), precision_of(values))


class _Guarded(Problem):
    """A problem whose solve ends as `invalid` if a traced value breaks an attribute."""

    broken: list[Flag]

    def __init__(self, problem: Problem, broken: list[Flag]):
        super().__init__(problem.f, problem.g, problem.L, problem.h)
        self.broken = broken

    def violations(self) -> dict[str, Any]:
        return {"A value breaks an attribute of its parameter.": self.broken}


@jax.jit
def _unless_failed(values: Any, results: Any, converged: Flag) -> tuple[Array, ...]:
    """`results`, or NaN that depends on all values, so that a bare gradient shows it too."""
    zero = tree.total(jax.tree.map(lambda v: 0 * jnp.where(jnp.isfinite(v), v, 0), values))
    return tree.add(results, jnp.where(converged, 0, jnp.nan) * zero)


def _listed(leaves: Any, kind: type, name: str) -> tuple[Any, ...]:
    if not isinstance(leaves, list | tuple) or not all(isinstance(leaf, kind) for leaf in leaves):
        raise TypeError(f"`{name}` must be a list of `cvxpy.{kind.__name__}`.")
    return tuple(leaves)


def _check_model(problem: Any, parameters: Sequence[Any], gp: bool) -> None:
    if not isinstance(problem, cp.Problem) or not problem.variables():
        raise TypeError("`problem` must be a `cvxpy.Problem` that has variables.")
    given, own = [p.id for p in parameters], {p.id: p for p in problem.parameters()}
    for parameter in *own.values(), *parameters:
        if given.count(parameter.id) != 1 or parameter.id not in own:
            raise ValueError(
                f"`parameters` must list each parameter of `problem` once, and no other. "
                f"Check {parameter.name()}."
            )
    for leaf in *parameters, *problem.variables():
        if leaf.is_complex():
            raise ValueError(f"{leaf.name()} is complex. Give its real and imaginary parts apart.")
    rules = "dgp" if gp else "dcp"
    parts = [*problem.constraints, problem.objective]
    if culprits := [part for part in parts if not (part.is_dgp() if gp else part.is_dcp())]:
        raise ValueError(
            f"`problem` is not {rules.upper()}, so not DPP, because of `{culprits[0]!s:.200}`. "
            "Rewrite that part; `gp=True` is for geometric programs."
        )
    if not problem.is_dpp(rules, quad_form_dpp="qp"):  # pyright: ignore
        culprit = next((part for part in parts if not part.is_dpp(rules)), problem)
        raise ValueError(
            f"`problem` is not DPP, because of `{culprit!s:.200}`. Parameters must enter affinely: "
            "make a product or a function of them a parameter of its own, and compute it in JAX."
        )
