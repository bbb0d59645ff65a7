"""Diagonal steps that follow how far each entry of x and y still has to travel."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.clock import at_doubling
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Flag, Scalar, Scale, Vector
from afba_jax.methods import tuning
from afba_jax.methods.metrics.balance import rebalanced
from afba_jax.methods.metrics.base import Adaptation, Leg, Retuned
from afba_jax.methods.metrics.diagonal import DiagonalMetric, dominating_metrics
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.problems import Problem


class Weights(Adaptation):
    base: Geometry
    """The geometry at the start."""
    weights: tuple[Vector, Vector]
    """The squared sizes of the entries of x and y, relative to what `base` takes them to be."""
    exchange: Scalar
    """The balance in the metrics of `base`, over that in the current ones."""

    def reference(self, geometry: Geometry) -> Geometry:
        return self.base._replace(balance=geometry.balance * self.exchange)


class AdaptiveMetric(DiagonalMetric):
    """Cⱼ = Σᵢ|Lᵢⱼ|sᵢ/dⱼ and Rᵢ = Σⱼ|Lᵢⱼ|dⱼ/sᵢ, for sizes d and s that adapt.

    Any positive d and s give valid steps. The distance to a solution in the metric of the steps,
    which bounds the work, is least for d = |x − x*| and s = |y − y*|. So d and s move toward the
    distances travelled since the last restart, a few times in each doubling of the step number.
    """

    name: ClassVar[str] = "adaptive diagonal"

    def adaptation(self, geometry: Geometry) -> Weights:
        weights = jax.tree.map(jnp.ones_like, (geometry.columns, geometry.rows))
        return Weights(geometry, weights, jnp.ones_like(geometry.balance))

    def retune(
        self, problem: Problem, geometry: Geometry, adaptation: Weights, leg: Leg
    ) -> Retuned[Weights]:
        problem, old, known, leg = tree.stop_gradient((problem, geometry, adaptation, leg))

        def considered() -> Retuned[Weights]:
            z = leg.end.x, leg.end.y
            move = tree.subtract(z, leg.start)
            helps = _has_settled(old, z, move, leg) & (known.base.norm >= tuning.LEAST_NORM)
            new, learned = tree.where(helps, _updated(problem, old, known, move), (old, known))
            return Retuned(new, learned, helps)

        is_due = (leg.clock >= tuning.FIRST_REWEIGHTING) & at_doubling(
            leg.clock, tuning.REWEIGHTINGS
        )
        return jax.lax.cond(is_due, considered, lambda: Retuned(old, known, jnp.asarray(False)))

    def rebalance(self, problem: Problem, geometry: Geometry, leg: Leg) -> Geometry:
        # The weights already hold back an entry of y that drifts.
        return rebalanced(problem, geometry, leg.end, leg.start, None)


def _lengths(z: Vector, geometry: Geometry) -> Float[Array, "2"]:
    metrics = geometry.columns, geometry.rows
    return tree.norms(*zip(z, metrics, strict=True))


def _has_settled(geometry: Geometry, z: Vector, move: Vector, leg: Leg) -> Flag:
    usual = jnp.minimum(tuning.IN_FLIGHT, tuning.OUTRUNNING * leg.steps / leg.clock)
    shares = jnp.stack([tuning.IN_FLIGHT, usual]).astype(geometry.norm.dtype)
    return jnp.all(_lengths(move, geometry) <= shares * _lengths(z, geometry))


def _updated(
    problem: Problem, old: Geometry, known: Weights, move: Vector
) -> tuple[Geometry, Weights]:
    base, (dx, dy) = known.base, move
    weights = (
        _reweighted(known.weights[0], dx, base.columns, problem.pool),
        _reweighted(known.weights[1], dy, base.rows, problem.dual_pool),
    )
    sizes = jax.tree.map(lambda w, m: jnp.sqrt(w / m), weights, (base.columns, base.rows))
    L = problem.coupling.bind(space_of(dx))  # pyright: ignore
    columns, rows = dominating_metrics(problem, L, *tree.broadcast_to(sizes, move))
    new = old._replace(columns=columns, rows=rows, norm=jnp.ones_like(old.norm))
    stretch = tree.safe_divide(_lengths(move, new), _lengths(move, old), 1)
    factor = stretch[1] / stretch[0]
    return new._replace(balance=old.balance * factor), Weights(
        base, weights, known.exchange / factor
    )


def _reweighted(
    weights: Scale, move: Vector, metric: Scale, pool: Callable[[Vector], Scale]
) -> Scale:
    move = tree.multiply(tree.safe_divide(1, tree.largest(move)), move)
    squares = pool(tree.apply(lambda d, m, w: jnp.abs(d) ** 2 * m / w, move, metric, weights))
    count = tree.count(squares)
    mean = tree.total(squares) / count
    logs = jax.tree.map(
        lambda w, s: (
            tuning.WEIGHT_MEMORY * jnp.log(w)
            + tuning.WEIGHT_GAIN * jnp.log(tree.safe_divide(s, mean) + tuning.WEIGHT_FLOOR)
        ),
        weights,
        squares,
    )
    # A step that is too short for its entry would turn rounding errors into a residual.
    centre, least = tree.total(logs) / count, jnp.finfo(mean.dtype).eps ** 0.5
    return jax.tree.map(
        lambda log: jnp.clip(jnp.exp(log - centre), least, tuning.MOST_WEIGHT), logs
    )
