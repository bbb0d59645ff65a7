"""Boxes and balls."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_real, as_vector
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions.base import (
    Entrywise,
    Indicator,
    indicator,
    nonnegative,
    require_real,
)
from afba_jax.functions.catalogue.simplex import Ball, Bounded
from afba_jax.functions.numerics.scalar import ball_factor, clip, clip_magnitude, magnitude


class Box(Entrywise, Indicator):
    """The indicator of lower ≤ x ≤ upper. Bounds may be infinite; `None` is too.

    Example:
        >>> fn.Box(0.0, [1.0, np.inf]).prox([2.0, 2.0]).tolist()
        [1.0, 2.0]
    """

    entrywise_fields = ("lower", "upper")
    lower: Scale
    upper: Scale

    def __init__(self, lower: Any = None, upper: Any = None):
        self.lower = as_real(-jnp.inf if lower is None else lower, "lower")
        self.upper = as_real(jnp.inf if upper is None else upper, "upper")

    def violations(self) -> dict[str, Any]:
        return crossed(self.lower, self.upper)

    def _project(self, x: Vector) -> Vector:
        require_real(x, self)
        # A NaN bound would fail both comparisons and so pass for no bound.
        return self._map(
            lambda x, a, b: jnp.where(jnp.isnan(a) | jnp.isnan(b), jnp.nan, clip(x, a, b)), x
        )

    def conjugate_value(self, y: Vector) -> Scalar:
        allowed, value = self.domain_support(y)
        return value + indicator(jax.tree.map(jnp.equal, allowed, y), y)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        def each(y: Any, step: Any, lower: Any, upper: Any) -> Any:
            above = jnp.where(y < step * upper, 0, y - step * finite_part(upper))
            return jnp.where(y > step * lower, above, y - step * finite_part(lower))

        require_real(y, self)
        return self._map(each, y, step)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        free = self._map(
            lambda d, a, b: jnp.where(jnp.isinf(jnp.where(d > 0, b, a)), d, 0), direction
        )
        return free, jnp.asarray(0.0)

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        held = tree.subtract(direction, self.recession(direction)[0])
        return held, self._sum(lambda d, a, b: d * finite_part(jnp.where(d > 0, b, a)), held)


class NonNegative(Box):
    """The indicator of x ≥ 0.

    Example:
        >>> fn.NonNegative().prox([-1.0, 2.0]).tolist()
        [0.0, 2.0]
    """

    def __init__(self):
        super().__init__(0.0, None)


class Point(Entrywise, Bounded):
    """The indicator of x = value.

    Example:
        >>> fn.Point([1.0, 2.0]).prox([0.0, 0.0]).tolist()
        [1.0, 2.0]
    """

    entrywise_fields = position_fields = ("value",)
    value: Vector

    def __init__(self, value: Any = 0.0):
        self.value = as_vector(value, "value")

    def _project(self, x: Vector) -> Vector:
        return self._map(lambda x, value: jnp.zeros_like(x) + value, x)

    def conjugate_value(self, y: Vector) -> Scalar:
        return tree.dot(y, self._project(y))

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return self._map(lambda y, step, value: y - step * value, y, step)


class LInfBall(Entrywise, Bounded):
    """The indicator of |x| ≤ radius in every entry, real or complex.

    Example:
        >>> fn.LInfBall(5.0).prox([6 + 8j]).round(6).tolist()
        [(3+4j)]
    """

    entrywise_fields = ("radius",)
    radius: Scale

    def __init__(self, radius: Any = 1.0):
        self.radius = as_real(radius, "radius")

    def violations(self) -> dict[str, Any]:
        return nonnegative(radius=self.radius)

    def _project(self, x: Vector) -> Vector:
        return self._map(clip_magnitude, x)

    def conjugate_value(self, y: Vector) -> Scalar:
        return self._sum(lambda y, radius: radius * magnitude(y), y)


class L2Ball(Ball, init=False):
    """The indicator of ‖x‖₂ ≤ radius.

    Example:
        >>> np.asarray(fn.L2Ball().prox([3.0, 4.0])).round(6).tolist()
        [0.6, 0.8]
    """

    def _project(self, x: Vector) -> Vector:
        return tree.multiply(ball_factor(tree.squared_norm(x), self.radius), x)

    def conjugate_value(self, y: Vector) -> Scalar:
        return self.radius * tree.norm(y)


def finite_part(bound: Any) -> Array:
    return jnp.where(jnp.isinf(bound), 0, bound)


def crossed(lower: Scale, upper: Scale) -> dict[str, Any]:
    try:
        crossed = tree.combine(
            lambda a, b: (a > b) | (a == jnp.inf) | (b == -jnp.inf), lower, upper
        )
    except (TypeError, ValueError) as error:
        raise ValueError("`lower` and `upper` have different shapes. Make them match.") from error
    return {"`lower` exceeds `upper`, so the set is empty. Swap or widen the bounds.": crossed}
