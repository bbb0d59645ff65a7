"""Work in float64 inside a program that is otherwise in float32.

`jax.enable_x64` covers only the tracing of a function. `vmap` and lowering trace its operations
again later, so they are wrapped in a primitive whose rules turn the option on too.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend import core
from jax.interpreters import batching, mlir

from afba_jax.base.internal.tracing import runs_now


def has_float64() -> bool:
    return jax.default_backend() in ("cpu", "gpu")


def with_float64(function: Callable[[Any], Any], argument: Any) -> Any:
    """function(argument), with 64-bit types on inside only. It has no derivative."""
    if jax.config.jax_enable_x64:  # pyright: ignore
        return function(argument)
    if runs_now(argument):
        with jax.enable_x64(True):
            return function(argument)
    arrays, rest = eqx.partition(argument, eqx.is_array)
    return _call(lambda arrays: function(eqx.combine(arrays, rest)), arrays)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.enable_x64(True):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _widened.bind(*jax.tree.leaves(arguments), program=traced)
    return jax.tree.structure(shapes).unflatten(results)


def _run(*arrays: Any, program: Any) -> Any:
    with jax.enable_x64(True):
        return core.jaxpr_as_fun(program)(*arrays)


def _batched(_: Any, arrays: Any, axes: Any, *, program: Any) -> Any:
    if all(axis is None for axis in axes):
        return _widened.bind(*arrays, program=program), [None] * len(program.out_avals)
    results = _call(jax.vmap(core.jaxpr_as_fun(program), tuple(axes)), *arrays)
    return results, [0] * len(results)


def _lowered(context: Any, *operands: Any, program: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(core.jaxpr_as_fun(program))(context, *operands)


_widened = core.Primitive("with_float64")
_widened.multiple_results = True
_widened.def_impl(_run)
_widened.def_effectful_abstract_eval(lambda *_, program: (program.out_avals, program.effects))
batching.fancy_primitive_batchers[_widened] = _batched
mlir.register_lowering(_widened, _lowered)
