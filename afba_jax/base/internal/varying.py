"""Inside `jax.shard_map`, where an array's type says along which mesh axes its value varies.

A loop must then start from values of the types that it ends with, and those of JAX and Equinox that
a solve uses do not. A solve talks to no other device, so it runs with these types taken off.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Axes = frozenset[Any]


def varying_axes(pytree: Any) -> Axes:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    arrays = filter(_is_array, jax.tree.leaves(pytree))
    return frozenset().union(*(jax.typeof(array).mat.varying for array in arrays))


def on_each_device(function: Callable[[Any], Any], argument: Any) -> Any:
    """function(argument), as plain local work whose results vary wherever any input does."""
    if not (axes := varying_axes(argument)):
        return function(argument)

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if _is_array(leaf) else leaf

    def local(argument: Any) -> Any:
        return _retyped(function(_retyped(argument, frozenset())), axes)

    # Nothing without its type may be seen from outside, so reverse mode keeps no residuals.
    return eqx.filter_jit(eqx.filter_checkpoint(local))(jax.tree.map(cast, argument))


def _retyped(pytree: Any, axes: Axes) -> Any:
    """The same values, said to vary along `axes`. Unlike a cast, its transpose sums nothing."""
    return jax.tree.map(lambda a: _retype.bind(a, axes=axes) if _is_array(a) else a, pytree)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _type(aval: Any, *, axes: Axes) -> Any:
    if aval.sharding.mesh.empty:  # as for a constant, or a bare shape
        aval = aval.update(sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    return aval.update(manual_axis_type=aval.mat.update(varying=axes))


def _transposed(cotangent: Any, operand: Any, *, axes: Axes) -> list[Any]:
    return [_retype.bind(cotangent, axes=operand.aval.mat.varying)]


_retype = Primitive("retype")
_retype.def_impl(lambda x, *, axes: x)
_retype.def_abstract_eval(_type)
ad.deflinear2(_retype, _transposed)
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda _, x, *, axes: [x])
