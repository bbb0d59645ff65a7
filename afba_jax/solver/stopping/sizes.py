"""The size of each entry of a sum before its terms cancel, from products alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.internal import stored
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.methods import Geometry
from afba_jax.problems import AbstractProblem, Probe

CANCELLATION = 1e-3
"""A sum that cancels, as ∇h(x) may, counts as at least this share of its uncancelled size."""

_DRAWS = 2
# The metric may overrate an entry by far, so typical moves count for little: as little as the
# precision allows, where a prox that mixes entries spreads the rounding of the largest over all.
_PADDING_SHARES = {32: 0.2, 64: 1e-3}
_MOST_PADDING = {32: 20, 64: 1000}  # times the size that the data shows

Means = tuple[Scalar, ...]


class Sizes(NamedTuple):
    """Each is a pair, shaped like (x, y)."""

    uncancelled: Vector
    """How much the sums change when x and y change by random fractions of themselves."""
    typical: Vector
    """A size for each entry of x and y that does not vanish when that entry does."""
    padding: Vector
    """A share of the change under moves of the `typical` size, for sums whose terms all vanish."""


def measure(sums: Callable[[Vector, Vector], Vector], z: Vector, geometry: Geometry) -> Sizes:
    """The sizes of `sums(*z)`, which has one entry for each of z = (x, y).

    Unlike a norm of the operator, they show the scale of every row and column.
    """
    precision = jnp.finfo(geometry.norm.dtype)
    nudge = float(precision.eps) ** 0.5
    base, magnitudes = sums(*z), magnitude(z)
    metrics = geometry.curvatures if z[1] is None else geometry.columns, geometry.rows
    units = tuple(
        tree.apply(lambda _, m: tree.safe_divide(1, jnp.sqrt(m)), *pair)
        for pair in zip(z, metrics, strict=True)
    )

    def typical(means: Means) -> Vector:
        return tree.broadcast_to(tree.multiply(means, units), z)

    def weighted_means(weights: Vector) -> Means:
        """Of the magnitudes, in the metric's units."""
        halves = zip(magnitudes, units, weights, strict=True)
        means = (tree.safe_divide(tree.dot(m, w), tree.dot(u, w)) for m, u, w in halves)
        return tuple(mean.astype(geometry.norm.dtype) for mean in means)

    def draw(index: Array, found: Any) -> Any:
        uncancelled, padding, means = found
        is_first, is_relative = index == 0, index > _DRAWS
        reach = tree.where(is_relative, magnitudes, typical(means))
        moved = tree.add_scaled(z, tree.multiply(nudge, reach), tree.noise_like(z, index))
        after = sums(*stored(moved))
        change = stored(tree.apply(lambda a, b: finite(jnp.abs(a - b)) / nudge, after, base))
        # The first draw shows the scale of each entry. Under its weights, the large values of an
        # entry that hardly counts do not make those of the others seem small.
        means = jax.lax.cond(is_first, weighted_means, lambda _: means, change)
        uncancelled = tree.add(uncancelled, tree.where(is_relative, change, 0))
        return (
            uncancelled,
            tree.add(padding, tree.where(is_first | is_relative, tree.zeros_like(change), change)),
            means,
        )

    zeros = tree.zeros_like(magnitudes)
    start = zeros, zeros, weighted_means(tree.add(zeros, 1))
    uncancelled, padding, means = jax.lax.fori_loop(0, 2 * _DRAWS + 1, draw, start)
    return Sizes(
        uncancelled, typical(means), tree.multiply(_PADDING_SHARES[precision.bits], padding)
    )


def within_data(found: Sizes, problem: AbstractProblem, probe: Probe) -> Sizes:
    """`found` with less padding where the data shows an entry's scale.

    That is in the curvature or slope of h, or in a bound that Lx violates. Equilibrating L leaves
    open the scale of a block that shares no row with the rest.
    """
    if probe.y is None:
        return found
    bounds = problem.violated_bounds(tree.negate(probe.feasibility[2]))
    own = tree.zeros_like(found.padding[0])
    if (diagonal := problem.hessian_diagonal()) is not None:
        roots = tree.broadcast_to(jax.tree.map(jnp.sqrt, diagonal), own)
        forces = magnitude(*probe.stationarity[1:], found.uncancelled[0])
        largest = tree.largest(tree.apply(tree.safe_divide, forces, roots))
        own = tree.apply(
            lambda root, slope: jnp.where(root > 0, root * largest, abs(slope)),
            roots,
            probe.stationarity[1],
        )

    def cut(padding: Array, size: Array) -> Array:
        most = size * _MOST_PADDING[jnp.finfo(padding.dtype).bits]
        return jnp.where(size > 0, jnp.minimum(padding, most), padding)

    return found._replace(padding=tree.apply(cut, found.padding, magnitude((own, bounds))))


def relative_error(errors: Vector, sizes: Scale) -> Scalar:
    """The root mean square of errorᵢ/sizeᵢ, in which each entry counts whatever its units."""
    return tree.norm(tree.apply(ratio, errors, sizes)) / max(tree.size(errors), 1) ** 0.5


def ratio(error: Any, size: Any) -> Array:
    """error/size, or 0 if there is no error."""
    return jnp.maximum(error, 0) / jnp.where(error > 0, size, 1)


def magnitude(*vectors: Vector) -> Vector:
    """|a| + |b| + …, entry by entry."""
    return jax.tree.map(lambda *leaves: sum(map(jnp.abs, leaves)), *vectors)


def finite(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def uncancelled_bounds(x: Vector, y: Vector, geometry: Geometry) -> Float[Array, "2"]:
    """‖L‖‖x‖ + β_l‖y‖ and ‖L‖‖y‖ + β_h‖x‖, read through the geometry's metrics."""

    def through(vector: Vector, source: Scale, target: Scale, like: Vector) -> Scalar:
        return tree.weighted_norm(vector, source) * _typical_root(target, like)

    N, beta_h, beta_l, _, columns, rows, curvatures = geometry
    primal = N * through(x, columns, rows, y) + beta_l * tree.norm(y)
    dual = N * through(y, rows, columns, x) + beta_h * through(x, curvatures, curvatures, x)
    return jnp.stack([primal, dual])


def _typical_root(metric: Scale, like: Vector) -> Scalar:
    """The geometric mean of √metric, which a few huge entries do not sway."""
    if tree.size(like) == 0:
        return jnp.asarray(1.0)
    logs = tree.apply(
        lambda leaf, m: jnp.mean(jnp.log(jnp.where(m > 0, m, 1))) * leaf.size if leaf.size else 0.0,
        like,
        metric,
    )
    return jnp.exp(tree.total(logs) / (2 * tree.size(like)))
