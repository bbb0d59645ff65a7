"""Convex cones. Each lies along the last axis of x, and leading axes hold several of them."""

import math
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_real
from afba_jax.base.spaces import Space, array_space, describe, require_broadcasts
from afba_jax.base.tree import Scalar, Scale
from afba_jax.functions.base import Indicator, indicator, require_real, slack
from afba_jax.functions.catalogue.spectral import project_semidefinite
from afba_jax.functions.numerics.cone_splits import split_exponential, split_power
from afba_jax.functions.numerics.decomposition import skew
from afba_jax.functions.numerics.scalar import square

T = TypeVar("T")


class Cone(Indicator):
    """The indicator of a product of closed convex cones. Its conjugate is that of the polar."""

    axes: ClassVar[tuple[int, ...]] = (-1,)
    layout: ClassVar[str]

    def _fits(self, shape: tuple[int, ...]) -> bool:
        raise NotImplementedError

    def _project_polar(self, y: Array) -> Array:
        """For a cone that is its own dual. Unlike y − P(y), this lands inside despite rounding."""
        return -self._project(-y)

    def _require_fit(self, space: Space) -> None:
        if len(getattr(space, "shape", ())) < len(self.axes) or not self._fits(space.shape):
            raise ValueError(
                f"The variable of {type(self).__name__} must be one array of shape {self.layout}, "
                f"but has shape {describe(space)}. Reshape it."
            )

    def _peak(self, x: Array) -> Array:
        return jnp.max(jnp.abs(x), self.axes, keepdims=True)

    def _is_fixed(self, project: Any, x: Array) -> Scalar:
        x = jax.lax.stop_gradient(x)
        return indicator(self._peak(project(x) - x) <= slack(x) * self._peak(x), x)

    def _value(self, x: Array) -> Scalar:
        return self._is_fixed(self._project, x)

    def conjugate_value(self, y: Array) -> Scalar:
        return self._is_fixed(self._project_polar, y)

    def conjugate_prox(self, y: Array, step: Scale) -> Array:
        return self._project_polar(y)

    def pool(self, sizes: Array) -> Scale:
        return jnp.broadcast_to(self._peak(sizes), sizes.shape)

    def recession(self, direction: Array) -> tuple[Array, Scalar]:
        return self._project(direction), jnp.zeros((), tree.real_dtype(direction))

    def domain_support(self, direction: Array) -> tuple[Array, Scalar]:
        return self._project_polar(direction), jnp.zeros((), tree.real_dtype(direction))


class SecondOrderCone(Cone):
    """The indicator of ‖z‖₂ ≤ t, for x = (t, z). On real data it is its own dual.

    Example:
        >>> fn.SecondOrderCone().prox([0.0, 2.0]).tolist()
        [1.0, 1.0]
    """

    layout = "(..., n) with n ≥ 1"

    def _fits(self, shape: tuple[int, ...]) -> bool:
        return shape[-1] >= 1

    def _project(self, x: Array) -> Array:
        return _onto_second_order(x)

    def _project_polar(self, y: Array) -> Array:
        polar = super()._project_polar(y)
        # t is real in the cone, so its imaginary part is free in the polar.
        return polar.at[..., 0].add(1j * y[..., 0].imag) if jnp.iscomplexobj(y) else polar


class RotatedSecondOrderCone(Cone):
    """The indicator of ‖z‖₂² ≤ 2uv with u, v ≥ 0, for x = (u, v, z). It is its own dual.

    Example:
        >>> fn.RotatedSecondOrderCone()([1.0, 2.0, 2.0]).item()
        0.0
    """

    layout = "(..., n) with n ≥ 2"

    def _fits(self, shape: tuple[int, ...]) -> bool:
        return shape[-1] >= 2

    def _project(self, x: Array) -> Array:
        def reflect(x: Array) -> Array:
            u, v = x[..., :1] / math.sqrt(2), x[..., 1:2] / math.sqrt(2)
            return jnp.concatenate([u + v, u - v, x[..., 2:]], -1)

        require_real(x, self)
        return reflect(_onto_second_order(reflect(x)))


