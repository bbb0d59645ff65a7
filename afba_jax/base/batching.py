"""Work that treats the members of a `vmap` batch otherwise than side by side."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from afba_jax.base.tree import Vector


def in_every_member(flags: Vector) -> Vector:
    """Each flag, if it is true throughout the batch. What follows from it is then shared."""
    return jax.tree.map(_every.bind, flags)


def one_at_a_time(function: Callable[[Any], Any], argument: Any) -> Any:
    """function(argument), which `vmap` runs in turn: in one member's memory, and with branches."""
    arrays, rest = eqx.partition(argument, eqx.is_array)
    return sequential_vmap(lambda arrays: function(eqx.combine(arrays, rest)))(arrays)


def _across(_: Any, arrays: Any, axes: Any) -> Any:
    return _every.bind(arrays[0] if axes[0] is None else jnp.all(arrays[0], axes[0])), None


_every = Primitive("in_every_member")
_every.def_impl(lambda flags: flags)
_every.def_abstract_eval(lambda flags: flags)
batching.fancy_primitive_batchers[_every] = _across
mlir.register_lowering(_every, lambda _, flags: [flags])
