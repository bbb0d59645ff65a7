"""Losses for classification and for counts, and barriers."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_real, as_scalar
from afba_jax.base.spaces import Space, space_of
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions.base import Function, indicator, nonnegative, require_real, slack
from afba_jax.functions.catalogue.penalties import TwoSlopes, Weighted
from afba_jax.functions.numerics.scalar import (
    increasing_root,
    positive_root,
    safe_log,
    wright_omega,
)


def _is_nil(y: Array) -> Array:
    """Whether y is 0, as a weight of 0 asks of a conjugate. Moreau's identity leaves rounding."""
    return abs(y) <= slack(y)


class _Labelled(Weighted):
    entrywise_fields = ("labels", "weight")
    needs_real = True
    labels: Scale

    def __init__(self, labels: Any = 1.0, weight: Any = 1.0):
        super().__init__(weight)
        self.labels = as_real(labels, "labels")

    def violations(self) -> dict[str, Any]:
        wrong = jax.tree.map(lambda labels: abs(abs(labels) - 1) > 1e-3, self.labels)
        return super().violations() | {"`labels` must be −1 or 1. For 0 and 1, pass 2y − 1.": wrong}


class Hinge(_Labelled, TwoSlopes, init=False):
    """Σ weight · max(0, 1 − labels · x), for labels ±1.

    Example:
        >>> fn.Hinge([1, -1])([0.5, 0.5]).item()
        2.0
    """

    def _shape(self, *parameters: Any) -> tuple[Any, Any, Any]:
        labels, weight = parameters
        slope = -labels * weight
        return 1 / labels, jnp.where(labels > 0, slope, 0), jnp.where(labels > 0, 0, slope)


class SquaredHinge(_Labelled, init=False):
    """Σ weight · max(0, 1 − labels · x)², for labels ±1.

    Example:
        >>> fn.SquaredHinge([1, -1])([0.5, 0.5]).item()
        2.5
    """

    def _value(self, x: Vector) -> Scalar:
        return self._sum(lambda x, labels, weight: weight * jax.nn.relu(1 - labels * x) ** 2, x)

    def _grad(self, x: Vector) -> Vector:
        return self._map(lambda x, t, weight: -2 * weight * t * jax.nn.relu(1 - t * x), x)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        def each(x: Any, step: Any, labels: Any, weight: Any) -> Any:
            pull = 2 * step * weight * labels
            return jnp.where(labels * x >= 1, x, (x + pull) / (1 + pull * labels))

        return self._map(each, x, step)

    def conjugate_value(self, y: Vector) -> Scalar:
        inside = self._map(lambda v, t, w: jnp.where(w > 0, t * v <= slack(y) * w, _is_nil(v)), y)
        value = self._sum(
            lambda y, t, weight: y / t + tree.safe_divide((y / t) ** 2, 4 * weight), y
        )
        return indicator(inside, y) + value

    def smoothness(self) -> Scalar:
        return 2 * tree.largest(self.weight)


class Logistic(_Labelled, init=False):
    """Σ weight · log(1 + exp(−labels · x)), for labels ±1.

    Example:
        >>> fn.Logistic([1, -1]).grad([0.0, 0.0]).tolist()
        [-0.5, 0.5]
    """

    def _value(self, x: Vector) -> Scalar:
        return self._sum(lambda x, labels, weight: weight * jax.nn.softplus(-labels * x), x)

    def _grad(self, x: Vector) -> Vector:
        return self._map(lambda x, labels, w: -w * labels * jax.nn.sigmoid(-labels * x), x)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        def each(x: Any, step: Any, labels: Any, weight: Any) -> Any:
            margin, pull = labels * x, step * weight * labels**2
            upper = jnp.minimum(margin + pull, jnp.maximum(margin, 0) + jnp.log1p(pull) + 1)
            return (
                increasing_root(lambda z: z - margin - pull * jax.nn.sigmoid(-z), margin, upper)
                / labels
            )

        return self._map(each, x, step)

    def conjugate_value(self, y: Vector) -> Scalar:
        shares = self._map(lambda y, labels, weight: tree.safe_divide(-y / labels, weight), y)
        inside = (
            jax.tree.map(lambda p: abs(p - 0.5) <= 0.5 + slack(y), shares),
            self._map(lambda y, _, weight: (weight > 0) | _is_nil(y), y),
        )
        entropy = self._sum(
            lambda p, _, w: w * (p * safe_log(p) + (1 - p) * safe_log(1 - p)), shares
        )
        return indicator(inside, y) + entropy

    def smoothness(self) -> Scalar:
        return tree.largest(self.weight) / 4


