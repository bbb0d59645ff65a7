"""Data on a mesh with explicit axes, which `jax.make_mesh` gives by default.

There every array's type holds its sharding, and a product over a sharded axis must name that of
its result. A solve leaves those choices to the compiler instead, as on automatic axes.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from afba_jax.base.internal import enclosed, is_eager, unshared


def with_automatic_axes(
    function: Callable[..., Any], *arguments: Any, specs: dict[Any, PartitionSpec]
) -> Any:
    """function(*arguments). A result is sharded as `specs` or an argument has it for its shape."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    types = map(jax.typeof, arrays)
    specs = {t.shape: t.sharding.spec for t in types if any(t.sharding.spec)} | specs
    dynamic, static = eqx.partition(arguments, lambda leaf: isinstance(leaf, jax.Array))

    with entered(mesh, arrays):
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        with jax.sharding.use_abstract_mesh(automatic):
            # On automatic axes this changes the type alone, and moves no data.
            dynamic = jax.sharding.reshard(dynamic, PartitionSpec())
            result = function(*eqx.combine(dynamic, static))
        return jax.tree.map(
            lambda leaf: jax.sharding.reshard(leaf, specs.get(leaf.shape, PartitionSpec())), result
        )


def sharded_like(models: Any, arrays: Any) -> Any:
    """`arrays`, which would be whole on each device if nothing tied them to the data."""

    def each(model: Any, array: Any) -> Any:
        if not _is_on_mesh(model):
            return array
        return jnp.where(unshared(jnp.asarray(True)), array, model)  # operands are sharded alike

    return jax.tree.map(each, models, arrays)


def enclosed_between(link: Any, function: Callable[[], Any], data: Any) -> tuple[Any, Any]:
    """`enclosed(function)`, and a copy of `link` for later work to read.

    With `data` on a mesh, `link` passes through the branch, which so runs after the work that makes
    it and before the work that reads it. CPU devices could otherwise start their next exchange
    during its own, and deadlock. On one device, the order that XLA chooses takes less memory.
    """
    if any(map(_is_on_mesh, jax.tree.leaves(data))):
        return enclosed(lambda: (function(), link))
    return enclosed(function), link


def _is_on_mesh(array: Any) -> bool:
    mesh = jax.typeof(array).sharding.mesh
    return mesh.size > 1 and not mesh.manual_axes


def entered(mesh: Any, arrays: list[Any]) -> contextlib.AbstractContextManager[Any]:
    if not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    if not is_eager(arrays):
        return jax.sharding.use_abstract_mesh(mesh)
    named = next(a.sharding for a in arrays if isinstance(a.sharding, NamedSharding))
    return jax.set_mesh(named.mesh)  # pyright: ignore
