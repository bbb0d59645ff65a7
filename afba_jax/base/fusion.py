"""Control over what XLA computes twice.

On a CPU, XLA repeats any cheap formula inside each loop that reads its result. When the formula
reads the state of an iteration, that state must then be copied before it is overwritten.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from afba_jax.base.tree import Vector


def stored(x: Vector) -> Vector:
    """x itself, computed once and kept in memory."""
    return jax.tree.map(_stored.bind, x)


def _divided_by_one(x: Array) -> Array:
    if jnp.iscomplexobj(x):  # a complex division is too long for LLVM to see through
        return jax.lax.complex(_divided_by_one(x.real), _divided_by_one(x.imag))
    # XLA never repeats a division. The barrier hides the 1 until only LLVM is left to remove it.
    number = x.astype(jnp.float32) if x.dtype == bool else x
    return (number / jax.lax.optimization_barrier(jnp.ones_like(number))).astype(x.dtype)


_stored = Primitive("stored")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored, lambda cotangent, _: [_stored.bind(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, mlir.lower_fun(_divided_by_one, False), platform="cpu")
