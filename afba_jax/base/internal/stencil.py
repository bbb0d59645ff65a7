"""How far apart the entries lie that a map on vectors combines, read from its program."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.extend.core import primitives

from afba_jax.base.internal.rerun import opened
from afba_jax.base.spaces import Space

Offsets = tuple[int, int]
"""Entry i of a value depends on entries i + first to i + last of the input."""

_ENTRYWISE = {
    "add",
    "add_any",
    "sub",
    "mul",
    "div",
    "neg",
    "select_n",
    "convert_element_type",
    "stored",
}


class _Unknown(Exception):
    """The program holds an operation other than shifts and entrywise arithmetic."""


def stencil_width(function: Callable[[Any], Any], space: Space) -> int | None:
    """The greatest distance between two inputs of one output, or `None` if that is not plain."""
    try:
        outputs = _offsets(opened(jax.make_jaxpr(lambda x: function(x))(space)), [(0, 0)])
    except _Unknown:
        return None
    return max((last - first for first, last in filter(None, outputs)), default=0)


def _offsets(jaxpr: core.Jaxpr, inputs: list[Offsets | None]) -> list[Offsets | None]:
    known: dict[Any, Offsets | None] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[Offsets | None]:
        return [None if isinstance(atom, core.Literal) else known.get(atom) for atom in atoms]

    for equation in jaxpr.eqns:
        if not any(operands := read(equation.invars)):
            continue
        if equation.primitive is primitives.jit_p:
            results = _offsets(opened(equation.params["jaxpr"]), operands)
        else:
            moved = [
                (o[0] + s, o[1] + s) for o, s in zip(operands, _shifts(equation), strict=True) if o
            ]
            results = [(min(first for first, _ in moved), max(last for _, last in moved))]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _shifts(equation: Any) -> list[int]:
    """For each operand, the entry of it that entry 0 of the result reads."""
    name, parameters = equation.primitive.name, equation.params
    shapes = [atom.aval.shape for atom in equation.invars]
    if name in _ENTRYWISE and len(set(shapes) - {()}) == 1:
        return [0] * len(shapes)
    if name == "slice" and parameters["strides"] in (None, (1,)):
        return [parameters["start_indices"][0]]
    if name == "pad" and not parameters["padding_config"][0][2]:
        return [-parameters["padding_config"][0][0], 0]
    if name == "concatenate":
        return [-sum(shape[0] for shape in shapes[:index]) for index in range(len(shapes))]
    raise _Unknown
