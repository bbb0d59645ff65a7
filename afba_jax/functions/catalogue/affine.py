"""Sets cut out by linear equations and inequalities."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_real, as_scalar, as_vector
from afba_jax.base.linalg.linear import solve_definite
from afba_jax.base.spaces import Space, require_same_shapes, space_of
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions.base import Indicator, indicator, slack
from afba_jax.functions.catalogue.sets import Box, crossed, finite_part
from afba_jax.functions.numerics.null_space import null_direction
from afba_jax.functions.numerics.scalar import clip, increasing_root
from afba_jax.operators import Operator, as_operator


class Slab(Indicator):
    """The indicator of lower ≤ ⟨normal, x⟩ ≤ upper.

    Example:
        >>> fn.Slab([1.0, 1.0], 0.0, 2.0).prox([3.0, 1.0]).tolist()
        [2.0, 0.0]
    """

    normal: Vector
    lower: Array
    upper: Array | None
    """`None` for a hyperplane, where it equals `lower`."""

    def __init__(self, normal: Any, lower: Any, upper: Any):
        self.normal = as_vector(normal, "normal")
        self.lower, self.upper = as_scalar(lower, "lower"), as_scalar(upper, "upper")

    def violations(self) -> dict[str, Any]:
        zero = sum((leaf != 0).sum() for leaf in jax.tree.leaves(self.normal)) == 0
        return crossed(*self._bounds) | {"`normal` must not be zero.": zero}

    @property
    def domain(self) -> Space:
        return space_of(self.normal)

    @property
    def _bounds(self) -> tuple[Array, Array]:
        return self.lower, self.lower if self.upper is None else self.upper

    def _project(self, x: Vector) -> Vector:
        level, squared = tree.dot(self.normal, x), tree.squared_norm(self.normal)
        target = clip(level, *self._bounds)
        moved = tree.add_scaled(x, (target - level) / squared, self.normal)
        # Once more, for the rounding of a long move.
        return tree.add_scaled(
            moved, (target - tree.dot(self.normal, moved)) / squared, self.normal
        )

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        lower, upper = map(_at_origin, self._bounds)
        free = self.replace(lower=lower, upper=upper)._project(direction)
        return _unless_rounding(free, direction), jnp.zeros((), tree.real_dtype(direction))

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        multiple = tree.dot(self.normal, direction) / tree.squared_norm(self.normal)
        multiple, value = Box(*self._bounds).domain_support(multiple)
        return tree.multiply(multiple, self.normal), value

    def conjugate_value(self, y: Vector) -> Scalar:
        return _support(self, y)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        squared = tree.squared_norm(self.normal)
        multiple = Box(*self._bounds).conjugate_prox(tree.dot(self.normal, y), step) / squared
        return tree.multiply(multiple, self.normal)


class Halfspace(Slab):
    """The indicator of ⟨normal, x⟩ ≤ offset.

    Example:
        >>> fn.Halfspace([1.0, 0.0], 1.0).prox([3.0, 3.0]).tolist()
        [1.0, 3.0]
    """

    def __init__(self, normal: Any, offset: Any = 0.0):
        super().__init__(normal, -jnp.inf, offset)


class Hyperplane(Slab):
    """The indicator of ⟨normal, x⟩ = offset.

    Example:
        >>> fn.Hyperplane([1.0, 1.0], 2.0).prox([0.0, 0.0]).tolist()
        [1.0, 1.0]
    """

    def __init__(self, normal: Any, offset: Any = 0.0):
        super().__init__(normal, offset, offset)
        self.upper = None


class BoxSection(Indicator):
    """The indicator of lower ≤ x ≤ upper with ⟨normal, x⟩ = offset: a box cut by a hyperplane.

    Example:
        >>> fn.BoxSection([1.0, 1.0, 1.0], 1.0, 0.0, 0.5).prox([9.0, 1.0, 1.0]).round(6).tolist()
        [0.5, 0.25, 0.25]
    """

    normal: Array
    offset: Array
    box: Box

    def __init__(self, normal: Any, offset: Any, lower: Any = None, upper: Any = None):
        self.normal, self.offset = as_real(normal, "normal"), as_scalar(offset, "offset")
        self.box = Box(lower, upper)
        self.box.bind(space_of(self.normal))

    def violations(self) -> dict[str, Any]:
        a, lower, upper = self.normal, self.box.lower, self.box.upper
        low, high = jnp.where(a > 0, lower, upper), jnp.where(a > 0, upper, lower)
        least, most = (jnp.sum(a * jnp.where(a == 0, 0, corner)) for corner in (low, high))
        room = slack(a) * abs(self.offset)
        missed = (self.offset < least - room) | (self.offset > most + room)
        return {"The hyperplane misses the box. Change `offset` or widen the bounds.": missed}

    @property
    def domain(self) -> Space:
        return space_of(self.normal)

    def _project(self, x: Array) -> Array:
        a, box = self.normal, self.box

        def moved(multiplier: Array) -> Array:
            return box.prox(x - multiplier * a)

        def shortfall(multiplier: Array) -> Array:
            return self.offset - jnp.sum(a * moved(multiplier))

        # Past every kink the shortfall is linear, with a slope of 0 or at least min a².
        kinks = [finite_part(tree.safe_divide(x - bound, a)) for bound in (box.lower, box.upper)]
        reach = tree.largest(kinks)
        beyond = jnp.maximum(jnp.maximum(-shortfall(reach), shortfall(-reach)), 0)
        reach = 2 * (reach + beyond / jnp.min(jnp.where(a == 0, jnp.inf, a * a)))
        return moved(increasing_root(shortfall, -reach, reach))

    def recession(self, direction: Array) -> tuple[Array, Scalar]:
        cone = self.replace(offset=0 * self.offset, box=jax.tree.map(_at_origin, self.box))
        free = _unless_rounding(cone._project(direction), direction)
        return free, jnp.zeros((), tree.real_dtype(direction))

    def domain_support(self, direction: Array) -> tuple[Array, Scalar]:
        # By duality, the least over t of t · offset + the box's support at direction − t · normal.
        t = self._price(direction)
        held, value = self.box.domain_support(direction - t * self.normal)
        return held + t * self.normal, value + t * self.offset

    def conjugate_value(self, y: Array) -> Scalar:
        return _support(self, y)

    def _price(self, y: Array) -> Scalar:
        """The ratio y/normal at which `offset` is spent, filling the best entries first."""
        a, bounds = self.normal, (self.box.lower, self.box.upper)
        ratios = tree.safe_divide(y, a).ravel()
        ends = jnp.stack([(a * jnp.where(a == 0, 0, bound)).ravel() for bound in bounds])
        low, high = ends.min(0), ends.max(0)
        # An infinite end only limits the price. Within those limits the entry is at its other end.
        floor = jnp.max(jnp.where(jnp.isinf(high), ratios, -jnp.inf))
        ceiling = jnp.min(jnp.where(jnp.isinf(low), ratios, jnp.inf))
        start, order = finite_part(jnp.where(jnp.isinf(low), high, low)), jnp.argsort(-ratios)
        spent = jnp.sum(start) + jnp.cumsum(finite_part(high - low)[order])
        return clip(ratios[order[jnp.sum(spent[:-1] < self.offset)]], floor, ceiling)


class AffineSet(Indicator):
    """The indicator of Ax = b. The projection is by conjugate gradients.

    Example:
        >>> fn.AffineSet([[1.0, 1.0]], [2.0]).prox([0.0, 0.0]).round(6).tolist()
        [1.0, 1.0]
    """

    A: Operator
    b: Vector

    def __init__(self, A: Any, b: Any):
        self.A, self.b = as_operator(A), as_vector(b, "b")
        if self.A.domain is not None:
            require_same_shapes(self.b, self.A.codomain, "`b`")

    @property
    def domain(self) -> Space | None:
        return self.A.domain

    def bind(self, space: Space) -> Indicator:
        A = self.A.bind(space)
        require_same_shapes(self.b, A.codomain, "`b`")
        return self.replace(A=A)

    def _least_norm(self, image: Vector) -> Vector:
        return self.A.adjoint(solve_definite(self.A.H.gram, image))

    def _project(self, x: Vector) -> Vector:
        return tree.subtract(x, self._least_norm(tree.subtract(self.A(x), self.b)))

    def _value(self, x: Vector) -> Scalar:
        room = slack(x) * (self.A.norm() * tree.norm(x) + tree.norm(self.b))
        return indicator(tree.norm(tree.subtract(self.A(x), self.b)) <= room, x)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return null_direction(self.A, direction), jnp.zeros((), tree.real_dtype(direction))

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        normal = self._least_norm(self.A(direction))
        return normal, tree.dot(normal, self._least_norm(self.b))

    def conjugate_value(self, y: Vector) -> Scalar:
        return _support(self, y)


def _support(function: Indicator, y: Vector) -> Scalar:
    nearest, value = function.domain_support(y)
    return value + indicator(tree.norm(tree.subtract(nearest, y)) <= slack(y) * tree.norm(y), y)


def _at_origin(bound: Array) -> Array:
    return jnp.where(jnp.isinf(bound), bound, 0)


def _unless_rounding(projection: Vector, direction: Vector) -> Vector:
    """What is left of a direction that cancelled points anywhere, so it must prove nothing."""
    return tree.where(tree.norm(projection) > 1e-2 * tree.norm(direction), projection, 0)
