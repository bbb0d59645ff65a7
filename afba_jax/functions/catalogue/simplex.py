"""The simplex and the L1 ball, and their support functions."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_scalar
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions.base import Indicator, Sublinear, nonnegative, require_real
from afba_jax.functions.numerics.scalar import magnitude, phase


class Bounded(Indicator):
    """The indicator of a bounded set."""

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        return direction, self.conjugate_value(direction)


class Simplex(Bounded):
    """The indicator of x ≥ 0 with Σ x = total.

    Example:
        >>> fn.Simplex().prox([1.0, 0.5, -2.0]).tolist()
        [0.75, 0.25, 0.0]
    """

    total: Array

    def __init__(self, total: Any = 1.0):
        self.total = as_scalar(total, "total")

    def violations(self) -> dict[str, Any]:
        return nonnegative(total=self.total)

    def _project(self, x: Vector) -> Vector:
        require_real(x, self)
        return _onto_simplex(x, self.total)

    def conjugate_value(self, y: Vector) -> Scalar:
        return self.total * _maximum(y)


class Ball(Bounded):
    radius: Array

    def __init__(self, radius: Any = 1.0):
        self.radius = as_scalar(radius, "radius")

    def violations(self) -> dict[str, Any]:
        return nonnegative(radius=self.radius)


class L1Ball(Ball, init=False):
    """The indicator of ‖x‖₁ ≤ radius.

    Example:
        >>> fn.L1Ball().prox([2.0, -0.5]).tolist()
        [1.0, -0.0]
    """

    def _project(self, x: Vector) -> Vector:
        sizes = jax.tree.map(magnitude, x)
        shrunk = _onto_simplex(sizes, self.radius)
        surface = jax.tree.map(lambda x, size: phase(x) * size, x, shrunk)
        return tree.where(tree.total(sizes) < self.radius, x, surface)

    def conjugate_value(self, y: Vector) -> Scalar:
        return self.radius * _maximum(jax.tree.map(magnitude, y))


class SupportFunction(Sublinear, init=False):
    """weight · sup ⟨x, C⟩ for a bounded set C: the conjugate of the indicator of weight · C."""

    def _set(self, size: Any) -> Indicator:
        raise NotImplementedError

    def _value(self, x: Vector) -> Scalar:
        return self._set(self.weight).conjugate_value(x)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return tree.subtract(x, self._set(step * self.weight).prox(x))

    def conjugate_value(self, y: Vector) -> Scalar:
        return self._set(self.weight)(y)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return self._set(self.weight).prox(y)


class LInf(SupportFunction, init=False):
    """weight · max |x|.

    Example:
        >>> fn.LInf().prox([3.0, 1.0]).tolist()
        [2.0, 1.0]
    """

    def _set(self, size: Any) -> Indicator:
        return L1Ball(size)


class Max(SupportFunction, init=False):
    """weight · max x.

    Example:
        >>> fn.Max().prox([-3.0, -5.0]).tolist()
        [-4.0, -5.0]
    """

    needs_real = True

    def _set(self, size: Any) -> Indicator:
        return Simplex(size)

    @property
    def may_fall_forever(self) -> bool:
        return True


def _maximum(x: Vector) -> Scalar:
    return jnp.max(jnp.stack([jnp.max(leaf) for leaf in jax.tree.leaves(x)]))


def _onto_simplex(x: Vector, total: Array) -> Vector:
    """Michelot's method: drop the entries under the threshold until none is left."""
    # Measured from the largest entry, the kept ones are small and their sum does not cancel.
    x = tree.subtract(x, jax.lax.stop_gradient(_maximum(x)))

    def threshold(x: Vector, total: Array, cut: Array) -> Array:
        kept = jax.tree.map(lambda x: x >= cut, x)
        count = tree.total(kept).astype(cut.dtype)
        return (tree.total(jax.tree.map(lambda k, x: jnp.where(k, x, 0), kept, x)) - total) / count

    frozen = jax.lax.stop_gradient((x, total))
    floor = -frozen[1].astype(tree.real_dtype(x))
    cut, _ = jax.lax.while_loop(
        lambda cuts: cuts[1] > cuts[0],
        lambda cuts: (cuts[1], threshold(*frozen, cuts[1]).astype(floor.dtype)),
        (floor, threshold(*frozen, floor).astype(floor.dtype)),
    )
    level = threshold(x, total, cut)
    return jax.tree.map(lambda x: jnp.where(x < cut, 0, jnp.where(x < level, 0, x - level)), x)
