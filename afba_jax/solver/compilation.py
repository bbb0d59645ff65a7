"""When a solve is better off without XLA's optimiser.

On a CPU, optimising a solve takes three times as long as compiling it plainly. That pays on dense
arrays, which it vectorises. It does not pay on a tiny problem, nor on the gathers of a modest
sparse one, unless the solve is long. The choice depends on shapes and the step number alone, so
equal calls give equal results.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from afba_jax.base import tree
from afba_jax.operators import Sparse

_PLAIN = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_ARRAYS = jax.Array, np.ndarray, np.generic
_TINY = 2**10
_WORK_WORTH_OPTIMISING = 2**30  # entries times steps: a few seconds
_FEWEST_STEPS = 2**12


def plain_steps(data: Any) -> int:
    """How many steps of a solve on concrete `data` to run without optimisation."""
    nodes = jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, Sparse))
    sparse = sum(node.values.size + sum(node.shape) for node in nodes if isinstance(node, Sparse))
    dense = [node.size for node in nodes if isinstance(node, _ARRAYS)]
    steps = _WORK_WORTH_OPTIMISING // (sparse + sum(dense) + _TINY)
    suits = max(dense, default=0) <= max(sparse, _TINY) and steps >= _FEWEST_STEPS
    return steps if suits and jax.default_backend() == "cpu" else 0


@functools.cache
def compiled(function: Callable[..., Any], plain: bool) -> Callable[..., Any]:
    """`function` under `jit`, with its keyword arguments static."""
    options = plain_options() if plain else None
    filtered = eqx.filter_jit(function, compiler_options=options)  # pyright: ignore
    keywords = inspect.getfullargspec(function).kwonlyargs
    direct = jax.jit(function, static_argnames=keywords, compiler_options=options)

    def call(*arguments: Any, **static: Any) -> Any:
        # Filtering costs more than a small solve, and only a user's own modules need it.
        only_arrays = all(isinstance(leaf, _ARRAYS) for leaf in jax.tree.leaves(arguments))
        return (direct if only_arrays else filtered)(*arguments, **static)

    return call


@functools.cache
def plain_options() -> dict[str, Any]:
    """Those of `_PLAIN` that this XLA knows: its options come and go."""

    def is_known(name: str) -> bool:
        try:
            # A plain call would compile nothing under `disable_jit`.
            jax.jit(tree.negate).lower(np.float32(0)).compile({name: _PLAIN[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _PLAIN.items() if is_known(name)}
