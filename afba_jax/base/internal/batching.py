"""Work that treats the members of a `vmap` batch otherwise than side by side.

Whether members take turns depends on the platform, which is known only when a program is lowered.
So `vmap` merely records its axes on a primitive, and each platform's lowering expands them.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jax.extend.core import primitives
from jax.interpreters import ad, batching, mlir

from afba_jax.base.internal.rerun import as_function, evaluated, opened
from afba_jax.base.tree import Vector

_CHUNK_BYTES = 2**28
"""The most that one temporary of a chunk may take. A few of that size are alive at once."""

_Program = Callable[..., list[Any]]


def largest_in_batch(vector: Vector) -> Vector:
    """Each entry's maximum over the batch, if there is one. What follows from it is then shared."""
    return jax.tree.map(_largest.bind, vector)


@jax.custom_batching.custom_vmap
def batch_size(array: Any) -> Any:
    """The members that `vmap` gives `array`. XLA drops a branch that this constant rules out."""
    return jnp.ones((), jnp.float32)


batch_size.def_vmap(lambda size, _, array: (size * batch_size(array.sum(0)), False))


def one_at_a_time(function: Callable[[Any], Any], argument: Any) -> Any:
    """function(argument), for work that is large or that few members of a batch need.

    On a CPU they take turns: in one member's memory, and with branches. Elsewhere they run side by
    side, in chunks of bounded memory, and a chunk skips a branch of an outermost `cond` that none
    of its members takes. It has no derivative.
    """
    arrays, rest = eqx.partition(argument, eqx.is_array)
    return _call(lambda arrays: function(eqx.combine(arrays, rest)), arrays, in_chunks=True)


def by_lapack(function: Callable[..., Any], *arrays: Any) -> Any:
    """function(*arrays), for a factorisation or triangular solve of one matrix.

    On a CPU the members of a batch take turns. A batched LAPACK call waits for the thread pool from
    within it, and two of them side by side can wait for ever. Elsewhere one call takes the whole
    batch, since it needs little more memory than its operands.
    """

    @jax.custom_jvp
    def guarded(*arrays: Any) -> Any:
        return _call(function, *arrays, in_chunks=False)

    guarded.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return guarded(*arrays)


class _Batch(NamedTuple):
    """What one `vmap` maps over. All results have it as their first axis."""

    size: int
    axes: tuple[int | None, ...]
    mesh_axis: Any


def _call(function: Callable[..., Any], *arguments: Any, in_chunks: bool) -> Any:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = opened(traced)
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    program = core.Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)
    operands = *traced.consts, *jax.tree.leaves(arguments)
    results = _members.bind(*operands, program=program, batches=(), in_chunks=in_chunks)
    return jax.tree.structure(shapes).unflatten(results)


def _recorded(
    data: Any, arrays: Any, axes: Any, *, batches: tuple[_Batch, ...], **rest: Any
) -> Any:
    """`batches` lists the innermost `vmap` first."""
    is_mapped = any(axis is not None for axis in axes)
    if is_mapped:
        batches = *batches, _Batch(data.size, tuple(axes), data.explicit_mesh_axis)
    results = _members.bind(*arrays, batches=batches, **rest)
    return results, [0 if is_mapped else None] * len(results)


def _types(*_: Any, program: core.Jaxpr, batches: tuple[_Batch, ...], **__: Any) -> list[Any]:
    types = [atom.aval for atom in program.outvars]
    for batch in batches:
        types = [core.unmapped_aval(batch.size, 0, type_, batch.mesh_axis) for type_ in types]
    return types


def _run(*arrays: Any, **parameters: Any) -> list[Any]:
    if not parameters["batches"]:
        return evaluated(parameters["program"], *arrays)
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_members.bind, **parameters))(*arrays)


def _on_a_cpu(*arrays: Any, program: core.Jaxpr, batches: tuple[_Batch, ...], **_: Any) -> Any:
    return functools.reduce(_in_turn, batches, functools.partial(evaluated, program))(*arrays)


