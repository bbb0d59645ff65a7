"""Functions given by the user's callables."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.arrays import as_scalar
from afba_jax.base.internal import Closure
from afba_jax.base.spaces import Space, describe, require_same_shapes
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions.base import Function, nonnegative


class _Given(Function):
    fun: Closure

    def _value(self, x: Vector) -> Scalar:
        return _real_scalar(self.fun(x), "fun")

    def bind(self, space: Space) -> Function:
        bound = self.replace(fun=self.fun.bind(space))
        _require_real_scalar(bound.fun.output, "fun")
        return bound


class Smooth(_Given):
    """Any convex differentiable JAX callable. Values that it closes over are differentiable too.

    Without `lipschitz`, the constant of its gradient, steps adapt at the cost of a second
    gradient each. Its gradient is JAX's, which is wrong where kinks inside the formula cancel:
    write `jax.nn.softplus(z)`, not `maximum(z, 0) + log1p(exp(-abs(z)))`.

    Example:
        >>> fn.Smooth(lambda x: jnp.sum(x**4)).grad([1.0, 2.0]).tolist()
        [4.0, 32.0]
    """

    lipschitz: Scalar | None

    def __init__(self, fun: Callable[[Vector], Any], lipschitz: Any = None):
        self.fun = _closure(fun, "fun")
        self.lipschitz = None if lipschitz is None else as_scalar(lipschitz, "lipschitz")

    def violations(self) -> dict[str, Any]:
        return nonnegative(lipschitz=self.lipschitz)

    def _grad(self, x: Vector) -> Vector:
        return jax.tree.map(jnp.conj, jax.grad(self._value)(x))

    def smoothness(self) -> Scalar | None:
        return self.lipschitz


class Proximable(_Given):
    """The function with value fun(x) and prox prox(x, step), for a scalar step.

    Its conjugate has a prox. It has a value too if you give `conjugate`, the callable y ↦ f*(y):
    finitely many proxes cannot tell a large value from +∞.

    Example:
        >>> absolute = fn.Proximable(jnp.abs, lambda x, step: x - jnp.clip(x, -step, step))
        >>> absolute.conjugate().prox(3.0).item()
        1.0
    """

    proximal: Closure
    dual: Closure | None

    def __init__(
        self,
        fun: Callable[[Vector], Any],
        prox: Callable[[Vector, Scalar], Vector],
        conjugate: Callable[[Vector], Any] | None = None,
    ):
        self.fun, self.proximal = _closure(fun, "fun"), _closure(prox, "prox")
        self.dual = None if conjugate is None else _closure(conjugate, "conjugate")

    def conjugate_value(self, y: Vector) -> Scalar:
        if self.dual is None:
            raise NotImplementedError(
                "The conjugate of Proximable has a prox, no value. Pass one as `conjugate`."
            )
        return _real_scalar(self.dual(y), "conjugate")

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return _like(self.proximal(x, step), x, "prox")

    def bind(self, space: Space) -> Function:
        step = jax.ShapeDtypeStruct((), tree.real_dtype(space))
        dual = None if self.dual is None else self.dual.bind(space)
        return super().bind(space).replace(proximal=self.proximal.bind(space, step), dual=dual)


class Denoiser(Function):
    """prox(x, step) = apply(x, step): a term with no value, for plug-and-play and deep equilibria.

    As f it makes the solution a fixed point x = apply(x − step · (∇h(x) + L*y), step), and as g one
    with Lx = apply(Lx + step · y, step). A solve calls it at that step only, and converges if it is
    firmly nonexpansive and has such a point.

    Args:
        apply: A JAX callable or Equinox module. Its arrays, and those that it closes over, are
            differentiable. It may ignore its second argument.
        step: The weight of the other terms against the denoiser.

    Example:
        >>> halve = fn.Denoiser(lambda x, step: x / 2, step=3.0)
        >>> afba.minimize(fn.SquaredL2(center=[4.0]) + halve).x.round(4).tolist()
        [3.0]
    """

    apply: Closure
    step: Scalar

    def __init__(self, apply: Callable[[Vector, Scalar], Vector], step: Any = 1.0):
        self.apply, self.step = _closure(apply, "apply"), as_scalar(step, "step")
        try:
            with contextlib.suppress(ValueError):  # it has no signature
                inspect.signature(apply).bind("x", "step")
        except TypeError:
            raise TypeError(
                "`apply` must take x and the step. Pass `lambda x, step: network(x)` to ignore it."
            ) from None

    def violations(self) -> dict[str, Any]:
        return {"`step` must be positive and finite.": (self.step <= 0) | (self.step == jnp.inf)}

    def fixed_step(self) -> Scalar:
        return self.step

    def _value(self, x: Vector) -> Scalar:
        return jnp.full((), jnp.nan, tree.real_dtype(x))

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return _like(self.apply(x, step), x, "apply")

    def bind(self, space: Space) -> Function:
        apply = self.apply.bind(space, jax.ShapeDtypeStruct((), tree.real_dtype(space)))
        return self.replace(apply=apply)


def has_denoiser(term: Any) -> bool:
    """Whether a problem or function holds a `Denoiser`, and so has no value and no symmetry."""

    def is_denoiser(node: Any) -> bool:
        return isinstance(node, Denoiser)

    return any(map(is_denoiser, jax.tree.leaves(term, is_leaf=is_denoiser)))


def _like(result: Any, x: Vector, name: str) -> Vector:
    result = jax.tree.map(jnp.asarray, result)
    require_same_shapes(result, x, f"The result of `{name}`")
    return jax.tree.map(lambda p, x: p.astype(jnp.result_type(p, x)), result, x)


def _real_scalar(result: Any, name: str) -> Scalar:
    value = jnp.asarray(result)
    _require_real_scalar(value, name)
    return value * 1.0


def _require_real_scalar(value: Space, name: str) -> None:
    if getattr(value, "shape", None) != () or value.dtype.kind == "c":
        raise ValueError(
            f"`{name}` must return a real scalar, but gave shape {describe(value)}. Sum it."
        )


def _closure(fun: Any, name: str) -> Closure:
    if not callable(fun):
        raise TypeError(f"`{name}` must be callable, but got {type(fun).__name__}.")
    return Closure(fun)
