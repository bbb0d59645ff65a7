"""A traced float32 program, run in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_TIED_TO_THEIR_TYPES = "bitcast", "callback", "ffi", "random"


def can_promote(jaxpr: core.Jaxpr) -> bool:
    """Whether it holds only plain operations: no loop, branch, `custom_vjp` or callback."""

    def is_plain(equation: Any) -> bool:
        name, parameters = equation.primitive.name, equation.params
        if name == "jit":
            return can_promote(_inner(equation)[0])
        if name == "custom_jvp_call":
            atoms = *equation.invars, *equation.outvars
            is_smooth = all(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in atoms)
            return is_smooth and not parameters["num_consts"] and can_promote(_inner(equation)[0])
        holds_program = any(True for _ in core.jaxprs_in_params(parameters))
        return not holds_program and not any(word in name for word in _TIED_TO_THEIR_TYPES)

    return all(map(is_plain, jaxpr.eqns))


def run_promoted(jaxpr: core.Jaxpr, inputs: list[Any]) -> list[Any]:
    """The outputs of `jaxpr`, whose constants come first in `inputs`."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        dtype = _wider(atom.aval.dtype)
        return jnp.asarray(atom.val if isinstance(atom, core.Literal) else values[atom], dtype)

    for equation in jaxpr.eqns:
        operands, primitive = [read(atom) for atom in equation.invars], equation.primitive
        if primitive.name == "jit":
            inner, constants = _inner(equation)
            results = run_promoted(inner, [*constants, *operands])
        elif primitive.name == "custom_jvp_call":
            results = _with_its_rule(equation)(*operands)
        else:
            results = primitive.bind(
                *operands, **{k: _wider(v) for k, v in equation.params.items()}
            )
            results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def as_function(equation: Any) -> Callable[..., list[Any]]:
    """One operation of a program, as a function of its operands."""
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    call, names = equation.replace(invars=inputs), _inner(equation)[0].debug_info
    alone = core.Jaxpr([], inputs, call.outvars, [call], call.effects, names)
    return core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))


def _with_its_rule(equation: Any) -> Callable[..., list[Any]]:
    """A function with a custom derivative, such as `softplus`, with both promoted."""
    inner, constants = _inner(equation)
    promoted = jax.custom_jvp(lambda *operands: run_promoted(inner, [*constants, *operands]))

    @promoted.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        types = [atom.aval for atom in equation.invars]
        rule = jax.make_jaxpr(functools.partial(jax.jvp, as_function(equation)))(types, types)
        if not can_promote(rule.jaxpr):
            raise TypeError("This derivative rule runs only in the precision of its trace.")
        results = run_promoted(rule.jaxpr, [*rule.consts, *primals, *tangents])
        return results[: len(equation.outvars)], results[len(equation.outvars) :]

    return promoted


def _inner(equation: Any) -> tuple[core.Jaxpr, list[Any]]:
    closed = equation.params["jaxpr" if equation.primitive.name == "jit" else "call_jaxpr"]
    return closed.jaxpr, closed.consts


def _wider(parameter: Any) -> Any:
    return _WIDER.get(parameter, parameter) if isinstance(parameter, np.dtype) else parameter
