"""A DPP problem, compiled once: the maps from parameters to data, and back to variables."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from jaxtyping import Array

from afba_jax.base.tree import Vector
from afba_jax.cvxpy import cones
from afba_jax.cvxpy.affine import AffineMatrix, AffineVector, Sources
from afba_jax.cvxpy.solver import AFBASolver, Outcome
from afba_jax.problems import Problem


class _Compiler(AFBASolver):
    def apply(self, problem: Any) -> Any:
        """The tensors alone, for which the parameters need no values."""
        _, data, inverse = self._prepare_data_and_inv_data(problem)
        return data, inverse | {settings.OFFSET: 0.0}


class Reading(NamedTuple):
    """weights · source[places], where the source is x or CVXPY's dual vector."""

    places: np.ndarray
    weights: np.ndarray
    is_dual: bool
    is_logarithm: bool


class Program:
    """Its values are each parameter's, flat, and then for a geometric program their logarithms."""

    def __init__(self, problem: Any, parameters: Sequence[Any], gp: bool, **options: Any):
        # A copy, since CVXPY keeps what it compiles on the problem.
        self.model = cp.Problem(problem.objective, problem.constraints)
        found: Any = self.model.get_problem_data(_Compiler(), gp=gp, enforce_dpp=True, **options)
        data, self.chain, self.inverse = found
        self.tensors = tensors = data[settings.PARAM_PROB]
        self.gp, self.size, self.height = gp, tensors.x.size, tensors.constr_size
        sources, n = self._sources(parameters), self.size

        self.c = AffineVector(scipy.sparse.csr_array(tensors.q)[:n], sources)
        self.P = None
        if tensors.P is not None:
            P = scipy.sparse.coo_array(tensors.P)
            first, second = np.divmod(P.row, n)
            halves = np.tile(P.data / 2, 2), np.tile(P.col, 2)  # of its symmetric part
            places = np.r_[first, second], np.r_[second, first]
            self.P = AffineMatrix(*places, halves, (n, n), sources)
        self.blocks = cones.blocks(tensors.cone_dims, self.height)
        self.rows = [self._rows(block, sources) for block in self.blocks]

    def _sources(self, parameters: Sequence[Any]) -> Sources:
        """Follow numbered entries through the reductions, which only select among them."""
        starts = np.cumsum([0, *(p.size for p in parameters)] + [p.size for p in parameters])
        numbered = {
            p.id: start + np.arange(p.size).reshape(p.shape)
            for p, start in zip(parameters, starts, strict=False)
        }
        for reduction in self.chain.reductions:
            if isinstance(reduction, Dgp2Dcp):
                logs = reduction.param_id_map.items()
                numbered |= {new: numbered[old] + starts[len(parameters)] for old, (new,) in logs}
            else:
                numbered = reduction.param_forward(numbered)
        numbers = np.full(self.tensors.total_param_size + 1, -1)
        for parameter in self.tensors.parameters:
            column = self.tensors.param_id_to_col[parameter.id]
            numbers[column : column + parameter.size] = np.ravel(numbered[parameter.id], "F")
        value = np.searchsorted(starts, numbers, side="right") - 1
        return Sources(value, numbers - starts[value])

    def _rows(self, block: cones.Block, sources: Sources) -> tuple[AffineMatrix, AffineVector]:
        """L and b, for Lx + b in the block's cones. CVXPY's tensor stacks the columns of [L b]."""
        tensor, count = scipy.sparse.coo_array(self.tensors.A), len(sources.value)
        columns, rows = np.divmod(tensor.row.astype(np.int64), self.height)
        shape = self.height, (self.size + 1) * count
        wide = scipy.sparse.csr_array((tensor.data, (rows, columns * count + tensor.col)), shape)
        own = scipy.sparse.coo_array(block.pick(wide))
        columns, source = np.divmod(own.col, count)
        L, height = columns < self.size, block.rows.shape[0]
        b = scipy.sparse.coo_array((own.data[~L], (own.row[~L], source[~L])), (height, count))
        terms = own.data[L], source[L]
        return (
            AffineMatrix(own.row[L], columns[L], terms, (height, self.size), sources),
            AffineVector(b, sources),
        )

    def problem(self, values: Sequence[Array], dtype: Any) -> Problem:
        c = self.c(values, dtype)
        pairs = zip(self.blocks, self.rows, strict=True)
        return Problem(
            g=tuple(block.holding(b(values, dtype)) for block, (_, b) in pairs) or None,
            L=tuple(L(values, dtype) for L, _ in self.rows) or None,
            h=cones.objective(self.P and self.P(values, dtype), c),
        )

    def reading(self, variable: Any) -> Reading | None:
        """How to find a variable or a dual variable of the model; `None` if it is neither."""
        if variable.id in {own.id for own in self.model.variables()}:
            return _probed(lambda x: self._primal(variable, x), self.size, False, self.gp)
        for constraint in self.model.constraints:
            for index, own in enumerate(constraint.dual_variables):
                if own.id == variable.id:
                    find = functools.partial(self._dual, constraint, index)
                    return _probed(find, self.height, True, False)
        return None

    def _primal(self, variable: Any, x: np.ndarray) -> np.ndarray:
        found = self.tensors.split_solution(x)
        for reduction in reversed(self.chain.reductions):
            if isinstance(reduction, Dgp2Dcp):
                found |= {old: found[new] for old, (new,) in reduction.var_id_map.items()}
            else:
                found = reduction.var_forward(found)
        value = found.get(variable.id, np.zeros(variable.shape))
        return np.reshape(value.toarray() if hasattr(value, "toarray") else value, variable.shape)

    def _dual(self, constraint: Any, index: int, y: np.ndarray) -> np.ndarray:
        outcome = Outcome(cp.OPTIMAL, y, np.zeros(self.size), 0.0), 0.0
        copy = constraint.copy()  # with dual variables of its own to write to
        copy.save_dual_value(self.chain.invert(outcome, self.inverse).dual_vars[constraint.id])
        own = copy.dual_variables[index]
        return np.reshape(own.value, own.shape if own.size == np.size(own.value) else -1)

    def read(self, reading: Reading, x: Array, y: Vector) -> Array:
        source = cones.duals(self.blocks, y, self.height) if reading.is_dual else x
        value = source[reading.places] * reading.weights.astype(x.dtype)
        return jnp.exp(value) if reading.is_logarithm else value


def _probed(find: Callable[[np.ndarray], np.ndarray], size: int, *kind: bool) -> Reading:
    """For a linear `find` in which each entry reads at most one."""
    weights, numbers = find(np.ones(size)), np.arange(size, dtype=float)
    places = np.divide(find(numbers), weights, out=np.zeros(weights.shape), where=weights != 0)
    places = np.rint(places).astype(int).clip(0, size - 1)
    if not np.allclose(find(np.cos(numbers)), weights * np.cos(places)):
        raise ValueError(
            "`variables` holds the dual of a constraint that CVXPY rewrites as several cones. "
            "Write that constraint with `cp.PowCone3D`, or leave its dual out."
        )
    return Reading(places, weights, *kind)