def _elsewhere(
    *arrays: Any, program: core.Jaxpr, batches: tuple[_Batch, ...], in_chunks: bool
) -> Any:
    if not (in_chunks and batches):
        function, room = functools.partial(evaluated, program), math.prod(b.size for b in batches)
    else:
        function = functools.partial(_with_shared_branches, program)
        # A power of two, which is likely to divide the batch, and the devices to divide it.
        room = 1 << (max(_CHUNK_BYTES // _largest_temporary(program), 1).bit_length() - 1)
    for batch in batches:
        function = _side_by_side(function, batch, room)
        room = max(room // max(batch.size, 1), 1)
    return function(*arrays)


def _in_turn(function: _Program, batch: _Batch) -> _Program:
    def member(arrays: Any, index: Any) -> list[Any]:
        # From a sharded batch a gather fetches one member, where a slice would fetch them all.
        own = (
            a if axis is None else jnp.take(a, index[None], axis, mode="clip").squeeze(axis)
            for a, axis in zip(arrays, batch.axes, strict=True)
        )
        return function(*own)

    return lambda *arrays: jax.lax.map(functools.partial(member, arrays), jnp.arange(batch.size))


def _side_by_side(function: _Program, batch: _Batch, room: int) -> _Program:
    """`vmap` of at most `room` members at once."""
    if batch.size <= room:
        return jax.vmap(function, batch.axes)
    if room == 1:
        return _in_turn(function, batch)
    count = -(-batch.size // room)
    size = -(-batch.size // count)

    def dealt(array: Any, axis: int) -> Any:
        """Member i goes to chunk i mod count, so each chunk is sharded as the batch is."""
        widths = [(0, size * count - batch.size if i == axis else 0) for i in range(array.ndim)]
        shape = *array.shape[:axis], size, count, *array.shape[axis + 1 :]
        return jnp.pad(array, widths, mode="edge").reshape(shape)

    def chunked(*arrays: Any) -> list[Any]:
        pairs = zip(arrays, batch.axes, strict=True)
        chunks = [a if axis is None else dealt(a, axis) for a, axis in pairs]
        across = tuple(None if axis is None else axis + 1 for axis in batch.axes)
        each = _in_turn(jax.vmap(function, batch.axes), _Batch(count, across, None))
        results = (result.swapaxes(0, 1) for result in each(*chunks))
        return [r.reshape(size * count, *r.shape[2:])[: batch.size] for r in results]

    return chunked


def _largest_temporary(program: core.Jaxpr) -> int:
    """In bytes, for one member."""
    sizes = [1]
    for equation in program.eqns:
        types: list[Any] = [atom.aval for atom in equation.outvars]
        sizes += [type_.size * type_.dtype.itemsize for type_ in types if hasattr(type_, "dtype")]
        sizes += map(_largest_temporary, core.jaxprs_in_params(equation.params))
    return max(sizes)


def _with_shared_branches(program: core.Jaxpr, *arrays: Any) -> list[Any]:
    """The outputs of `program`. Under `vmap`, a plain `cond` would run all of its branches."""
    values = dict(zip(program.invars, arrays, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in program.eqns:
        operands = map(read, equation.invars)
        # A choice by platform is a `cond` too, whose other branches may not even lower.
        if equation.primitive is primitives.cond_p and not equation.params.get(
            "branches_platforms"
        ):
            results = _switch(equation.params["branches"], *operands)
        else:
            results = as_function(equation, program.debug_info)(*operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in program.outvars]


def _switch(branches: Any, index: Any, *operands: Any) -> list[Any]:
    def if_taken(number: int, branch: Any) -> list[Any]:
        return jax.lax.cond(
            _largest.bind(index == number),
            lambda: core.jaxpr_as_fun(branch)(*operands),
            lambda: [ad.zeros_like_aval(type_) for type_ in branch.out_avals],
        )

    found = [if_taken(*numbered) for numbered in enumerate(branches)]
    return [jax.lax.select_n(index, *cases) for cases in zip(*found, strict=True)]


def _across(_: Any, arrays: Any, axes: Any) -> Any:
    return _largest.bind(arrays[0] if axes[0] is None else jnp.nanmax(arrays[0], axes[0])), None


_largest = core.Primitive("largest_in_batch")
_largest.def_impl(lambda values: values)
_largest.def_abstract_eval(lambda values: values)
batching.fancy_primitive_batchers[_largest] = _across
mlir.register_lowering(_largest, lambda _, values: [values])

_members = core.Primitive("for_each_member")
_members.multiple_results = True
_members.def_impl(_run)
_members.def_abstract_eval(_types)
batching.fancy_primitive_batchers[_members] = _recorded
mlir.register_lowering(_members, mlir.lower_fun(_elsewhere))
mlir.register_lowering(_members, mlir.lower_fun(_on_a_cpu), platform="cpu")
