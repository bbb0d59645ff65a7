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


def retyped(pytree: Any, axes: Axes = frozenset()) -> Any:
    """The same values, said to vary along `axes`. Unlike a cast, its transpose sums nothing."""

    def retype(leaf: Any) -> Any:
        is_other = _is_array(leaf) and varying_axes(leaf) != axes
        return _retype.bind(leaf, axes=axes) if is_other else leaf

    return jax.tree.map(retype, pytree)


def on_each_device(
    function: Callable[[Any], Any], argument: Any, is_unit: Callable[[Any], bool]
) -> Any:
    """function(argument), as plain local work. The leaves of a unit already cast each other."""
    if not (axes := varying_axes(argument)):
        return function(argument)

    def cast(unit: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(unit)))
        return jax.tree.map(
            lambda a: jax.lax.pcast(a, missing, to="varying") if _is_array(a) else a, unit
        )

    # Nothing without its type may be seen from outside, so reverse mode keeps no residuals.
    local = eqx.filter_jit(eqx.filter_checkpoint(lambda a: retyped(function(retyped(a)), axes)))
    return local(jax.tree.map(cast, argument, is_leaf=is_unit))


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _type(aval: Any, *, axes: Axes) -> Any:
    return aval.update(manual_axis_type=aval.mat.update(varying=axes))


def _transposed(cotangent: Any, operand: Any, *, axes: Axes) -> list[Any]:
    return [_retype.bind(cotangent, axes=operand.aval.mat.varying)]


_retype = Primitive("retype")
_retype.def_impl(lambda x, *, axes: x)
_retype.def_abstract_eval(_type)
ad.deflinear2(_retype, _transposed)
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda _, x, *, axes: [x])
