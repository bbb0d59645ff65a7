"""Control over what XLA computes twice, and what it keeps in memory.

On a CPU, XLA repeats any cheap formula inside each loop that reads its result. When the formula
reads the state of an iteration, that state must then be copied before it is overwritten.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.internal.rerun import as_function, opened
from afba_jax.base.tree import Flag, Scale, Vector

F = TypeVar("F", bound=Callable[..., Any])


def stored(x: Vector) -> Vector:
    """x itself, computed once and kept in memory."""
    return jax.tree.map(_stored.bind, x)


def unshared(x: Vector) -> Vector:
    """x itself. A formula on it is computed afresh, where XLA would keep an equal one in memory."""
    return jax.lax.optimization_barrier(x)


def enclosed(function: Callable[..., Any], *arguments: Any) -> Any:
    """function(*arguments), whose temporaries live only while it runs.

    XLA starts independent work early, and moves what it can out of loops. Both hold large arrays
    for far longer than they are needed. It moves nothing out of a branch.
    """
    traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    is_on = unshared(np.True_)

    def never() -> list[Array]:
        # XLA merges equal calls only if each branch reads something.
        return [jnp.full_like(type_, is_on) for type_ in jax.tree.leaves(shapes)]

    results = jax.lax.cond(is_on, jaxpr_as_fun(traced), never)
    return jax.tree.structure(shapes).unflatten(results)


def compiled_once(function: F) -> F:
    """A long `function` of arrays, traced once and walled off from its callers.

    XLA then finds the same kernels in every copy, and compiles each only once.
    """

    @jax.jit
    @functools.wraps(function)
    def walled(*arguments: Array) -> Vector:
        return unshared(stored(function(*stored(unshared(stored(arguments))))))

    return cast(F, walled)


def settled(index: Array) -> Array:
    """A rounded number, found once. Copies with other rounding could pair a weight with another."""
    return unshared(stored(index))


def with_settled_indices(function: Callable[..., Array], *arguments: Array) -> Array:
    """function(*arguments), with each floor and ceiling in its own body `settled`."""
    traced = jax.make_jaxpr(function)(*arguments)
    jaxpr = opened(traced)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))
    for equation in jaxpr.eqns:
        operands = [a.val if isinstance(a, Literal) else values[a] for a in equation.invars]
        results = as_function(equation, jaxpr.debug_info.with_unknown_names())(*operands)
        if equation.primitive in (jax.lax.floor_p, jax.lax.ceil_p):
            results = map(settled, results)
        values.update(zip(equation.outvars, results, strict=True))
    return values[jaxpr.outvars[0]]  # pyright: ignore


def chosen(flag: Flag, first: Vector, second: Vector) -> Vector:
    """`tree.where`, with the flag worked out once rather than for each array."""
    return tree.where(stored(flag), first, second)


def reflected(x: Vector, x_bar: Vector) -> Vector:
    """2x̄ − x, for an operator to read."""
    return stored(tree.apply(lambda x, x_bar: 2 * x_bar - x, x, x_bar))


def extrapolated(x: Vector, x_bar: Vector, theta: Scale) -> tuple[Vector, Vector]:
    """x + θ(x̄ − x), for an operator to read; and x̄ − x in a form that can overwrite x uncopied."""
    far = stored(tree.add_scaled(x, theta, tree.subtract(x_bar, x)))
    return far, tree.divide(tree.subtract(far, x), theta)


def overwritten(old: Vector, new: Vector) -> tuple[Vector, Vector]:
    """`new` up to rounding, in a form that takes the place of `old` uncopied; and new − old."""
    change = stored(tree.subtract(new, old))
    return stored(tree.add(old, change)), change


def _divided_by_one(x: Array) -> Array:
    if jnp.iscomplexobj(x):  # a complex division is too long for LLVM to see through
        return jax.lax.complex(_divided_by_one(x.real), _divided_by_one(x.imag))
    number = x.astype(jnp.float32) if x.dtype == bool else x
    # XLA never repeats a division. The barrier hides the 1 until only LLVM is left to remove it,
    # and ties it to x, or it would move out of the loop as a whole array.
    number, one = jax.lax.optimization_barrier((number, jnp.ones_like(number)))
    return (number / one).astype(x.dtype)


_stored = Primitive("stored")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored, lambda cotangent, _: [_stored.bind(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
_barriers_hold = jax.__version_info__ >= (0, 11, 1)  # before, a CPU fuses across them
_on_cpu = jax.lax.optimization_barrier if _barriers_hold else _divided_by_one
mlir.register_lowering(_stored, mlir.lower_fun(_on_cpu, False), platform="cpu")
