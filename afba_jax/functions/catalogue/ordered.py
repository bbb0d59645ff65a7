"""Penalties on the order of entries, whose proxes are constant on runs.

A sequential scan finds the runs, without a derivative. Averaging over them then gives the prox
and its derivatives.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_real
from afba_jax.base.spaces import Space, describe, space_of
from afba_jax.base.tree import Scalar, Scale
from afba_jax.functions.base import Function, Sublinear, indicator, nonnegative, require_real, slack
from afba_jax.functions.numerics.scalar import magnitude, phase


class SortedL1(Function):
    """Σ weightsᵢ · (the i-th largest |x|), for weights that do not increase: the SLOPE penalty.

    Example:
        >>> fn.SortedL1([2.0, 1.0]).prox([3.5, -4.0]).tolist()
        [2.25, -2.25]
    """

    weights: Array

    def __init__(self, weights: Any):
        self.weights = as_real(weights, "weights")
        if getattr(self.weights, "ndim", None) != 1:
            raise ValueError("`weights` must be a vector, with one weight for each entry of x.")

    def violations(self) -> dict[str, Any]:
        rising = self.weights[1:] > self.weights[:-1]
        return nonnegative(weights=self.weights) | {"`weights` must not increase.": rising}

    @property
    def domain(self) -> Space:
        return space_of(self.weights)

    def _value(self, x: Array) -> Scalar:
        return jnp.sum(self.weights * jnp.sort(magnitude(x))[::-1])

    def _prox(self, x: Array, step: Scale) -> Array:
        sizes = magnitude(x)
        order = jnp.argsort(-sizes)
        shrunk = sizes[order] - step * self.weights
        pooled = _run_means(shrunk, _decreasing_runs(jax.lax.stop_gradient(shrunk)))
        new = jnp.zeros_like(pooled).at[order].set(jnp.where(pooled <= 0, 0, pooled))
        return phase(x) * new

    def conjugate_value(self, y: Array) -> Scalar:
        largest = jnp.cumsum(jnp.sort(jnp.abs(y))[::-1])
        return indicator(largest <= jnp.cumsum(self.weights) * (1 + slack(y)), y)

    def recession(self, direction: Array) -> tuple[Array, Scalar]:
        return direction, self(direction)


class TotalVariation1D(Sublinear, init=False):
    """weight · Σ |xᵢ₊₁ − xᵢ| for a real vector, with an exact prox by the taut string.

    Example:
        >>> fn.TotalVariation1D().prox([0.0, 1.0, 5.0]).tolist()
        [1.0, 1.0, 4.0]
    """

    def _require_fit(self, space: Space) -> None:
        if len(getattr(space, "shape", ())) != 1 or space.shape == (0,):
            raise ValueError(
                f"The variable of TotalVariation1D must be a vector, not {describe(space)}. "
                "Use `AlongAxis` for several signals, or `total_variation` for an image."
            )

    def _value(self, x: Array) -> Scalar:
        return self.weight * jnp.sum(magnitude(jnp.diff(x)))

    def _prox(self, x: Array, step: Scale) -> Array:
        require_real(x, self)
        pull = jnp.asarray(step * self.weight, x.dtype)
        after = _jump_signs(*jax.lax.stop_gradient((x, pull)))
        before = jnp.roll(after, 1)
        return _run_means(x + pull * (after - before), (before != 0) | (pull == 0))

    def conjugate_value(self, y: Array) -> Scalar:
        sums, room = jnp.cumsum(y), slack(y) * (self.weight + jnp.sum(jnp.abs(y)))
        return indicator((jnp.abs(sums) <= self.weight + room, jnp.abs(sums[-1]) <= room), y)


def _run_means(values: Array, starts: Array) -> Array:
    """Each value replaced by the mean of its run. `starts` marks the first entry of each."""
    run = jnp.cumsum(starts.at[0].set(False), dtype=jnp.int32)

    def total(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, run, len(values), indices_are_sorted=True)[run]

    count = total(jnp.ones_like(values))
    rough = jax.lax.stop_gradient(total(values) / count)  # a long sum rounds, so refine it
    return rough + total(values - rough) / count


def _decreasing_runs(values: Array) -> Array:
    """The starts of the runs of the nearest decreasing sequence, by pooling adjacent violators."""
    n = len(values)

    # The open run is [start, end). Each closed run is stored at its last index, and `last` holds
    # the one before the open run. Reading after writing lets XLA update the table in place.
    def iterate(carry: Any) -> Any:
        start, end, mean, last, means, firsts = carry
        merge = (start > 0) & (last[0] < mean)
        pooled = mean + (last[0] - mean) * (start - last[1]) / (end - last[1]).astype(mean.dtype)
        means, firsts = means.at[end - 1].set(mean), firsts.at[end - 1].set(start)
        start, mean = jnp.where(merge, last[1], end), jnp.where(merge, pooled, values[end])
        return start, end + ~merge, mean, (means[start - 1], firsts[start - 1]), means, firsts

    zero, table = jnp.int32(0), (jnp.zeros_like(values), jnp.zeros(n, jnp.int32))
    carry = zero, zero + 1, values[0], (jnp.zeros((), values.dtype), zero), *table
    firsts = jax.lax.while_loop(lambda carry: carry[1] <= n, iterate, carry)[-1]
    return jax.lax.cummin(firsts, reverse=True) == jnp.arange(n)


def _jump_signs(x: Array, pull: Array) -> Array:
    """The sign of zᵢ₊₁ − zᵢ in the prox z, and 0 at the end.

    A run that ends at k has the level (Σ x + pull · (sign after − sign before)) / length. It grows
    while some level suits every k so far, and otherwise ends where the violated bound was set.
    """
    n, zero, infinity = len(x), jnp.int32(0), jnp.asarray(jnp.inf, x.dtype)

    def iterate(carry: Any) -> Any:
        start, k, total, low, high, low_at, high_at, signs = carry
        total += x[k] - x[start]
        room, length = jnp.where(k == n - 1, 0, pull), (k - start + 1).astype(x.dtype)
        least, most = (total - room) / length, (total + room) / length
        up, down = least > high, most < low
        sign = up.astype(x.dtype) - down.astype(x.dtype)
        end = jnp.where(up, high_at, jnp.where(down, low_at, k))
        low_at, high_at = jnp.where(least > low, k, low_at), jnp.where(most < high, k, high_at)
        grown = start, total, jnp.maximum(low, least), jnp.minimum(high, most)
        start, total, low, high = tree.where(
            up | down, (end + 1, -pull * sign, -infinity, infinity), grown
        )
        return start, end + 1, total, low, high, low_at, high_at, signs.at[end].set(sign)

    carry = zero, zero, jnp.zeros_like(pull), -infinity, infinity, zero, zero, jnp.zeros_like(x)
    return jax.lax.while_loop(lambda carry: carry[1] < n, iterate, carry)[-1]
