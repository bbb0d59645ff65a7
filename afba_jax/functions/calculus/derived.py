"""Rules that make a function from another, and carry its prox and constants along."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_scalar, as_vector
from afba_jax.base.spaces import Space, widest
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions.base import Function, inner_product, nonnegative
from afba_jax.operators import Operator


def off_zero(weight: Scale, y: Vector) -> Scale:
    """`weight`, kept positive in the precision of y: a conjugate takes 0 as a limit."""
    least = float(jnp.finfo(tree.real_dtype(y)).tiny) ** 0.3
    return jax.tree.map(lambda weight: jnp.maximum(weight, least), weight)


def _inherited(flag: str) -> Any:
    return property(lambda self: getattr(self.function, flag))


class Derived(Function):
    """A function of the same variable as `function`, with the same coupling between entries."""

    function: Function

    is_separable = _inherited("is_separable")
    takes_entrywise_steps = _inherited("takes_entrywise_steps")
    has_prox = _inherited("has_prox")
    domain = _inherited("domain")

    def __check_init__(self) -> None:
        if not isinstance(self.function, Function):
            raise TypeError("`function` must come from `afba_jax.functions`.")

    @property
    def suggested_domain(self) -> Space | None:
        return widest(self.function.suggested_domain, super().suggested_domain)

    def pool(self, sizes: Vector) -> Scale:
        return self.function.pool(sizes)

    def bind(self, space: Space) -> Function:
        return super().bind(space).replace(function=self.function.bind(space))

    def _require_fit(self, space: Space) -> None:
        super()._require_fit(space)
        self.function._require_fit(space)  # its conjugate's methods check nothing themselves


class Similar(Derived):
    """A derived function with the structure and constants of `function`, unless overridden."""

    has_grad = _inherited("has_grad")
    has_conjugate_grad = _inherited("has_conjugate_grad")
    has_domain_support = _inherited("has_domain_support")
    may_fall_forever = _inherited("may_fall_forever")
    is_quadratic = _inherited("is_quadratic")

    def smoothness(self) -> Scalar | None:
        return self._curvature(self.function.smoothness())

    def strong_convexity(self) -> Scalar | None:
        return self._curvature(self.function.strong_convexity())

    def hessian_diagonal(self) -> Scale | None:
        return self._curvature(self.function.hessian_diagonal())

    def _curvature(self, inner: Any) -> Any:
        return inner

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return self.function.recession(direction)

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        return self.function.domain_support(direction)


class Pair(Similar):
    """function + term. A subclass may know its prox."""

    term: Any
    order: int = eqx.field(static=True, default=0)
    """1 if `+` made it of them in this order, −1 if in the other, and 0 if it is one term."""

    @property
    def suggested_domain(self) -> Space | None:
        return widest(self.function.suggested_domain, self.term.suggested_domain)

    def bind(self, space: Space) -> Function:
        return super().bind(space).replace(term=self.term.bind(space))

    def _value(self, x: Vector) -> Scalar:
        return self.function(x) + self.term(x)

    def _grad(self, x: Vector) -> Vector:
        return tree.add(self.function.grad(x), self.term.grad(x))

    def curvature_bound(self, direction: Vector) -> Vector:
        return tree.add(*(part.curvature_bound(direction) for part in (self.function, self.term)))

    def hessian_bandwidth(self, space: Space) -> int | None:
        widths: list[Any] = [part.hessian_bandwidth(space) for part in (self.function, self.term)]
        return None if None in widths else max(widths)


class Scaled(Similar):
    """factor · f(x), written `factor * f`."""

    is_norm_like, is_indicator = _inherited("is_norm_like"), _inherited("is_indicator")
    factor: Array

    def __init__(self, function: Function, factor: Any):
        self.function, self.factor = function, as_scalar(factor, "factor")

    def violations(self) -> dict[str, Any]:
        return nonnegative(factor=self.factor)

    def _value(self, x: Vector) -> Scalar:
        return _times(self.factor, self.function(x))

    def _grad(self, x: Vector) -> Vector:
        return tree.multiply(self.factor, self.function.grad(x))

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self.function.prox(x, tree.multiply(self.factor, step))

    def conjugate_value(self, y: Vector) -> Scalar:
        factor = off_zero(self.factor, y)
        return _times(factor, self.function.conjugate_value(tree.divide(y, factor)))

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        factor = off_zero(self.factor, y)
        inner = self.function.conjugate_prox(tree.divide(y, factor), tree.divide(step, factor))
        return tree.multiply(factor, inner)

    def conjugate_grad(self, y: Vector) -> Vector:
        return self.function.conjugate_grad(tree.divide(y, self.factor))

    def near(self, guess: Vector) -> Function:
        return self.replace(function=self.function.near(guess))

    def fixed_step(self) -> Scalar | None:
        return tree.divide(self.function.fixed_step(), self.factor)

    def _curvature(self, inner: Any) -> Any:
        return tree.multiply(self.factor, inner)

    def curvature_bound(self, direction: Vector) -> Vector:
        return self._curvature(self.function.curvature_bound(direction))

    def as_loss(self) -> tuple[Function, Operator] | None:
        parts = self.function.as_loss()
        return parts and (self.replace(function=parts[0]), parts[1])

    def restricted(self, indices: Array) -> "Scaled | None":
        inner = self.function.restricted(indices)
        return inner and self.replace(function=inner)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        direction, slope = self.function.recession(direction)
        return direction, self.factor * slope


def _times(factor: Scalar, value: Scalar) -> Scalar:
    """factor · value, where even a factor of 0 leaves an infinite value as it is."""
    infinite = jnp.isinf(value)
    return jnp.where(infinite, value, factor * jnp.where(infinite, 0, value))


class Shifted(Similar):
    """f(x − offset), written `f.shift(offset)`."""

    entrywise_fields = position_fields = ("offset",)
    is_indicator = _inherited("is_indicator")
    offset: Vector

    def __init__(self, function: Function, offset: Any):
        self.function, self.offset = function, as_vector(offset, "offset")

    def _value(self, x: Vector) -> Scalar:
        local = tree.subtract(x, self.offset)
        value = self.function(local)
        if not (self.has_domain_support and self.has_prox):
            return value
        # Subtracting the offset rounds, which can put a projected point just outside the domain.
        nearest = self.function.prox(local, jnp.finfo(value.dtype).tiny ** 0.5)
        rounding = 4 * jnp.finfo(value.dtype).eps * tree.largest(x)
        is_near = tree.largest(tree.subtract(nearest, local)) <= rounding
        return jnp.where(jnp.isinf(value) & is_near, self.function(nearest), value)

    def _grad(self, x: Vector) -> Vector:
        return self.function.grad(tree.subtract(x, self.offset))

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return tree.add(self.function.prox(tree.subtract(x, self.offset), step), self.offset)

    def conjugate_value(self, y: Vector) -> Scalar:
        return self.function.conjugate_value(y) + inner_product(self.offset, y)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        moved = tree.apply(lambda y, step, offset: y - step * offset, y, step, self.offset)
        return self.function.conjugate_prox(moved, step)

    def conjugate_grad(self, y: Vector) -> Vector:
        return tree.add(self.function.conjugate_grad(y), self.offset)

    def near(self, guess: Vector) -> Function:
        return self.replace(function=self.function.near(tree.subtract(guess, self.offset)))

    def fixed_step(self) -> Scalar | None:
        return self.function.fixed_step()

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        direction, value = self.function.domain_support(direction)
        return direction, value + inner_product(self.offset, direction)


class Conjugate(Derived):
    """f*(y) = sup_x ⟨x, y⟩ − f(x), written `f.conjugate()`."""

    has_grad = _inherited("has_conjugate_grad")
    has_conjugate_grad = _inherited("has_grad")
    may_fall_forever = _inherited("has_domain_support")

    def _value(self, x: Vector) -> Scalar:
        return self.function.conjugate_value(x)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self.function.conjugate_prox(x, step)

    def _grad(self, x: Vector) -> Vector:
        return self.function.conjugate_grad(x)

    def conjugate(self) -> Function:
        return self.function

    def conjugate_value(self, y: Vector) -> Scalar:
        return self.function(y)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return self.function.prox(y, step)

    def conjugate_grad(self, y: Vector) -> Vector:
        return self.function.grad(y)

    def smoothness(self) -> Scalar | None:
        return tree.reciprocal(self.function.strong_convexity())

    def strong_convexity(self) -> Scalar | None:
        return jax.tree.map(lambda beta: tree.safe_divide(1, beta), self.function.smoothness())

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return self.function.domain_support(direction)

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        return self.function.recession(direction)


class MoreauEnvelope(Derived):
    """min_z f(z) + ‖x − z‖² / (2 width): a smooth function just below f.

    Example:
        >>> fn.MoreauEnvelope(fn.L1(), 1.0).grad([0.5, 3.0]).tolist()
        [0.5, 1.0]
    """

    width: Array

    def __init__(self, function: Function, width: Any = 1.0):
        self.function, self.width = function, as_scalar(width, "width")

    def violations(self) -> dict[str, Any]:
        return {"`width` must be positive.": self.width <= 0}

    def _value(self, x: Vector) -> Scalar:
        nearest = self.function.prox(x, self.width)
        return self.function(nearest) + tree.squared_norm(tree.subtract(x, nearest)) / (
            2 * self.width
        )

    def _grad(self, x: Vector) -> Vector:
        return self.function.conjugate_prox(tree.divide(x, self.width), 1 / self.width)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        nearest = self.function.prox(x, tree.add(step, self.width))
        return tree.apply(
            lambda x, p, s: p + self.width / (s + self.width) * (x - p), x, nearest, step
        )

    def conjugate_value(self, y: Vector) -> Scalar:
        return self.function.conjugate_value(y) + self.width * tree.squared_norm(y) / 2

    def smoothness(self) -> Scalar:
        return 1 / self.width
