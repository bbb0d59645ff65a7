"""Which transformation a call is under, and derivatives along part of a pytree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace

from afba_jax.base import tree
from afba_jax.base.arrays import is_concrete, is_inexact
from afba_jax.base.internal.fusion import stored


def is_eager(data: Any) -> bool:
    """Whether `data` is concrete outside any transformation: `jit` traces constants too."""
    return is_concrete(data) and type(find_top_trace(())).__name__ == "EvalTrace"


def runs_now(data: Any) -> bool:
    """Whether work on `data` is done at once, as it also is for a constant under a bare `grad`."""
    return is_eager(data) or (is_concrete(data) and is_concrete(jnp.negative(np.int32(0))))


def directional(function: Callable[[Any], Any], point: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` along those leaves of `point` whose tangent is not `None`."""
    values, moves, rebuilt = moving(point, tangent)
    return jax.jvp(lambda values: function(rebuilt(values)), (values,), (moves,))


def partials(
    function: Callable[[Any, Any], Any], point: Any, tangent: Any, z: Any
) -> tuple[Any, Callable[[Any], Any]]:
    """The `directional` change of function(point, z), and its derivative in z as a linear map.

    Both read one stored linearisation. Two copies could round to different sides of a kink.
    """
    values, moves, rebuilt = moving(point, tangent)
    _, linear = jax.linearize(lambda values, z: function(rebuilt(values), z), values, z)
    linear = jax.tree.map(lambda a: stored(a) if _is_per_entry(a, z) else a, linear)
    no_moves, no_dz = jax.tree.map(jnp.zeros_like, (values, z))
    # As derivatives of the linear map, neither multiplies by the other's zeros.
    change = jax.jvp(lambda moves: linear(moves, no_dz), (no_moves,), (moves,))[1]
    return change, jax.linearize(lambda dz: linear(no_moves, dz), no_dz)[1]


def _is_per_entry(residual: Any, z: Any) -> bool:
    """A mask or a slope, and not a matrix or its indices."""
    is_index = jnp.issubdtype(jnp.result_type(residual), jnp.integer)
    return not is_index and jnp.size(residual) <= tree.size(z)


def moving(point: Any, tangent: Any) -> tuple[dict[int, Any], dict[int, Any], Callable[..., Any]]:
    """The leaves that have a tangent, those tangents, and `point` as a function of the leaves."""
    leaves, structure = jax.tree.flatten(point)
    moves = {i: d for i, d in enumerate(structure.flatten_up_to(tangent)) if is_inexact(d)}

    def rebuilt(values: dict[int, Any]) -> Any:
        return structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)])

    return {i: leaves[i] for i in moves}, moves, rebuilt
