"""Functions of the singular values or eigenvalues of a matrix."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_scalar
from afba_jax.base.spaces import Space
from afba_jax.base.tree import Scalar, Scale
from afba_jax.functions.base import Function, Indicator, indicator, slack, value_near
from afba_jax.functions.catalogue.losses import LogBarrier
from afba_jax.functions.catalogue.penalties import L1
from afba_jax.functions.catalogue.sets import NonNegative
from afba_jax.functions.catalogue.simplex import L1Ball
from afba_jax.functions.numerics.decomposition import (
    decompose,
    hermitian,
    skew,
    spectral_prox,
    spectrum,
)


class Spectral(Function):
    """f(singular values of X), or with `symmetric`, f(eigenvalues of X) for X = X* and else +∞.

    f must not depend on the order of its entries, nor for singular values on their signs.
    Leading axes of X hold several matrices, whose values are summed.

    Example:
        >>> fn.Spectral(fn.LInf())([[3.0, 0.0], [0.0, -4.0]]).item()
        4.0
    """

    function: Function
    symmetric: bool = eqx.field(static=True, default=False)

    def _require_fit(self, space: Space) -> None:
        shape = getattr(space, "shape", ())
        if len(shape) < 2 or (self.symmetric and shape[-1] != shape[-2]):
            kind = "square matrix" if self.symmetric else "matrix"
            raise ValueError(f"The variable of {type(self).__name__} must be a {kind}. Reshape it.")

    def bind(self, space: Space) -> Function:
        self._require_fit(space)
        values = jax.ShapeDtypeStruct((min(space.shape[-2:]),), tree.real_dtype(space))
        return self.replace(function=self.function.bind(values))

    def _total(self, function: Callable[[Array], Scalar], x: Array) -> Scalar:
        def one(x: Array) -> Scalar:
            return function(spectrum(x, self.symmetric))

        return jnp.sum(jnp.vectorize(one, signature="(m,n)->()")(x))

    def _mapped(self, function: Function, x: Array, step: Any) -> Array:
        def one(x: Array, step: Array) -> Array:
            return spectral_prox(function, x, step, self.symmetric)

        step = step[..., 0, 0] if jnp.ndim(step) else step
        x = hermitian(x) if self.symmetric else x
        return jnp.vectorize(one, signature="(m,n),()->(m,n)")(x, step)

    def _value(self, x: Array) -> Scalar:
        if not self.symmetric:
            return self._total(self.function, x)
        is_symmetric = tree.norm(x - hermitian(x)) <= slack(x) * tree.norm(x)
        return indicator(is_symmetric, x) + self._total(self.function, x)

    def _prox(self, x: Array, step: Scale) -> Array:
        return self._mapped(self.function, x, step)

    def conjugate_value(self, y: Array) -> Scalar:
        conjugate = self.function.conjugate()
        if not (self.symmetric and isinstance(self.function, Indicator)):
            return self._total(conjugate, y)
        # The decomposition rounds, and a support function is +∞ just outside its domain.
        return self._total(lambda v: value_near(conjugate, v, slack(v) * tree.norm(v)), y)

    def conjugate_prox(self, y: Array, step: Scale) -> Array:
        mapped = self._mapped(self.function.conjugate(), y, step)
        return mapped + skew(y) if self.symmetric else mapped

    def pool(self, sizes: Array) -> Scale:
        return jnp.broadcast_to(jnp.max(sizes, (-2, -1), keepdims=True), sizes.shape)

    @property
    def has_prox(self) -> bool:
        return self.function.has_prox

    @property
    def has_domain_support(self) -> bool:
        return self.symmetric or self.function.has_domain_support

    @property
    def may_fall_forever(self) -> bool:
        return self.symmetric and self.function.may_fall_forever

    def _certificate(self, method: Callable[..., Any], direction: Array) -> tuple[Array, Scalar]:
        def one(x: Array) -> tuple[Array, Scalar]:
            factors = decompose(x, self.symmetric)
            values, number = method(factors.s)
            return factors.rebuilt(values), number

        x = hermitian(direction) if self.symmetric else direction
        nearest, numbers = jnp.vectorize(one, signature="(m,n)->(m,n),()")(x)
        return nearest, jnp.sum(numbers)

    def recession(self, direction: Array) -> tuple[Array, Scalar]:
        return self._certificate(self.function.recession, direction)

    def domain_support(self, direction: Array) -> tuple[Array, Scalar]:
        held, value = self._certificate(self.function.domain_support, direction)
        return held + skew(direction) if self.symmetric else held, value


class Nuclear(Spectral):
    """weight · Σ of the singular values.

    Example:
        >>> fn.Nuclear()([[3.0, 0.0], [0.0, -4.0]]).item()
        7.0
    """

    def __init__(self, weight: Any = 1.0):
        super().__init__(L1(as_scalar(weight, "weight")))

    @property
    def weight(self) -> Array:
        return self.function.weight  # pyright: ignore


class NuclearBall(Spectral):
    """The indicator of Σ of the singular values ≤ radius.

    Example:
        >>> fn.NuclearBall().prox([[3.0, 0.0], [0.0, 1.0]])[0, 0].item()
        1.0
    """

    def __init__(self, radius: Any = 1.0):
        super().__init__(L1Ball(radius))


class NegativeLogDet(Spectral):
    """−weight · log det X, for symmetric positive definite X.

    Example:
        >>> fn.NegativeLogDet(2.0).prox([[1.0]]).tolist()
        [[2.0]]
    """

    def __init__(self, weight: Any = 1.0):
        super().__init__(LogBarrier(as_scalar(weight, "weight")), symmetric=True)


def project_semidefinite(x: Array) -> Array:
    return Spectral(NonNegative(), symmetric=True).prox(x)
