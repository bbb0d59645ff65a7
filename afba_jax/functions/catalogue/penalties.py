"""Penalties that act on each entry."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_real, as_vector
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions.base import Entrywise, indicator, nonnegative, require_real, slack
from afba_jax.functions.numerics.scalar import clip, clip_magnitude, magnitude, shrink, square


class Weighted(Entrywise):
    entrywise_fields = ("weight",)
    weight: Scale

    def __init__(self, weight: Any = 1.0):
        self.weight = as_real(weight, "weight")

    def violations(self) -> dict[str, Any]:
        return nonnegative(weight=self.weight)


class L1(Weighted, init=False):
    """Σ weight · |x|.

    Example:
        >>> fn.L1().prox([3.0, -0.5]).tolist()
        [2.0, 0.0]
    """

    is_norm_like = True  # pyright: ignore

    def _value(self, x: Vector) -> Scalar:
        return self._sum(lambda x, weight: weight * magnitude(x), x)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self._map(lambda x, step, weight: shrink(x, step * weight), x, step)

    def conjugate_value(self, y: Vector) -> Scalar:
        return indicator(self._map(lambda v, weight: abs(v) <= weight * (1 + slack(y)), y), y)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return self._map(clip_magnitude, y)

    def restricted(self, indices: Array) -> "L1":
        return self._at(indices)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return direction, self(direction)


class SquaredL2(Weighted):
    """½ Σ weight · |x − center|².

    Example:
        >>> fn.SquaredL2(4.0, center=1.0).prox(0.0).item()
        0.8
    """

    entrywise_fields = ("weight", "center")
    position_fields = ("center",)
    center: Vector | None

    def __init__(self, weight: Any = 1.0, center: Any = None):
        super().__init__(weight)
        self.center = as_vector(center, "center")

    def _value(self, x: Vector) -> Scalar:
        return self._sum(lambda x, weight, center: weight * square(x - center), x) / 2

    def _grad(self, x: Vector) -> Vector:
        return self._map(lambda x, weight, center: weight * (x - center), x)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self._map(lambda x, s, weight, c: (x + s * weight * c) / (1 + s * weight), x, step)

    def conjugate_value(self, y: Vector) -> Scalar:
        def each(y: Any, weight: Any, center: Any) -> Any:
            quadratic = tree.safe_divide(square(y), 2 * weight, jnp.where(y == 0, 0, jnp.inf))
            return quadratic + jnp.real(jnp.conj(y) * center)

        return self._sum(each, y)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return self._map(lambda y, s, weight, c: weight * (y - s * c) / (weight + s), y, step)

    def conjugate_grad(self, y: Vector) -> Vector:
        return self._map(lambda y, weight, center: center + y / weight, y)

    @property
    def is_quadratic(self) -> bool:
        return True

    def smoothness(self) -> Scalar:
        return tree.largest(self.weight)

    def strong_convexity(self) -> Scalar:
        return tree.least(self.weight)

    def hessian_diagonal(self) -> Scale:
        return self.weight

    def curvature_bound(self, direction: Vector) -> Vector:
        return tree.multiply(self.weight, direction)


class Huber(Weighted):
    """Σ weight · (|x|²/2 where |x| ≤ delta, and delta · (|x| − delta/2) elsewhere).

    Example:
        >>> fn.Huber().prox([1.5, 5.0], 2.0).tolist()
        [0.5, 3.0]
    """

    entrywise_fields = ("delta", "weight")
    delta: Scale

    def __init__(self, delta: Any = 1.0, weight: Any = 1.0):
        super().__init__(weight)
        self.delta = as_real(delta, "delta")

    def violations(self) -> dict[str, Any]:
        return nonnegative(delta=self.delta, weight=self.weight)

    def _value(self, x: Vector) -> Scalar:
        def each(x: Any, delta: Any, weight: Any) -> Any:
            inner = clip_magnitude(x, delta)
            return weight * jnp.real(jnp.conj(inner) * (x - inner / 2))

        return self._sum(each, x)

    def _grad(self, x: Vector) -> Vector:
        return self._map(lambda x, delta, weight: weight * clip_magnitude(x, delta), x)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        def each(x: Any, step: Any, delta: Any, weight: Any) -> Any:
            stiffness = 1 + step * weight
            inside = abs(x) < delta * stiffness
            return jnp.where(inside, x / stiffness, shrink(x, step * weight * delta))

        return self._map(each, x, step)

    def conjugate_value(self, y: Vector) -> Scalar:
        inside = self._map(lambda v, delta, weight: abs(v) <= delta * weight * (1 + slack(y)), y)
        return indicator(inside, y) + self._sum(
            lambda y, _, w: tree.safe_divide(square(y), 2 * w), y
        )

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return self._map(lambda y, s, delta, w: w * clip_magnitude(y / (w + s), delta), y, step)

    def smoothness(self) -> Scalar:
        return tree.largest(self.weight)


class TwoSlopes(Weighted, init=False):
    """Σ weight · max(left · (x − kink), right · (x − kink))."""

    @abc.abstractmethod
    def _shape(self, *parameters: Any) -> tuple[Any, Any, Any]:
        """The kink and the two slopes, weight included."""

    def _with_shape(self, formula: Any, x: Vector, step: Scale = 1.0) -> Vector:
        require_real(x, self)
        return self._map(lambda x, step, *given: formula(x, step, *self._shape(*given)), x, step)

    def _value(self, x: Vector) -> Scalar:
        return tree.total(
            self._with_shape(lambda x, _, k, a, b: jnp.where(x < k, a, b) * (x - k), x)
        )

    def _prox(self, x: Vector, step: Scale) -> Vector:
        def each(x: Any, step: Any, kink: Any, left: Any, right: Any) -> Any:
            return kink + (x - kink - clip(x - kink, step * left, step * right))

        return self._with_shape(each, x, step)

    def conjugate_value(self, y: Vector) -> Scalar:
        inside = self._with_shape(
            lambda v, _, k, a, b: abs(v - clip(v, a, b)) <= slack(y) * (b - a), y
        )
        return indicator(inside, y) + tree.total(self._with_shape(lambda y, _, k, a, b: k * y, y))

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return self._with_shape(lambda y, step, kink, a, b: clip(y - step * kink, a, b), y, step)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        slopes = self._with_shape(lambda d, _, k, a, b: jnp.maximum(a * d, b * d), direction)
        return direction, tree.total(slopes)


class PositivePart(TwoSlopes, init=False):
    """Σ weight · max(x, 0).

    Example:
        >>> fn.PositivePart().prox([3.0, 0.5, -2.0]).tolist()
        [2.0, 0.0, -2.0]
    """

    def _shape(self, *parameters: Any) -> tuple[Any, Any, Any]:
        return 0.0, 0.0, parameters[0]


class Quantile(TwoSlopes):
    """Σ weight · max(tau · x, (tau − 1) · x), the pinball loss of a residual x.

    The residual is the data minus the fit, b − Aw. So the tau-quantile regression is
    `Quantile(tau).shift(-b) @ -A`, or equally `Quantile(1 - tau).shift(b) @ A`.

    Example:
        >>> b, A = np.arange(1.0, 11.0), np.ones((10, 1))
        >>> afba.minimize(fn.Quantile(0.85).shift(-b) @ -A).x.round(3).tolist()
        [9.0]
    """

    entrywise_fields = ("tau", "weight")
    tau: Scale

    def __init__(self, tau: Any = 0.5, weight: Any = 1.0):
        super().__init__(weight)
        self.tau = as_real(tau, "tau")

    def violations(self) -> dict[str, Any]:
        outside = jax.tree.map(lambda tau: (tau < 0) | (tau > 1), self.tau)
        return super().violations() | {"`tau` must lie in [0, 1].": outside}

    def _shape(self, *parameters: Any) -> tuple[Any, Any, Any]:
        tau, weight = parameters
        return 0.0, weight * (tau - 1), weight * tau
