"""A sum over agents, each with a function of its own row."""

from typing import Any

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.spaces import Space
from afba_jax.base.stacked import for_each, outline_of_one
from afba_jax.base.tree import Flag, Scalar, Scale, Vector
from afba_jax.functions.base import Function
from afba_jax.operators import Identity


def _shared(flag: str) -> Any:
    return property(lambda self: getattr(outline_of_one(self.stack), flag))


class OwnFunctions(Function):
    """Σ fᵢ(xᵢ), for a stack of functions. `Consensus` binds and prepares them."""

    stack: Function
    whole: Identity
    """On x."""

    has_prox, has_grad = _shared("has_prox"), _shared("has_grad")
    has_conjugate_grad, is_quadratic = _shared("has_conjugate_grad"), _shared("is_quadratic")
    is_separable, is_norm_like = _shared("is_separable"), _shared("is_norm_like")
    has_domain_support = _shared("has_domain_support")
    may_fall_forever = _shared("may_fall_forever")

    @property
    def domain(self) -> Space:
        return self.whole.domain

    def _each(self, method: str, *rows: Vector) -> Any:
        agents = jnp.arange(jax.tree.leaves(self.domain)[0].shape[0])  # a stack may hold no array
        return for_each(lambda f, _, *own: getattr(f, method)(*own), self.stack, agents, *rows)

    def _stepped(self, method: str, x: Vector, step: Scale) -> Vector:
        def each(f: Function, x: Vector, step: Vector) -> Vector:
            return getattr(f, method)(x, f.pool(step))

        return for_each(each, self.stack, x, tree.broadcast_to(step, x))

    def _value(self, x: Vector) -> Scalar:
        return jnp.sum(self._each("__call__", x))

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self._stepped("prox", x, step)

    def _grad(self, x: Vector) -> Vector:
        return self._each("grad", x)

    def conjugate_value(self, y: Vector) -> Scalar:
        return jnp.sum(self._each("conjugate_value", y))

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return self._stepped("conjugate_prox", y, step)

    def conjugate_grad(self, y: Vector) -> Vector:
        return self._each("conjugate_grad", y)

    def pool(self, sizes: Vector) -> Scale:
        return for_each(lambda f, own: tree.broadcast_to(f.pool(own), own), self.stack, sizes)

    def near(self, guess: Vector) -> Function:
        return self.replace(stack=self._each("near", guess))

    def smoothness(self) -> Scalar | None:
        return jax.tree.map(jnp.max, self._each("smoothness"))

    def strong_convexity(self) -> Scalar | None:
        return jax.tree.map(jnp.min, self._each("strong_convexity"))

    def curvature_bound(self, direction: Vector) -> Vector:
        return self._each("curvature_bound", direction)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        directions, slopes = self._each("recession", direction)
        return directions, jnp.sum(slopes)

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        directions, values = self._each("domain_support", direction)
        return directions, jnp.sum(values)

    def is_invalid(self) -> Flag:
        return jnp.any(self._each("is_invalid"))
