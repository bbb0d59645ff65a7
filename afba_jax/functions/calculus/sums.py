"""Sums, and the prox or gradient that they keep."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.spaces import Space
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions.base import Function, inner_product
from afba_jax.functions.calculus.chains import Chained, can_chain
from afba_jax.functions.calculus.derived import Pair, off_zero
from afba_jax.functions.catalogue.penalties import L1, SquaredL2
from afba_jax.functions.catalogue.quadratics import Linear
from afba_jax.functions.custom import has_denoiser
from afba_jax.operators import Operator


def add(first: Function, second: Function) -> Function:
    if isinstance(second, Operator):
        raise TypeError("An operator is added to a function. Use brackets: `function @ (A + B)`.")
    if not isinstance(second, Function):
        raise TypeError("Only a function can be added to a function. A constant changes nothing.")
    if has_denoiser((first, second)):  # a joint prox would call it at another step
        return Sum(first, second, 1)
    both = (first, second, 1), (second, first, -1)
    for function, term, order in both:
        if isinstance(term, Linear):
            return Tilted(function, term, order)
        if isinstance(term, SquaredL2) and function.has_prox and _is_uniform(term, function):
            return AddQuadratic(function, term.weight, term.center).replace(order=order)
    for function, term, order in both:
        if can_chain(function, term):
            return Chained(function, term, order)
    return Sum(first, second, 1)


def _is_uniform(quadratic: SquaredL2, function: Function) -> bool:
    return function.is_separable or getattr(quadratic.weight, "shape", None) == ()


def _plus(first: Any, second: Any) -> Any:
    return None if first is None or second is None else tree.combine(jnp.add, first, second)


class Tilted(Pair):
    """f(x) + ⟨q, x⟩, written `f + Linear(q)`."""

    may_fall_forever = True  # pyright: ignore

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self.function.prox(self.term.prox(x, step), step)

    def conjugate_value(self, y: Vector) -> Scalar:
        return self.function.conjugate().shift(self.term.q)(y)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return self.function.conjugate().shift(self.term.q).prox(y, step)

    def conjugate_grad(self, y: Vector) -> Vector:
        return self.function.conjugate_grad(tree.subtract(y, self.term.q))

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        direction, slope = self.function.recession(direction)
        return direction, slope + inner_product(self.term.q, direction)


class AddQuadratic(Pair):
    """f(x) + ½ Σ weight · |x − center|², also written `f + SquaredL2(weight, center)`.

    Example:
        >>> (fn.Box(0.0, 1.0) + fn.SquaredL2(center=0.5)).prox([0.0, 9.0]).tolist()
        [0.25, 1.0]
    """

    has_conjugate_grad = True  # pyright: ignore
    may_fall_forever = False  # pyright: ignore

    def __init__(self, function: Function, weight: Any = 1.0, center: Any = None):
        self.function, self.term = function, SquaredL2(weight, center)
        if not _is_uniform(self.term, function):
            raise ValueError(
                f"`weight` must be a scalar: {type(function).__name__} couples entries."
            )

    def _prox(self, x: Vector, step: Scale) -> Vector:
        shorter = tree.combine(lambda step, w: step / (1 + step * w), step, self.term.weight)
        return self.function.prox(self.term.prox(x, step), shorter)

    def conjugate_grad(self, y: Vector) -> Vector:
        return self.function.prox(self.term.conjugate_grad(y), tree.reciprocal(self.term.weight))

    def conjugate_value(self, y: Vector) -> Scalar:
        curved = self.replace(term=self.term.replace(weight=off_zero(self.term.weight, y)))
        x = curved.conjugate_grad(y)
        return tree.dot(x, y) - curved(x)

    def smoothness(self) -> Scalar | None:
        return _plus(self.function.smoothness(), self.term.smoothness())

    def strong_convexity(self) -> Scalar:
        return tree.total([self.function.strong_convexity(), self.term.strong_convexity()])

    def hessian_diagonal(self) -> Scale | None:
        return _plus(self.function.hessian_diagonal(), self.term.weight)

    def restricted(self, indices: Array) -> "AddQuadratic | None":
        inner = self.function.restricted(indices)
        return inner and self.replace(function=inner, term=self.term._at(indices))

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return Function.recession(self, direction)


class ElasticNet(AddQuadratic):
    """l1 · ‖x‖₁ + ½ l2 · ‖x‖².

    Example:
        >>> fn.ElasticNet(1.0, 1.0).prox(3.0).item()
        1.0
    """

    def __init__(self, l1: Any = 1.0, l2: Any = 1.0):
        super().__init__(L1(l1), l2)


class Sum(Pair):
    """Any other `first + second`. It has a gradient if both have, and no prox."""

    has_prox = has_conjugate_grad = is_separable = may_fall_forever = False  # pyright: ignore

    @property
    def has_grad(self) -> bool:
        return self.function.has_grad and self.term.has_grad

    @property
    def is_quadratic(self) -> bool:
        return self.function.is_quadratic and self.term.is_quadratic

    def smoothness(self) -> Scalar | None:
        return _plus(self.function.smoothness(), self.term.smoothness())

    def strong_convexity(self) -> Scalar | None:
        known = [f.strong_convexity() for f in (self.function, self.term)]
        return tree.total(known) if jax.tree.leaves(known) else None

    def hessian_diagonal(self) -> Scale | None:
        return _plus(self.function.hessian_diagonal(), self.term.hessian_diagonal())

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return Function.recession(self, direction)


def _over_parts(flag: str, quantifier: Any = all) -> Any:
    return property(lambda self: quantifier(getattr(part, flag) for part in self._parts))


class SeparableSum(Function):
    """Σ fᵢ(xᵢ), for a pytree of functions that matches the top of the pytree x.

    Example:
        >>> f = fn.SeparableSum({"w": fn.L1(), "bias": fn.Zero()})
        >>> f({"w": [1.0, -2.0], "bias": 5.0}).item()
        3.0
    """

    functions: Any

    has_prox, has_grad = _over_parts("has_prox"), _over_parts("has_grad")
    has_conjugate_grad = _over_parts("has_conjugate_grad")
    is_norm_like, is_indicator = _over_parts("is_norm_like"), _over_parts("is_indicator")
    is_quadratic, is_separable = _over_parts("is_quadratic"), _over_parts("is_separable")
    has_domain_support = _over_parts("has_domain_support", any)
    may_fall_forever = _over_parts("may_fall_forever", any)

    def __init__(self, functions: Any):
        self.functions = tuple(functions) if isinstance(functions, list) else functions
        if not self._parts or not all(map(_is_function, self._parts)):
            raise TypeError("`functions` must be a pytree of functions. Use `Zero()` for no term.")

    @property
    def _parts(self) -> list[Function]:
        return jax.tree.leaves(self.functions, is_leaf=_is_function)

    def _each(self, method: str, *vectors: Vector) -> list[Any]:
        structure = jax.tree.structure(self.functions, is_leaf=_is_function)

        def split(vector: Vector) -> list[Vector]:
            if jax.tree.structure(vector).num_nodes == 1 and len(vectors) > 1:
                return [vector] * structure.num_leaves  # one step for all
            try:
                return structure.flatten_up_to(vector)
            except ValueError as error:
                raise ValueError(f"The variable of SeparableSum must be a {structure}.") from error

        rows = zip(self._parts, *map(split, vectors), strict=True)
        return [getattr(part, method)(*arguments) for part, *arguments in rows]

    def _join(self, results: Any) -> Any:
        if any(result is None for result in results):
            return None
        return jax.tree.structure(self.functions, is_leaf=_is_function).unflatten(results)

    def _value(self, x: Vector) -> Scalar:
        return tree.total(self._each("__call__", x))

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self._join(self._each("prox", x, step))

    def _grad(self, x: Vector) -> Vector:
        return self._join(self._each("grad", x))

    def conjugate_value(self, y: Vector) -> Scalar:
        return tree.total(self._each("conjugate_value", y))

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return self._join(self._each("conjugate_prox", y, step))

    def conjugate_grad(self, y: Vector) -> Vector:
        return self._join(self._each("conjugate_grad", y))

    def _extreme(self, method: str, pick: Any) -> Scalar | None:
        constants = self._each(method)
        return None if any(c is None for c in constants) else functools.reduce(pick, constants)

    def smoothness(self) -> Scalar | None:
        return self._extreme("smoothness", jnp.maximum)

    def strong_convexity(self) -> Scalar | None:
        return self._extreme("strong_convexity", jnp.minimum)

    def hessian_diagonal(self) -> Scale | None:
        return self._join(self._each("hessian_diagonal"))

    def pool(self, sizes: Vector) -> Scale:
        return self._join(self._each("pool", sizes))

    def _certificate(self, method: str, direction: Vector) -> tuple[Vector, Scalar]:
        directions, values = zip(*self._each(method, direction), strict=True)
        return self._join(directions), tree.total(values)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return self._certificate("recession", direction)

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        return self._certificate("domain_support", direction)

    @property
    def suggested_domain(self) -> Space | None:
        return self._join([part.suggested_domain for part in self._parts])

    def bind(self, space: Space) -> Function:
        return self.replace(functions=self._join(self._each("bind", space)))

    def _require_fit(self, space: Space) -> None:
        self._each("_require_fit", space)


def value_inside(function: Function, x: Vector) -> Scalar | None:
    """function(x) for an x in its domain, or `None` for an indicator. That spares a projection."""
    if function.is_indicator:
        return None
    if isinstance(function, Tilted):
        return tree.total([value_inside(function.function, x), function.term(x)])
    if isinstance(function, SeparableSum):
        values = jax.tree.map(value_inside, function.functions, x, is_leaf=_is_function)
        return tree.total(values)
    return function(x)


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)
