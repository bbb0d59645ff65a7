"""The names of a solution's arrays in a file, and the way back from them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from afba_jax.base.spaces import describe
from afba_jax.methods.base import Iterate
from afba_jax.problems import AbstractProblem
from afba_jax.problems.start import start
from afba_jax.solver.reporting.history import History
from afba_jax.solver.reporting.solution import Label, Solution
from afba_jax.solver.running import execute
from afba_jax.solver.running.run import Run
from afba_jax.solver.stopping.infeasibility import Certificate
from afba_jax.solver.stopping.status import Status
from afba_jax.solver.stopping.verdict import Record, Tries

Arrays = dict[str, np.ndarray]

FIGURES = "converged", "steps", "objective", "primal_residual", "dual_residual"


def named(solution: Solution) -> dict[str, Any]:
    """The public fields by their own names, and under `resume.` what only `resume=` reads."""
    fields = {name: getattr(solution, name) for name in ("x", "y", "certificate", "history")}
    fields |= {name: getattr(solution, name) for name in FIGURES} | {"status": solution.status.code}
    if (run := solution.state) is not None:
        fields |= {
            "resume.clock": run.clock,
            "resume.checksum": run.checksum,
            "resume.record": _packed(run.record),
            "resume.tries": run.tries,
            "resume.state": run.state,
        }
    return {key: leaf for name, field in fields.items() for key, leaf in paths(name, field).items()}


def _packed(record: Record) -> np.ndarray:
    """Two negative numbers. Format 1 has two sizes in their place, which so read as no record."""
    error, since = map(to_host, record)
    return -np.stack([np.nan_to_num(error + np.finfo(error.dtype).tiny), since + 1], -1).astype(
        error.dtype
    )


def _unpacked(pair: Any) -> Record:
    error, since = np.moveaxis(-np.asarray(pair), -1, 0)
    since = np.maximum(since - 1, -1).astype(np.int32)
    return Record(*jax.device_put((np.where(error > 0, error, np.nan).astype(pair.dtype), since)))


def to_host(leaf: Any) -> np.ndarray:
    if not getattr(leaf, "is_fully_addressable", True) and not leaf.is_fully_replicated:
        raise ValueError(
            "`solution` is spread over several hosts. Gather it first, with "
            "`jax.experimental.multihost_utils.process_allgather(solution, tiled=True)`."
        )
    return np.asarray(jax.device_get(jax.random.key_data(leaf) if _is_key(leaf) else leaf))


def blank(
    problem: AbstractProblem, method: object, x: list[np.ndarray], x0: Any, batch_axes: int
) -> tuple[Run, str]:
    """The shapes of a run of `method` on one of the stored x, and the method's name."""
    structure = x_structure(problem, x0)
    if any(jax.dtypes.canonicalize_dtype(part.dtype) != part.dtype for part in x):
        raise ValueError(
            "`file` holds float64, which JAX would round. "
            'Call `jax.config.update("jax_enable_x64", True)` first.'
        )
    members = [jax.ShapeDtypeStruct(part.shape[batch_axes:], part.dtype) for part in x]
    if structure.num_leaves != len(x):
        raise other_shapes(f"Its x has shapes {describe(members)}, and the problem's {structure}.")

    def begin(x0: Any) -> Any:
        try:
            started = start(problem, x0)
        except (ValueError, TypeError, LookupError) as error:  # a callable may raise any
            raise other_shapes(
                f"Its x has shape {describe(x0)}. {error.__cause__ or error}"
            ) from error
        return execute.first_run(started[0], method, *started[1:])

    return eqx.filter_eval_shape(begin, structure.unflatten(members))


def x_structure(problem: AbstractProblem, x0: Any) -> Any:
    like = problem.domain if x0 is None else x0
    return jax.tree.structure(0 if like is None else like)


def assembled(arrays: Arrays, like: tuple[Run, str], writer: str) -> Solution:
    """The solution in `arrays`, with its method's state only if that is the method of `like`."""
    (run, method), batch = like, arrays["steps"].shape

    def required(name: str, like: Any, is_shaped: bool = True) -> Any:
        stored = {key: array.shape for key, array in arrays.items() if is_within(key, name)}
        wanted = {key: batch + leaf.shape for key, leaf in paths(name, like).items()}
        if stored.keys() != wanted.keys() or (is_shaped and stored != wanted):
            raise other_shapes(
                f"It holds {stored or f'no {name}'}, but {wanted or 'none'} would fit."
            )
        return _filled(arrays, name, like)

    def optional(name: str, like: Any, is_shaped: bool = True) -> Any:
        is_stored = any(is_within(key, name) for key in arrays)
        return required(name, like, is_shaped) if is_stored else None

    x, y = required("x", run.x), required("y", run.y)
    status, figures = required("status", run.clock), {f: required(f, run.clock) for f in FIGURES}
    certificate = optional("certificate", Certificate(run.x, run.y))
    history = optional("history", History(*[run.clock] * 4), is_shaped=False)
    resumable = None
    if (clock := optional("resume.clock", run.clock)) is not None:
        is_same = writer == method and fits(arrays, run.state, batch)
        state: Any = _filled(arrays, "resume.state", run.state) if is_same else None
        resumable = Run(
            state=state,
            clock=clock,
            earlier=figures["steps"] - clock,
            checksum=required("resume.checksum", run.clock),
            status=status,
            x=x,
            y=y,
            residuals=jnp.stack([figures["primal_residual"], figures["dual_residual"]], -1),
            record=_unpacked(required("resume.record", run.residuals)),
            tries=optional("resume.tries", run.tries) or Tries.none(like=figures["objective"]),
            history=history,
            certificate=certificate,
        )
    fields = {"certificate": certificate, "history": history, "state": resumable}
    return Solution(x, y, Status(status), **figures, **fields, label=Label(writer))


def fits(arrays: Arrays, state: Iterate, batch: tuple[int, ...]) -> bool:
    """Whether the stored state has the names, shapes and types of `state`."""
    stored = {k: (a.shape, a.dtype) for k, a in arrays.items() if is_within(k, "resume.state")}
    leaves = paths("resume.state", state).items()
    plain = {k: jax.eval_shape(jax.random.key_data, a) if _is_key(a) else a for k, a in leaves}
    return stored == {key: (batch + leaf.shape, leaf.dtype) for key, leaf in plain.items()}


def other_shapes(detail: str) -> ValueError:
    return ValueError(
        f"`file` is for a problem of other shapes. {detail} Pass the problem that was solved, and "
        "`x0` if that does not fix the structure of x."
    )


def paths(name: str, pytree: Any) -> dict[str, Any]:
    """Each array in `pytree`, by `name` and its place."""
    leaves = jax.tree.leaves_with_path(pytree)
    return {name + jax.tree_util.keystr(p): leaf for p, leaf in leaves if hasattr(leaf, "shape")}


def _filled(arrays: Arrays, name: str, like: Any) -> Any:
    def fill(path: Any, leaf: Any) -> Any:
        if not hasattr(leaf, "shape"):
            return leaf
        array = jax.device_put(arrays[name + jax.tree_util.keystr(path)])
        return jax.random.wrap_key_data(array) if _is_key(leaf) else array

    return jax.tree.map_with_path(fill, like)


def is_within(key: str, name: str) -> bool:
    return key == name or key.startswith((f"{name}.", f"{name}["))


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
