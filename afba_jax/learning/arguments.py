"""Trainable parameters, as users pass them."""

import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from afba_jax.base.arrays import is_inexact, precision_of


def split_parameters(parameters: Any) -> tuple[Any, Any]:
    """The floating leaves as arrays, and the rest, for `eqx.combine`.

    A Python float counts, unless it is in a module, where Equinox takes it for a setting.
    """
    precision = precision_of(parameters)
    parameters = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, precision) if isinstance(leaf, float) else leaf,
        parameters,
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )
    floating, rest = eqx.partition(parameters, _trainable(parameters))
    if not jax.tree.leaves(floating):
        raise TypeError("`parameters` holds no floating-point number. Write 1.0 rather than 1.")
    # A weak type would turn strong at the first update, and compile everything again.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), floating), rest


def _trainable(parameters: Any) -> Any:
    """A flag for each leaf. Flax's running statistics are floating, but are not parameters."""
    nnx = sys.modules.get("flax.nnx")  # whoever passes such a network has imported it

    def is_statistic(node: Any) -> bool:
        return nnx is not None and isinstance(node, nnx.BatchStat)

    def flags(node: Any) -> Any:
        return jax.tree.map(lambda leaf: is_inexact(leaf) and not is_statistic(node), node)

    return jax.tree.map(flags, parameters, is_leaf=is_statistic)
