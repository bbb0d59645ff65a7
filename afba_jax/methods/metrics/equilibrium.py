"""Diagonal steps for an inclusion, whose entries may be prices, flows or anything else."""

from typing import ClassVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.clock import at_doubling
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.tree import Count, Flag, Scale, Vector
from afba_jax.methods import tuning
from afba_jax.methods.metrics.base import Adaptation, Leg, Metric, Retuned
from afba_jax.methods.metrics.diagonal import scaled_norm
from afba_jax.methods.metrics.geometry import Geometry, local_smoothness
from afba_jax.methods.metrics.probing import squared_sums
from afba_jax.operators import Operator
from afba_jax.problems import Inclusion, Probe


class EquilibriumMetric(Metric):
    """Cᵢ = fᵢ/dᵢ, where dᵢ is how far an entry travels, and fᵢ the force that such moves put on it.

    The entries of M cannot show the units: a price and a quantity may be coupled by a 1. So steps
    start even, and d comes from the last leg. An entry that rested gets the d at which it would do
    a share of the mean work dᵢfᵢ. None of this depends on the unit of any entry.
    """

    name: ClassVar[str] = "adaptive diagonal"

    def measure(self, problem: Inclusion, x: Vector, y: Vector) -> Geometry:
        ones = problem.pool(tree.add(tree.magnitude(tree.zeros_like(x)), 1))
        return super().measure(problem, x, y)._replace(columns=ones, curvatures=ones)

    def retune(
        self, problem: Inclusion, geometry: Geometry, adaptation: Adaptation, leg: Leg
    ) -> Retuned[Adaptation]:
        problem, old, leg = tree.stop_gradient((problem, geometry, leg))
        z, kept = leg.end.x, Retuned(old, adaptation, jnp.asarray(False))
        if tree.size(old.columns) <= 1:
            return kept

        def considered() -> Retuned[Adaptation]:
            d, forces = _sizes(problem, self.response(problem, leg.end), old.columns, leg)
            stiffness = tree.multiply(old.norm + old.smoothness, old.columns)
            wanted = tree.finite(tree.divide(forces, d))
            # An entry that feels nothing keeps its step, and has no say.
            columns = tree.apply(lambda new, old: jnp.where(new > 0, new, old), wanted, stiffness)
            d = tree.broadcast_to(tree.apply(lambda d, new: d * (new > 0), d, wanted), z)
            # The squared distance in the metric of the steps bounds their number.
            now, then = tree.norms((d, stiffness), (d, columns))
            has_changed = now**2 > tuning.RESCALING_GAIN * then**2
            new = old._replace(columns=columns, curvatures=columns)
            new = jax.lax.cond(
                eqxi.unvmap_any(has_changed),
                lambda: tree.where(has_changed, self.with_bounds(problem, z, new), old),
                lambda: old,
            )
            return Retuned(new, adaptation, has_changed)

        return jax.lax.cond(is_due(leg.clock), considered, lambda: kept)

    def rebalance(self, problem: Inclusion, geometry: Geometry, leg: Leg) -> Geometry:
        return geometry

    def response(self, problem: Inclusion, at: Probe) -> LinearMap:
        """How M + C changes for a move, by a secant within the domain of A."""
        return lambda move: tree.subtract(
            problem.forward(problem.within_domain(tree.add(at.x, move))), at.stationarity[1]
        )

    def with_bounds(self, problem: Inclusion, z: Vector, geometry: Geometry) -> Geometry:
        """The slope is about 1 in new columns, which will do for a method that backtracks."""
        return geometry._replace(norm=jnp.ones_like(geometry.norm))


class BoundedEquilibriumMetric(EquilibriumMetric):
    """The same for constant steps, which need a linear M and true bounds on M and C."""

    def response(self, problem: Inclusion, at: Probe) -> LinearMap:
        bound, M = problem.curvature_bound(at.x), problem.M
        return bound if M is None else lambda move: tree.magnitude(M(move), bound(move))

    def with_bounds(self, problem: Inclusion, z: Vector, geometry: Geometry) -> Geometry:
        C = geometry.columns
        if isinstance(problem.M, Operator):
            geometry = geometry._replace(norm=scaled_norm(problem.M, C, C, z))
        if problem.C is not None:
            geometry = geometry._replace(smoothness=local_smoothness(problem, z, C))
        return geometry


def is_due(clock: Count) -> Flag:
    return (clock >= tuning.FIRST_RESCALING) & at_doubling(clock, tuning.RESCALINGS)


def _sizes(
    problem: Inclusion, response: LinearMap, columns: Scale, leg: Leg
) -> tuple[Scale, Scale]:
    """d and f, each of which depends on the other."""
    z, eps = leg.end.x, jnp.finfo(tree.real_dtype(leg.end.x)).eps
    # A secant cannot show a change that is under the rounding of the force.
    residual = tree.magnitude(leg.end.dual_residual, tree.multiply(eps, leg.end.stationarity[1]))

    def forces_of(d: Scale, round: Count) -> Vector:
        squares = squared_sums(response, z, tree.squares(d), round)
        return tree.add(jax.tree.map(jnp.sqrt, squares), residual)

    moves = problem.pool(_ways(leg, residual, forces_of(tree.magnitude(z), leg.clock)))
    share = tuning.RESTING_WORK / tree.count(z)
    length = tree.norms((moves, columns))[0] * share**0.5
    usual = tree.multiply(length, jax.tree.map(jax.lax.rsqrt, columns))

    def refined(round: Count, last: tuple[Scale, Scale]) -> tuple[Scale, Scale]:
        work = share * tree.totals(tree.broadcast_to(tree.multiply(moves, last[1]), z))[0]

        def toward(d: Array, force: Array, move: Array, usual: Array) -> Array:
            # An entry's own d adds to its force, so d goes only halfway once it counts there.
            rest = tree.safe_divide(work, force, usual)
            halfway = jnp.sqrt(d) * jnp.sqrt(move + rest)
            return jnp.where(round > 1, halfway, move + jnp.minimum(rest, usual))

        d = tree.where(round > 0, tree.apply(toward, *last, moves, usual), moves)
        return d, problem.pool(forces_of(d, round))

    return jax.lax.fori_loop(0, tuning.RESCALING_PASSES, refined, (moves, columns))


def _ways(leg: Leg, residual: Vector, terms: Vector) -> Vector:
    """The moves over the leg, and the share of z by which its work is out of balance.

    A slow drift shows little of its way. And the rounding of z shakes others as a move would.
    """
    size = tree.magnitude(leg.end.x)
    unbalanced, whole = tree.totals(tree.products(size, residual), tree.products(size, terms))
    error = tree.safe_divide(unbalanced, whole) + jnp.finfo(whole.dtype).eps ** 0.5
    return tree.add_scaled(tree.magnitude(tree.subtract(leg.end.x, leg.start[0])), error, size)
