"""A linear map whose transpose is given, since JAX would turn its gathers into scatters.

`jax.custom_derivatives.linear_call` does this too, but has no `vmap` and no derivative in the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from afba_jax.base.internal.tracing import directional
from afba_jax.base.scope import scoped


class Side(NamedTuple):
    """apply(data, x), which has this shape and the type of x."""

    apply: Callable[[Any, Array], Array]
    shape: tuple[int, ...]


def paired(forward: Side, transpose: Side, data: Any, x: Array) -> Array:
    """forward.apply(data, x), which is linear in x."""
    leaves, structure = jax.tree.flatten(data)
    return _paired.bind(x, *leaves, sides=(forward, transpose), structure=structure, batches=())


@scoped
def _applied(x: Array, *leaves: Array, sides: Any, structure: Any, batches: Any) -> Array:
    def apply(x: Array, *leaves: Array) -> Array:
        return sides[0].apply(structure.unflatten(leaves), x)

    for axes in batches:
        apply = jax.vmap(apply, (0, *axes))
    return apply(x, *leaves)


def _type(x: Any, *leaves: Any, sides: Any, structure: Any, batches: Any) -> Any:
    shape = x.shape[: len(batches)] + sides[0].shape
    sharding = x.sharding.update(spec=jax.sharding.PartitionSpec())
    return x.update(shape=shape, weak_type=False, sharding=sharding)


def _derivative(primals: Any, tangents: Any, **options: Any) -> tuple[Array, Array]:
    (x, *leaves), (dx, *changes) = primals, tangents
    terms = [] if isinstance(dx, ad.Zero) else [_paired.bind(dx, *leaves, **options)]
    if not all(isinstance(change, ad.Zero) for change in changes):
        terms.append(directional(lambda data: _applied(x, *data, **options), leaves, changes)[1])
    return _paired.bind(*primals, **options), sum(terms[1:], terms[0])


def _transposed(cotangent: Any, _: Any, *leaves: Array, sides: Any, **options: Any) -> list[Any]:
    y = ad.instantiate_zeros(cotangent)
    return [_paired.bind(y, *leaves, sides=sides[::-1], **options), *(None for _ in leaves)]


def _batched(_: Any, arguments: Any, axes: Any, *, batches: Any, **options: Any) -> Any:
    if all(axis is None for axis in axes):
        return _paired.bind(*arguments, batches=batches, **options), None
    pairs = zip(arguments, axes, strict=True)
    x, *leaves = moved = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    if axes[0] is None:
        size = next(len(a) for a, axis in zip(moved, axes, strict=True) if axis is not None)
        x = jnp.broadcast_to(x, (size, *x.shape))
    mapped = tuple(None if axis is None else 0 for axis in axes[1:])
    return _paired.bind(x, *leaves, batches=(*batches, mapped), **options), 0


_paired = Primitive("paired")
_paired.def_impl(jax.jit(_applied, static_argnames=("sides", "structure", "batches")))
_paired.def_abstract_eval(_type)
ad.primitive_jvps[_paired] = _derivative
ad.primitive_transposes[_paired] = _transposed
batching.fancy_primitive_batchers[_paired] = _batched
mlir.register_lowering(_paired, mlir.lower_fun(_applied, multiple_results=False))
