"""A traced float32 program, run in float64."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_TIED_TO_THEIR_TYPES = "bitcast", "callback", "ffi", "random"


def can_promote(jaxpr: core.Jaxpr) -> bool:
    """Whether it holds only plain operations: no loop, branch, custom derivative or callback."""

    def is_plain(equation: Any) -> bool:
        name, parameters = equation.primitive.name, equation.params
        if name == "jit":
            return can_promote(_inner(equation)[0])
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
        else:
            results = primitive.bind(
                *operands, **{k: _wider(v) for k, v in equation.params.items()}
            )
            results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _inner(equation: Any) -> tuple[core.Jaxpr, list[Any]]:
    closed = equation.params["jaxpr"]
    return closed.jaxpr, closed.consts


def _wider(parameter: Any) -> Any:
    return _WIDER.get(parameter, parameter) if isinstance(parameter, np.dtype) else parameter
