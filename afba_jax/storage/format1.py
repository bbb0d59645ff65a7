"""Format 1: the bare leaves of a `Solution` of release 0.1, from `eqx.tree_serialise_leaves`.

    x, y, status, converged, steps, objective, primal residual, dual residual, certificate, history,
    the method's state, steps, status, x, y, both residuals, two sizes, history, certificate

A certificate is shaped like (x, y), and it and the history may be absent. A file from `solve_batch`
ends with the first line.
"""

import itertools
from typing import IO, Any

import equinox as eqx
import jax
import numpy as np

from afba_jax.methods import tuning
from afba_jax.methods.splittings.matrix_step import MatrixState
from afba_jax.problems import AbstractProblem
from afba_jax.solver.history import History
from afba_jax.solver.infeasibility import Certificate
from afba_jax.solver.solution import Solution
from afba_jax.storage import layout
from afba_jax.storage.layout import Arrays

_FIGURES = "status", "converged", "steps", "objective", "primal_residual", "dual_residual"
_INFEASIBLE, _SLOTS = (3, 4), 508  # the codes of those statuses, and the length of a history
_TRUNCATED = "`file` is truncated, or holds something other than one Solution. Use another copy."


def read(stream: IO[bytes]) -> list[np.ndarray]:
    position, end = stream.tell(), stream.seek(0, 2)
    stream.seek(position)
    leaves = []
    while stream.tell() < end:
        leaves.append(np.lib.format.read_array(stream, allow_pickle=False))
    return leaves


def migrated(
    leaves: list[np.ndarray], problem: AbstractProblem, method: object, x0: Any
) -> Solution:
    count = next((i for i, leaf in enumerate(leaves) if leaf.dtype.kind == "i"), len(leaves))
    z, figures, rest = leaves[:count], leaves[count : count + 6], leaves[count + 6 :]
    if len(figures) < 6:
        raise ValueError(_TRUNCATED)
    arrays: Arrays = dict(zip(_FIGURES, figures, strict=True))
    (certificate, history, state), batch = _parts(rest, z, arrays), arrays["steps"].shape

    x = z[: layout.x_structure(problem, x0).num_leaves]
    run, name = layout.blank(problem, method, x, x0, len(batch))
    if len(names := [*layout.paths("x", run.x), *layout.paths("y", run.y)]) != len(z):
        raise layout.other_shapes(f"Its x and y are {len(z)} arrays, not {len(names)}.")
    arrays |= zip(names, z, strict=True)
    arrays |= zip(layout.paths("certificate", Certificate(run.x, run.y)), certificate, strict=False)
    arrays |= zip((f"history.{field}" for field in History._fields), history, strict=False)
    if state is None:
        return layout.assembled(arrays, (run, name), "unknown")
    arrays |= {"resume.clock": arrays["steps"], "resume.record": np.zeros_like(state[-1])}
    arrays |= _named_state(state[:-1], run.state)
    # The file does not name its method, so a state that fits is taken to be this one's.
    is_same = layout.fits(arrays, run.state, batch)
    # A file cut just before its last history or certificate seems to have those in its state.
    is_proof = np.isin(arrays["status"], _INFEASIBLE).any() or not any(map(np.any, state[: len(z)]))
    lost_proof = is_proof and run.certificate is not None and not certificate
    lost_history = any(a.dtype.kind == "i" and a.shape == (*batch, _SLOTS) for a in state)
    if not is_same and (lost_proof or lost_history):
        raise ValueError(_TRUNCATED)
    return layout.assembled(arrays, (run, name), name if is_same else "unknown")


def _parts(rest: list[np.ndarray], z: list[np.ndarray], figures: Arrays) -> tuple[Any, Any, Any]:
    """The certificate, the history, and the method's state followed by the two sizes.

    What the end of the file repeats tells which are there, and that the file is whole.
    """

    def are_equal(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
        pairs = itertools.zip_longest(first, second, fillvalue=np.empty(0))
        return all(a.shape == b.shape and a.tobytes() == b.tobytes() for a, b in pairs)

    for proof, columns in itertools.product((len(z), 0), (4, 0)):
        certificate, history = rest[:proof], rest[proof : proof + columns]
        if columns and (len(history) < columns or history[0].dtype.kind != "i"):
            continue
        if len(rest) == proof + columns and figures["steps"].ndim:
            return certificate, history, None
        middle, end = rest[proof + columns : len(rest) - proof - columns], len(z) + 4
        repeated = [*middle[-end:][:2], *rest[len(rest) - proof - columns :]]
        expected = [figures["steps"], figures["status"], *history, *certificate]
        if len(middle) > end and are_equal(repeated, expected):
            return certificate, history, [*middle[:-end], middle[-1]]
    raise ValueError(_TRUNCATED)


def _named_state(leaves: list[np.ndarray], like: Any) -> Arrays:
    """The stored state under the names that `like` has, or nothing if their numbers differ.

    A state whose leaves change their order or meaning needs its migration here.
    """
    if isinstance(like, MatrixState) and len(leaves) == len(jax.tree.leaves(like)) - 1:
        # An α of 1 stood for the first step.
        place = len(leaves) - len(jax.tree.leaves((like.alpha, like.anchor, like.age)))
        is_first = np.asarray(leaves[place] == 1)
        leaves = [*leaves, is_first]
        leaves[place] = np.where(is_first, tuning.EARLY_RELAXATION, leaves[place])
    stored = jax.tree.leaves_with_path(like)
    stored = [(p, a) for p, a in stored if hasattr(a, "shape") or eqx.is_array_like(a)]
    if len(stored) != len(leaves):
        return {}
    pairs = zip(stored, leaves, strict=True)
    return {
        "resume.state" + jax.tree_util.keystr(path): leaf
        for (path, wanted), leaf in pairs
        if hasattr(wanted, "shape")
    }