class SoftmaxCrossEntropy(Function):
    """weight · Σ (log Σ exp x − ⟨targets, x⟩) over the rows of x, with classes along `axis`.

    `targets` is shaped like x and holds probabilities, such as `jax.nn.one_hot(labels, classes)`.

    Example:
        >>> fn.SoftmaxCrossEntropy([1.0, 0.0]).grad([0.0, 0.0]).tolist()
        [-0.5, 0.5]
    """

    needs_real = True
    targets: Array
    weight: Array
    axis: int = eqx.field(static=True)

    def __init__(self, targets: Any, weight: Any = 1.0, axis: int = -1):
        self.targets, self.weight = as_real(targets, "targets"), as_scalar(weight, "weight")
        self.axis = axis

    def violations(self) -> dict[str, Any]:
        message = "`targets` must sum to 1 along `axis`. Use `jax.nn.one_hot` for class numbers."
        return nonnegative(weight=self.weight) | {
            message: abs(self.targets.sum(self.axis) - 1) > 1e-3
        }

    @property
    def domain(self) -> Space:
        return space_of(self.targets)

    def _value(self, x: Array) -> Scalar:
        return self.weight * (jnp.sum(jax.nn.logsumexp(x, self.axis)) - jnp.sum(self.targets * x))

    def _grad(self, x: Array) -> Array:
        return self.weight * (jax.nn.softmax(x, self.axis) - self.targets)

    def _prox(self, x: Array, step: Scale) -> Array:
        # z = v − s · softmax(z), so s · softmax(z) = ω(v − c) for the c that makes it sum to s.
        s = jnp.maximum(step * self.weight, jnp.finfo(x.dtype).tiny ** 0.5)
        v = x + s * self.targets
        top, share = jnp.max(v, self.axis, keepdims=True), s / x.shape[self.axis]
        c = increasing_root(
            lambda c: 1 - jnp.sum(wright_omega(v - c), self.axis, keepdims=True) / s,
            top - s - jnp.log(s) - 1,
            top - share - jnp.log(share) + 1,
        )
        return v - wright_omega(v - c)

    def conjugate_value(self, y: Array) -> Scalar:
        p = tree.safe_divide(y, self.weight) + self.targets
        inside = p >= -slack(y), abs(p.sum(self.axis) - 1) <= slack(y)
        inside += ((self.weight > 0) | _is_nil(y),)
        return indicator(inside, y) + self.weight * jnp.sum(p * safe_log(p))

    def smoothness(self) -> Scalar:
        return self.weight / 2


class _OnOrthant(Weighted, init=False):
    needs_real = True

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        return jax.tree.map(lambda d: jnp.minimum(d, 0), direction), jnp.asarray(0.0)


def _positive(direction: Vector) -> Vector:
    return jax.tree.map(lambda d: jnp.maximum(d, 0), direction)


class _Counted(Weighted):
    entrywise_fields = ("counts", "weight")
    position_fields = ("counts",)
    needs_real = True
    counts: Vector

    def __init__(self, counts: Any, weight: Any = 1.0):
        super().__init__(weight)
        self.counts = as_real(counts, "counts")

    def violations(self) -> dict[str, Any]:
        return nonnegative(counts=self.counts, weight=self.weight)


class Poisson(_Counted, _OnOrthant, init=False):
    """Σ weight · (x − counts + counts · log(counts/x)) for x ≥ 0: the divergence KL(counts, x).

    Up to a constant it is the negative log-likelihood of Poisson counts with means x.

    Example:
        >>> fn.Poisson([2.0, 0.0]).prox([2.0, 3.0]).tolist()
        [2.0, 2.0]
    """

    def _value(self, x: Vector) -> Scalar:
        inside = self._map(lambda x, counts, w: (x > 0) | ((x == 0) & (counts * w == 0)), x)
        value = self._sum(lambda x, b, w: w * (x - b + b * (safe_log(b) - safe_log(x))), x)
        return indicator(inside, x) + value

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self._map(lambda x, s, b, w: positive_root(x - s * w, s * w * b), x, step)

    def conjugate_value(self, y: Vector) -> Scalar:
        inside = self._map(lambda y, counts, w: (y < w) | ((y == w) & (counts * w == 0)), y)
        return indicator(inside, y) + self._sum(
            lambda y, b, w: w * b * (safe_log(w) - safe_log(w - y)), y
        )

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        require_real(y, self)
        return self._map(lambda y, s, b, w: w - positive_root(w - y, s * w * b), y, step)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        free = _positive(direction)
        return free, self._sum(lambda d, _, weight: weight * d, free)


