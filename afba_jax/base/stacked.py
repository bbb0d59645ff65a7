"""Terms of one kind, one for each agent, kept as one whose arrays have a first axis of agents."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from afba_jax.base.spaces import Space


def for_each(method: Callable[..., Any], stack: Any, *rows: Any) -> Any:
    """method(term, *row) for each term. Results are stacked likewise."""
    return eqx.filter_vmap(method)(stack, *rows)


def outline_of_one(stack: Any) -> Space:
    """One member with shapes for its arrays, which can tell its structure."""

    def each(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) if hasattr(leaf, "shape") else leaf

    return jax.tree.map(each, stack)