class SemidefiniteCone(Cone):
    """The indicator of X = X* ⪰ 0, on the last two axes. Among such matrices it is its own dual.

    Example:
        >>> fn.SemidefiniteCone().prox([[0.0, 2.0], [2.0, 0.0]]).round(6).tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """

    axes = (-2, -1)
    layout = "(..., n, n)"

    def _fits(self, shape: tuple[int, ...]) -> bool:
        return shape[-1] == shape[-2]

    def _project(self, x: Array) -> Array:
        return project_semidefinite(x)

    def _project_polar(self, y: Array) -> Array:
        return skew(y) - project_semidefinite(-y)


class ExponentialCone(Cone):
    """The indicator of the closure of s · exp(r/s) ≤ t with s > 0, for x = (r, s, t).

    Its prox takes a step for each entry, since t and s often lie orders of magnitude apart.

    Example:
        >>> fn.ExponentialCone().prox([-1.0, -2.0, 3.0]).tolist()
        [-1.0, 0.0, 3.0]
    """

    layout = "(..., 3)"
    is_tied: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def _fits(self, shape: tuple[int, ...]) -> bool:
        return shape[-1] == 3

    def _project(self, x: Array) -> Array:
        return self._prox(x, 1.0)

    def _project_polar(self, y: Array) -> Array:
        return self.conjugate_prox(y, 1.0)

    def _prox(self, x: Array, step: Scale) -> Array:
        require_real(x, self)
        return split_exponential(x, _relative(step, x))[0]

    def conjugate_prox(self, y: Array, step: Scale) -> Array:
        require_real(y, self)
        w = 1 / _relative(step, y)
        return split_exponential(w * y, w)[1]

    def pool(self, sizes: Array) -> Scale:
        return super().pool(sizes) if self.is_tied else sizes


class DualExponentialCone(ExponentialCone):
    """The indicator of the closure of −u · exp(v/u − 1) ≤ w with u < 0, for x = (u, v, w).

    Example:
        >>> fn.DualExponentialCone()([-1.0, -1.0, 1.0]).item()
        0.0
    """

    def _prox(self, x: Array, step: Scale) -> Array:
        return -super().conjugate_prox(-x, step)

    def conjugate_prox(self, y: Array, step: Scale) -> Array:
        return -super()._prox(-y, step)


class PowerCone(Cone):
    """The indicator of |w| ≤ u^alpha · v^(1 − alpha) with u, v ≥ 0, for x = (u, v, w).

    `alpha` lies strictly between 0 and 1, and may differ from cone to cone.

    Example:
        >>> fn.PowerCone(0.5)([4.0, 1.0, -2.0]).item()
        0.0
    """

    layout = "(..., 3)"
    alpha: Array

    def __init__(self, alpha: Any):
        self.alpha = as_real(alpha, "alpha")

    def violations(self) -> dict[str, Any]:
        return {"`alpha` must lie strictly between 0 and 1.": (self.alpha <= 0) | (self.alpha >= 1)}

    def _fits(self, shape: tuple[int, ...]) -> bool:
        return shape[-1] == 3

    def _require_fit(self, space: Space) -> None:
        super()._require_fit(space)
        require_broadcasts(self.alpha, array_space(space.shape[:-1]), "`alpha`, one for each cone,")

    def _project(self, x: Array) -> Array:
        require_real(x, self)
        return split_power(x, self.alpha[..., None].astype(x.dtype))[0]

    def _project_polar(self, y: Array) -> Array:
        require_real(y, self)
        return split_power(y, self.alpha[..., None].astype(y.dtype))[1]


def with_tied_cones(term: T) -> T:
    """`term`, in which `pool` joins the entries of every cone.

    They share a unit, which nothing else shows where L leaves them unconnected.
    """

    def is_loose(node: Any) -> bool:
        return isinstance(node, ExponentialCone)

    return jax.tree.map(
        lambda node: node.replace(is_tied=True) if is_loose(node) else node, term, is_leaf=is_loose
    )


def _relative(step: Scale, like: Array) -> Array:
    """Each step over the first of its cone."""
    steps = jnp.broadcast_to(jnp.asarray(step, like.dtype), like.shape)
    return steps / steps[..., :1] if jnp.ndim(step) else jnp.ones_like(like)


def _onto_second_order(x: Array) -> Array:
    t, z = x[..., :1].real, x[..., 1:]
    norm = tree.safe_sqrt(jnp.sum(square(z), -1, keepdims=True))
    height = (t + norm) / 2
    surface = jnp.concatenate([height, tree.safe_divide(height, norm) * z], -1)
    return jnp.where(norm <= -t, 0, jnp.where(norm <= t, jnp.concatenate([t, z], -1), surface))
