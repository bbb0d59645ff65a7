"""Whether a stored run goes on as it is, or a new one starts from its x and y."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.arrays import is_inexact
from afba_jax.base.tree import Count
from afba_jax.methods.base import Iterate
from afba_jax.solver.reporting import history as histories
from afba_jax.solver.running.run import Run


def continued(fresh: Run, stored: Run, parameters: object, *, has_same_name: bool) -> Run:
    """`stored` if the same method with the same `parameters` left it, and else `fresh`."""
    fresh = fresh._replace(earlier=stored.earlier + stored.clock)
    if not has_same_name or _layout(stored.state) != _layout(fresh.state):
        return fresh
    stored = stored._replace(history=stored.history or fresh.history)
    if not _numbers(parameters):
        return stored
    history = None if stored.history is None else histories.empty(stored.residuals.dtype)
    fresh = fresh._replace(history=history)
    is_same = (stored.checksum == fresh.checksum) | (stored.checksum == 0)
    return tree.where(is_same, stored._replace(checksum=fresh.checksum), fresh)


def checksum(parameters: object) -> Count:
    """An odd number from their bits. In integers it is the same whatever the compiler does."""
    total = jnp.zeros((), jnp.int32)
    for leaf in tree.stop_gradient(_numbers(parameters)):
        parts = jnp.stack([leaf.real, leaf.imag]).astype(jnp.float32).ravel()
        bits, places = parts.view(jnp.int32), jnp.arange(parts.size, dtype=jnp.int32)
        total = 1_000_003 * total + jnp.sum(bits * (2 * places + 1), dtype=jnp.int32)
    return total | 1


def _numbers(parameters: object) -> list[Any]:
    return list(filter(is_inexact, jax.tree.leaves(parameters)))


def _layout(state: Iterate) -> object:
    leaves, structure = jax.tree.flatten(state)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves if eqx.is_array(leaf)]
