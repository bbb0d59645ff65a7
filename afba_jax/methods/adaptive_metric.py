"""Diagonal steps that follow how far each entry of x and y still has to travel."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.spaces import space_of
from afba_jax.base.term import replace
from afba_jax.base.tree import Flag, Scalar, Scale, Vector
from afba_jax.methods.base import Condition, Count, Method, Repeat, Wrapper
from afba_jax.methods.geometry import Geometry
from afba_jax.methods.halpern import Halpern, HalpernState
from afba_jax.methods.preconditioning import dominating_metrics
from afba_jax.problems import Probe, Problem

# weight ← weight^memory · (share of the squared move + floor)^gain. Step counts on LPs and QPs
# hardly change for a memory of 0.7 to 1, a gain of 0.5 to 0.8 and a floor of 1e-3 to 1e-2.
_MEMORY, _GAIN, _FLOOR = 0.8, 0.7, 3e-3
_FIRST_UPDATE = 128
# Below this norm the signs of L cancel so much that |L| is a poor guide, as for a random matrix.
_LEAST_NORM = 0.5
# A variable whose last move is this much of its size may be drifting to a proof of infeasibility,
# which only shows under steady steps. So may a y that moves this much faster than its average.
_IN_FLIGHT, _OUTRUNNING = 0.8, 1.6


class AdaptiveState(Wrapper):
    base: Geometry
    """The geometry at the start."""
    weights: tuple[Vector, Vector]
    """The squared sizes of the entries of x and y, relative to what `base` takes them to be."""
    exchange: Scalar
    """The balance in the metrics of `base`, over that in the current ones."""

    @property
    def geometry(self) -> Geometry:
        # Tolerances and derivatives are measured in metrics that do not depend on the path.
        return self.base._replace(balance=self.inner.geometry.balance * self.exchange)


class AdaptiveMetric(Method):
    """`method`, with Cⱼ = Σᵢ|Lᵢⱼ|sᵢ/dⱼ and Rᵢ = Σⱼ|Lᵢⱼ|dⱼ/sᵢ for sizes d and s that adapt.

    Any positive d and s give valid steps. The distance to a solution in the metric of the steps,
    which bounds the work, is least for d = |x − x*| and s = |y − y*|. So d and s move toward the
    distances travelled since the last restart, four times in each doubling of the step number.
    """

    method: Halpern

    def measure(self, problem: Problem, x: Vector, y: Vector) -> Geometry:
        return self.method.measure(problem, x, y)

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> AdaptiveState:
        weights = jax.tree.map(jnp.ones_like, (geometry.columns, geometry.rows))
        inner = self.method.start(problem, x, y, geometry)
        return AdaptiveState(inner, geometry, weights, jnp.ones_like(geometry.balance))

    def step(self, problem: Problem, state: AdaptiveState) -> AdaptiveState:
        return replace(state, inner=self.method.step(problem, state.inner))

    def run(self, problem: Problem, state: Any, clock: Count, count: Count, repeat: Repeat) -> Any:
        return replace(state, inner=self.method.run(problem, state.inner, clock, count, repeat))

    def probe(self, problem: Problem, state: AdaptiveState) -> Probe:
        return self.method.probe(problem, state.inner)

    def review(self, problem: Problem, state: AdaptiveState, probe: Probe, clock: Count) -> Any:
        halpern: HalpernState = state.inner
        kept = tree.stop_gradient((halpern.geometry, state.weights, state.exchange))
        data, seen, z = tree.stop_gradient((problem, state, (probe.x, probe.y)))

        def considered() -> Any:
            move = tree.subtract(z, seen.inner.anchor[:2])
            helps = _helps(seen, z, move, clock)
            return helps, tree.where(helps, _updated(data, seen, move), kept)

        changed, update = jax.lax.cond(_is_due(clock), considered, lambda: (False, kept))
        geometry, weights, exchange = update
        # An anchor as old as the run forces a restart, which derives the new steps.
        age = jnp.where(changed, clock, halpern.age)
        halpern = replace(halpern, inner=halpern.inner.replace(geometry=geometry), age=age)
        halpern = self.method.review(problem, halpern, probe, clock)
        return AdaptiveState(halpern, state.base, weights, exchange)

    def conditions(self, problem: Problem, state: AdaptiveState) -> list[Condition]:
        return self.method.conditions(problem, state.inner)


def _is_due(clock: Count) -> Flag:
    """Whether the step number has no more than three leading binary digits."""
    return (clock >= _FIRST_UPDATE) & (8 * (clock & -clock) > clock)


def _lengths(z: Vector, geometry: Geometry) -> Float[Array, "2"]:
    metrics = geometry.columns, geometry.rows
    return jnp.stack([tree.weighted_norm(*pair) for pair in zip(z, metrics, strict=True)])


def _helps(state: AdaptiveState, z: Vector, move: Vector, clock: Count) -> Flag:
    geometry = state.inner.geometry
    usual = jnp.minimum(_IN_FLIGHT, _OUTRUNNING * state.inner.age / clock)
    shares = jnp.stack([_IN_FLIGHT, usual]).astype(geometry.norm.dtype)
    settled = jnp.all(_lengths(move, geometry) <= shares * _lengths(z, geometry))
    # A method in an opening phase, shown by a negative age, keeps its steps.
    return settled & (state.inner.age > 0) & (state.base.norm >= _LEAST_NORM)


def _updated(problem: Problem, state: AdaptiveState, move: Vector) -> tuple[Geometry, Any, Scalar]:
    base, old, (dx, dy) = state.base, state.inner.geometry, move
    weights = (
        _reweighted(state.weights[0], dx, base.columns, problem.pool),
        _reweighted(state.weights[1], dy, base.rows, problem.dual_pool),
    )
    sizes = jax.tree.map(lambda w, m: jnp.sqrt(w / m), weights, (base.columns, base.rows))
    L = problem.coupling.bind(space_of(dx))  # pyright: ignore
    columns, rows = dominating_metrics(problem, L, *tree.broadcast_to(sizes, move))
    new = old._replace(columns=columns, rows=rows, norm=jnp.ones_like(old.norm))
    stretch = tree.safe_divide(_lengths(move, new), _lengths(move, old), 1)
    factor = stretch[1] / stretch[0]
    return new._replace(balance=old.balance * factor), weights, state.exchange / factor


def _reweighted(weights: Scale, move: Vector, metric: Scale, pool: Any) -> Scale:
    move = tree.multiply(tree.safe_divide(1, tree.largest(move)), move)
    squares = pool(tree.apply(lambda d, m, w: jnp.abs(d) ** 2 * m / w, move, metric, weights))
    count = max(tree.size(squares), 1)
    mean = tree.total(squares) / count
    logs = jax.tree.map(
        lambda w, s: _MEMORY * jnp.log(w) + _GAIN * jnp.log(tree.safe_divide(s, mean) + _FLOOR),
        weights,
        squares,
    )
    # A step that is too short for its entry would turn rounding errors into a residual.
    centre, reach = tree.total(logs) / count, -jnp.log(jnp.finfo(mean.dtype).eps) / 2
    return jax.tree.map(lambda log: jnp.exp(jnp.clip(log - centre, -reach, reach)), logs)
