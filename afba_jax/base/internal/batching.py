"""Work that treats the members of a `vmap` batch otherwise than side by side."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching, mlir

from afba_jax.base.internal.rerun import evaluated, opened
from afba_jax.base.tree import Vector


def largest_in_batch(vector: Vector) -> Vector:
    """Each entry's maximum over the batch, if there is one. What follows from it is then shared."""
    return jax.tree.map(_largest.bind, vector)


def one_at_a_time(function: Callable[[Any], Any], argument: Any) -> Any:
    """function(argument), which `vmap` runs in turn: in one member's memory, and with branches.

    It has no derivative.
    """
    arrays, rest = eqx.partition(argument, eqx.is_array)
    return _call(lambda arrays: function(eqx.combine(arrays, rest)), arrays)


def by_lapack(function: Callable[..., Any], *arrays: Any) -> Any:
    """function(*arrays), for a factorisation or triangular solve of one matrix.

    On a CPU the members of a batch take turns. A batched LAPACK call waits for the thread pool from
    within it, and two of them side by side can wait for ever.
    """

    @jax.custom_jvp
    def guarded(*arrays: Any) -> Any:
        def in_turn(*arrays: Any) -> Any:
            return _call(function, *arrays)

        return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=function)

    guarded.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return guarded(*arrays)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = opened(traced)
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    program = core.Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)
    results = _in_turn.bind(*traced.consts, *jax.tree.leaves(arguments), program=program)
    return jax.tree.structure(shapes).unflatten(results)


def _run(*arrays: Any, program: core.Jaxpr) -> Any:
    return evaluated(program, *arrays)


def _looped(_: Any, arrays: Any, axes: Any, *, program: core.Jaxpr) -> Any:
    sizes = [
        array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None
    ]

    def member(index: Any) -> Any:
        # From a sharded batch a gather fetches one member, where a slice would fetch them all.
        own = (
            a if axis is None else jnp.take(a, index[None], axis, mode="clip").squeeze(axis)
            for a, axis in zip(arrays, axes, strict=True)
        )
        return _in_turn.bind(*own, program=program)

    results = jax.lax.map(member, jnp.arange(sizes[0])) if sizes else member(None)
    return results, [0 if sizes else None] * len(results)


def _across(_: Any, arrays: Any, axes: Any) -> Any:
    return _largest.bind(arrays[0] if axes[0] is None else jnp.nanmax(arrays[0], axes[0])), None


_largest = core.Primitive("largest_in_batch")
_largest.def_impl(lambda values: values)
_largest.def_abstract_eval(lambda values: values)
batching.fancy_primitive_batchers[_largest] = _across
mlir.register_lowering(_largest, lambda _, values: [values])

_in_turn = core.Primitive("one_at_a_time")
_in_turn.multiple_results = True
_in_turn.def_impl(_run)
_in_turn.def_abstract_eval(lambda *_, program: [atom.aval for atom in program.outvars])
batching.fancy_primitive_batchers[_in_turn] = _looped
mlir.register_lowering(_in_turn, mlir.lower_fun(_run))