class LogPoisson(_Counted, init=False):
    """Σ weight · (eˣ − counts + counts · (log counts − x)): `Poisson` of the means eˣ.

    It is the loss of Poisson regression with the log link. For an exposure t, shift it by −log t.

    Example:
        >>> fn.LogPoisson([1.0, 3.0]).grad([0.0, 0.0]).tolist()
        [0.0, -2.0]
    """

    def _value(self, x: Vector) -> Scalar:
        def each(x: Any, counts: Any, weight: Any) -> Any:
            excess = x - safe_log(counts)  # large counts would cancel in the formula as written
            return weight * jnp.where(counts > 0, counts * (jnp.expm1(excess) - excess), jnp.exp(x))

        return self._sum(each, x)

    def _grad(self, x: Vector) -> Vector:
        return self._map(lambda x, counts, weight: weight * (jnp.exp(x) - counts), x)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        def each(x: Any, step: Any, counts: Any, weight: Any) -> Any:
            # z + s · eᶻ = x + s · counts, so s · eᶻ is Wright's ω.
            s = step * weight
            pulled = wright_omega(x + s * counts + safe_log(s))
            z = jnp.where(pulled > 1, safe_log(pulled) - safe_log(s), x + s * counts - pulled)
            return jnp.where(s > 0, z, x)

        return self._map(each, x, step)

    def conjugate_value(self, y: Vector) -> Scalar:
        means = self._map(lambda y, counts, weight: counts + tree.safe_divide(y, weight), y)
        inside = (
            self._map(lambda m, counts, _: m >= -slack(y) * (1 + counts), means),
            self._map(lambda y, _, weight: (weight > 0) | _is_nil(y), y),
        )
        value = self._sum(lambda m, b, w: w * (m * safe_log(m) - m - b * safe_log(b) + b), means)
        return indicator(inside, y) + value


class NegativeEntropy(_OnOrthant, init=False):
    """Σ weight · x log x for x ≥ 0.

    Example:
        >>> fn.NegativeEntropy().prox(2.0).round(6).item()
        1.0
    """

    def _value(self, x: Vector) -> Scalar:
        inside = jax.tree.map(lambda x: x >= 0, x)
        return indicator(inside, x) + self._sum(lambda x, weight: weight * x * safe_log(x), x)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        def each(x: Any, step: Any, weight: Any) -> Any:
            pulls = step * weight > 0
            s = jnp.where(pulls, step * weight, 1)
            return jnp.where(pulls, s * wright_omega(x / s - 1 - jnp.log(s)), jax.nn.relu(x))

        return self._map(each, x, step)

    def conjugate_value(self, y: Vector) -> Scalar:
        inside = self._map(lambda y, weight: (weight > 0) | (y < 0) | _is_nil(y), y)
        value = self._sum(lambda y, weight: weight * jnp.exp(tree.safe_divide(y, weight) - 1), y)
        return indicator(inside, y) + value


class LogBarrier(_OnOrthant, init=False):
    """−Σ weight · log x for x > 0.

    Example:
        >>> fn.LogBarrier(2.0).prox(1.0).item()
        2.0
    """

    def _value(self, x: Vector) -> Scalar:
        inside = self._map(lambda x, weight: (x > 0) | ((x == 0) & (weight == 0)), x)
        return indicator(inside, x) - self._sum(lambda x, weight: weight * safe_log(x), x)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self._map(lambda x, step, weight: positive_root(x, step * weight), x, step)

    def conjugate_value(self, y: Vector) -> Scalar:
        return self(tree.negate(y)) + self._sum(
            lambda y, w: jnp.full_like(y, w * (safe_log(w) - 1)), y
        )

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return tree.negate(self.prox(tree.negate(y), step))

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return _positive(direction), jnp.zeros((), tree.real_dtype(direction))
