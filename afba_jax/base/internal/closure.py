"""Users' callables as pytrees, so that the values they close over become ordinary leaves."""

import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.core import primitives

from afba_jax.base import tree
from afba_jax.base.arrays import is_concrete, is_inexact, precision_of
from afba_jax.base.internal.rerun import as_function, can_rerun, evaluated, opened, rerun
from afba_jax.base.internal.varying import varying_axes
from afba_jax.base.scope import scoped
from afba_jax.base.spaces import Space, space_of

# A solve takes a callable's gradient, and the derivative of a solve differentiates that again.
_DERIVATIVE_ORDER = 2
_ARITHMETIC = lax.add_p, lax.sub_p, lax.mul_p, lax.div_p, lax.max_p, lax.min_p
# JAX reuses the program of a jitted function such as `softplus`, whose rule is slow to trace.
_INNER_FINGERPRINTS = weakref.WeakKeyDictionary[Any, dict[int, Hashable]]()


class Closure(eqx.Module):
    """A callable that can be passed through `jax.jit`, whether it is a function or a module."""

    arrays: Any
    rest: Any = eqx.field(static=True)

    def __init__(self, fun: Callable[..., Any]):
        self.arrays, rest = eqx.partition(fun, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        self.rest = (tuple(leaves), structure)

    @scoped
    def __call__(self, *args: Any) -> Any:
        leaves, structure = self.rest
        return eqx.combine(self.arrays, structure.unflatten(leaves))(*args)

    def __hash__(self) -> int:
        # Unhashable if it holds arrays, as other modules are: JAX's caches would compare them.
        return hash((*jax.tree.leaves(self.arrays), self.rest))

    @property
    def output(self) -> Space:
        """The shapes and types that a bound callable returns."""
        return self.arrays.func.output

    def bind(self, *spaces: Space) -> "Closure":
        """Trace the callable on arguments in `spaces` and expose all the numbers it uses.

        They can then be differentiated, and a callable that is rebuilt around new numbers
        reuses the compiled solve. The result takes arguments of these shapes only.
        """
        # A fresh lambda defeats JAX's trace cache, which would miss a changed global.
        traced, output = jax.make_jaxpr(lambda *args: self(*args), return_shape=True)(*spaces)
        if varying_axes(traced.consts) and not can_rerun(opened(traced)):
            raise TypeError(
                "This callable closes over one device's data, and holds a loop, a branch or a "
                "`custom_vjp`. Pass `check_vma=False` to `shard_map`."
            )
        jaxpr, values = _hoist_literals(opened(traced), [jnp.asarray(c) for c in traced.consts])
        program = _Program(jaxpr, space_of(output), tree.real_dtype(spaces) == np.float32)
        return Closure(jax.tree_util.Partial(program, values))


def is_closure(node: Any) -> bool:
    return isinstance(node, Closure)


def has_callables(pytree: Any) -> bool:
    return bool(_closures(pytree))


def is_tied_to_precision(pytree: Any) -> bool:
    """Whether a bound callable in it would round in float32 even when given float64."""
    programs = (getattr(closure.arrays, "func", None) for closure in _closures(pytree))
    return not all(isinstance(p, _Program) and can_rerun(p.jaxpr) for p in programs)


def _closures(pytree: Any) -> list[Closure]:
    return list(filter(is_closure, jax.tree.leaves(pytree, is_leaf=is_closure)))


class _Program:
    """A jaxpr that equals any other which does the same operations."""

    def __init__(self, jaxpr: core.Jaxpr, output: Space, is_single: bool):
        self.jaxpr, self.output, self.is_single = jaxpr, output, is_single
        self.structure = jax.tree.structure(output)
        self.varies = any(variable.aval.mat.varying for variable in jaxpr.invars)  # pyright: ignore
        self.key = (_operations(jaxpr, _DERIVATIVE_ORDER), self.structure)
        self.hash = hash(self.key)

    def __call__(self, values: list[Any], *args: Any) -> Any:
        inputs = jax.tree.leaves((values, args))
        widens = self.is_single and precision_of(args).itemsize > 4
        if (widens or self.varies) and can_rerun(self.jaxpr):
            return self.structure.unflatten(rerun(self.jaxpr, inputs, widens))
        typed = zip(inputs, self.jaxpr.invars, strict=True)
        inputs = (jnp.asarray(x, v.aval.dtype) for x, v in typed)  # pyright: ignore
        return self.structure.unflatten(evaluated(self.jaxpr, *inputs))

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


def _hoist_literals(jaxpr: core.Jaxpr, constants: list[Any]) -> tuple[core.Jaxpr, list[Any]]:
    """Make leading inputs of the constants, and of scalars such as a Python float weight."""
    variables, values = list(jaxpr.constvars), list(constants)

    def hoist(atom: Any) -> Any:
        if not (isinstance(atom, core.Literal) and jnp.issubdtype(atom.aval.dtype, jnp.inexact)):  # pyright: ignore
            return atom
        variables.append(core.Var(atom.aval))
        values.append(np.asarray(atom.val, atom.aval.dtype))  # pyright: ignore
        return variables[-1]

    equations = [
        equation.replace(invars=[hoist(atom) for atom in equation.invars])
        if equation.primitive in _ARITHMETIC
        else equation
        for equation in jaxpr.eqns
    ]
    inputs, names = [*variables, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, names), values


def _fingerprint(node: Any, order: int) -> Hashable:
    """Equal for jaxprs that compute the same, and the same derivatives up to `order`."""
    if hasattr(node, "consts"):
        if not all(map(_is_small_array, node.consts)):
            return node  # compared by identity
        known = _INNER_FINGERPRINTS.setdefault(node, {})
        if order not in known:
            digests = (hashlib.sha256(np.asarray(c).tobytes()).digest() for c in node.consts)
            known[order] = (*digests, _operations(opened(node), order))
        return known[order]
    if isinstance(node, tuple | list):
        return tuple(_fingerprint(item, order) for item in node)
    if isinstance(node, core.Jaxpr):
        return _operations(node, order)
    return node if isinstance(node, Hashable) else object()


def _operations(node: core.Jaxpr, order: int) -> Hashable:
    numbering: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbering.setdefault(atom, len(numbering))

    def operation(equation: Any) -> Hashable:
        parameters = equation.params
        if equation.primitive in (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p):
            # The derivative rule is a new object at every trace, so compare what it computes.
            rule = _rule_fingerprint(equation, order - 1) if order else None
            parameters = {"primal": _fingerprint(parameters["call_jaxpr"], 0), "rule": rule}
        atoms = tuple(map(name, [*equation.invars, *equation.outvars]))
        return equation.primitive, atoms, _fingerprint(sorted(parameters.items()), order)

    inputs = tuple(map(name, [*node.constvars, *node.invars]))
    return inputs, tuple(map(operation, node.eqns)), tuple(map(name, node.outvars))


def _rule_fingerprint(equation: Any, order: int) -> Hashable:
    """The pullback of a custom derivative, with the numbers it closes over, which stay inside."""
    run = as_function(equation)

    def pullback(*args: Any) -> Any:
        count = equation.params["num_consts"]  # what the primal closes over has no derivative
        fixed, free = args[:count], args[count:]
        outputs, pull = jax.vjp(lambda *free: list(filter(is_inexact, run(*fixed, *free))), *free)
        return list(filter(is_inexact, pull(outputs)))

    try:
        traced = jax.make_jaxpr(pullback)(*(atom.aval for atom in equation.invars))
    except Exception as error:  # a rule may refuse, which is harmless until it is needed
        return type(error)
    return _fingerprint(traced, order)


def _is_small_array(constant: Any) -> bool:
    """Whether its bytes are at hand, and quick to compare. A PRNG key has none."""
    is_key = jnp.issubdtype(jnp.result_type(constant), jax.dtypes.prng_key)
    is_local = is_concrete(constant) and getattr(constant, "is_fully_addressable", True)
    return is_local and not is_key and np.size(constant) <= 2**22
