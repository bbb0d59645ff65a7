"""A traced program, run in other types: float64 for float32, or without those of `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend import core
from jax.extend.core import primitives

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_TIED_TO_THEIR_TYPES = "bitcast", "callback", "ffi", "random"


def opened(program: Any) -> core.Jaxpr:
    """The operations of a traced `program`. JAX 0.10 wraps them, and later ones do not."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def evaluated(jaxpr: core.Jaxpr, *inputs: Any) -> list[Any]:
    """The outputs of a `jaxpr` that has no constants."""
    return eval_jaxpr(jaxpr, [], *inputs)


def is_plain(function: Callable[[Any], Any], space: Any) -> bool:
    """Whether `function` is sure to allow `vmap`, forward derivatives and float64."""
    return can_rerun(opened(jax.make_jaxpr(function)(space)))


def can_rerun(jaxpr: core.Jaxpr) -> bool:
    """Whether it holds only plain operations: no loop, branch, `custom_vjp` or callback."""

    def is_free(equation: Any) -> bool:
        primitive, parameters = equation.primitive, equation.params
        if primitive is primitives.jit_p:
            return can_rerun(_inner(equation)[0])
        if primitive is primitives.custom_jvp_call_p:
            atoms = *equation.invars, *equation.outvars
            is_smooth = all(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in atoms)
            return is_smooth and not parameters["num_consts"] and can_rerun(_inner(equation)[0])
        holds_program = any(True for _ in core.jaxprs_in_params(parameters))
        return not holds_program and not any(
            word in primitive.name for word in _TIED_TO_THEIR_TYPES
        )

    return all(map(is_free, jaxpr.eqns))


def rerun(jaxpr: core.Jaxpr, inputs: list[Any], widens: bool) -> list[Any]:
    """The outputs of `jaxpr`, whose constants come first in `inputs`."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def wider(dtype: Any) -> Any:
        return _WIDER.get(dtype, dtype) if widens and isinstance(dtype, np.dtype) else dtype

    def read(atom: Any) -> Any:
        dtype = wider(atom.aval.dtype)
        return jnp.asarray(atom.val if isinstance(atom, core.Literal) else values[atom], dtype)

    for equation in jaxpr.eqns:
        operands, primitive = [read(atom) for atom in equation.invars], equation.primitive
        if primitive.name == "pvary":
            results = operands
        elif primitive is primitives.jit_p:
            inner, constants = _inner(equation)
            results = rerun(inner, [*constants, *operands], widens)
        elif primitive is primitives.custom_jvp_call_p:
            results = _with_its_rule(equation, widens)(*operands)
        else:
            results = primitive.bind(*operands, **{k: wider(v) for k, v in equation.params.items()})
            results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def as_function(equation: Any, names: Any = None) -> Callable[..., list[Any]]:
    """One operation of a program, as a function of its operands. A call has `names` of its own."""
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    call, names = equation.replace(invars=inputs), names or _inner(equation)[0].debug_info
    alone = core.Jaxpr([], inputs, call.outvars, [call], call.effects, names)
    return functools.partial(evaluated, alone)


def _with_its_rule(equation: Any, widens: bool) -> Callable[..., list[Any]]:
    """A function with a custom derivative, such as `softplus`, with both rerun."""
    inner, constants = _inner(equation)
    again = jax.custom_jvp(lambda *operands: rerun(inner, [*constants, *operands], widens))

    @again.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        types = [atom.aval for atom in equation.invars]
        rule = jax.make_jaxpr(functools.partial(jax.jvp, as_function(equation)))(types, types)
        if not can_rerun(opened(rule)):
            raise TypeError("This derivative rule runs only in the precision of its trace.")
        results = rerun(opened(rule), [*rule.consts, *primals, *tangents], widens)
        return results[: len(equation.outvars)], results[len(equation.outvars) :]

    return again


def _inner(equation: Any) -> tuple[core.Jaxpr, list[Any]]:
    closed = equation.params["jaxpr" if equation.primitive is primitives.jit_p else "call_jaxpr"]
    return opened(closed), closed.consts
