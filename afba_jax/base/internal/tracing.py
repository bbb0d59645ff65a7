"""Which transformation a call is under, and derivatives along part of a pytree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace

from afba_jax.base.arrays import is_concrete, is_inexact


def is_eager(tree: Any) -> bool:
    """Whether `tree` is concrete outside any transformation: `jit` traces constants too."""
    return is_concrete(tree) and type(find_top_trace(())).__name__ == "EvalTrace"


def runs_now(tree: Any) -> bool:
    """Whether work on `tree` is done at once, as it also is for a constant under a bare `grad`."""
    return is_eager(tree) or (is_concrete(tree) and is_concrete(jnp.negative(np.int32(0))))


def directional(function: Callable[[Any], Any], point: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` along those leaves of `point` whose tangent is not `None`."""
    leaves, structure = jax.tree.flatten(point)
    tangents = enumerate(structure.flatten_up_to(tangent))
    moving = {i: d for i, d in tangents if is_inexact(d)}

    def of_moving(values: dict[int, Any]) -> Any:
        return function(structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
