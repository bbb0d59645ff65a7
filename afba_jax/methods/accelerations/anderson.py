"""Anderson's extrapolation of forward-backward steps, guarded by the projection of `GeneralAFBA`.

The guard follows Zhang, O'Donoghue and Boyd (2020): either the residuals of the extrapolations tend
to 0, or from some step on only projections are kept.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import dense, tree
from afba_jax.base.batching import one_at_a_time
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.base import Method, State
from afba_jax.methods.metrics import Geometry
from afba_jax.methods.splittings.secant import measured
from afba_jax.problems import Inclusion, Probe, Steps
from afba_jax.problems.base import far_off, resolved


class Model(NamedTuple):
    """Differences of the residuals z − Tz, of norm 1, and of the images Tz, along a first axis."""

    residuals: Vector
    images: Vector
    gram: Float[Array, "memory memory"]
    count: Count
    """How many have come since it was cleared."""

    def with_pair(self, pair: tuple[Vector, Vector], is_wanted: Flag) -> "Model":
        size, slot = tree.norm(pair[0]), self.count % len(self.gram)
        is_wanted &= (size > 0) & jnp.isfinite(size + tree.norm(pair[1]))
        pair = tree.multiply(tree.safe_divide(1, size), pair)
        residuals, images = jax.tree.map(
            lambda rows, new: rows.at[slot].set(jnp.where(is_wanted, new, rows[slot])),
            (self.residuals, self.images),
            pair,
        )
        products = _products(residuals, jax.tree.map(lambda rows: rows[slot], residuals))
        gram = self.gram.at[slot].set(products).at[:, slot].set(products)
        return Model(residuals, images, gram, self.count + is_wanted)

    def correction(self, residual: Vector) -> Vector:
        """From the image of a point with this residual, to that of the least under the model."""
        is_used, eps = jnp.arange(len(self.gram)) < self.count, jnp.finfo(self.gram.dtype).eps
        ridge = float(eps) ** tuning.ANDERSON_RIDGE / len(self.gram)
        gram = jnp.where(is_used & is_used[:, None], self.gram, 0) + ridge * jnp.eye(len(is_used))
        products = jnp.where(is_used, _products(self.residuals, residual), 0)
        system = tree.stop_gradient((gram.astype(products.dtype), products))
        weights = one_at_a_time(lambda system: jnp.linalg.solve(*system), system)
        return jax.tree.map(lambda rows: -jnp.tensordot(weights, rows, 1), self.images)


class Landing(NamedTuple):
    """What is known at the last z̄ that was kept."""

    subgradient: Vector
    force: Vector
    residual: Vector
    image: Vector
    projection: Vector
    """Where the guard goes."""


class AndersonState(State[Landing]):
    trial: Vector
    is_extrapolated: Flag
    model: Model
    radius: Scalar
    """How far an extrapolation may go. Where F levels off, its model has a zero far out."""
    jump: Scalar
    """How far the trial did."""
    least: Scalar
    """The least residual since a plain step."""
    first: Scalar
    extrapolations: Count
    steepest: Scalar
    """The largest slope of late; −1 if there was only rounding to see."""
    count: Count
    is_refuted: Flag


class Anderson(Method[AndersonState]):
    """With F = M + C and T = J_{γA}(I − γF), a step evaluates F at a trial z and at z̄ = Tz.

    Both enter a linear model of z − Tz, whose zero is the next trial. Where that fails, the trial
    is the projection of the last good z onto its halfspace. Trials lie in the domain of A.
    """

    chooses_steps = False  # pyright: ignore  # its own backtracking covers C too

    def measure(self, problem: Inclusion, x: Vector, y: Vector) -> Geometry:
        return super().measure(problem, problem.within_domain(x), y)

    def start(self, problem: Inclusion, x: Vector, y: Vector, geometry: Geometry) -> AndersonState:
        x, dtype = problem.within_domain(x), geometry.norm.dtype
        room = tuning.ANDERSON_ENTRIES // (2 * max(dense.real_size(x), 1))
        size = min(max(room, tuning.ANDERSON_MEMORY[0]), tuning.ANDERSON_MEMORY[1])
        rows = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), x)
        none, no, zero = jnp.zeros((), jnp.int32), jnp.asarray(False), jnp.zeros((), dtype)
        model = Model(rows, rows, jnp.zeros((size, size), dtype), none)
        # Until a step lands, the residual is large, or not finite if F is not.
        landing = Landing(far_off(x), problem.forward(x), tree.zeros_like(x), x, x)
        geometry = _with_norm(geometry, geometry.norm + geometry.smoothness)
        fields = x, no, model, zero, zero, zero, zero, none, zero - 1, none, no
        return self.step(problem, AndersonState(x, y, landing, _steps(geometry), geometry, *fields))

    def step(self, problem: Inclusion, state: AndersonState) -> AndersonState:
        z, old, gamma, N = state.trial, state.memory, state.steps.primal, state.geometry.norm
        force = problem.forward(z)
        z_bar, u = resolved(problem.resolvent, tree.add_scaled(z, -gamma, force), gamma)
        force_bar = problem.forward(z_bar)
        secant = measured(z, z_bar, force, force_bar, N)
        image = problem.resolvent(tree.add_scaled(z_bar, -gamma, force_bar), gamma)
        w = tree.add(u, force_bar)
        alpha = tree.safe_ratio(jnp.maximum(tree.dot(w, secant.move), 0), tree.squared_norm(w))
        new = Landing(
            u, force_bar, tree.subtract(z_bar, image), image, tree.add_scaled(z, -alpha, w)
        )

        residual, is_guess = tree.stop_gradient(tree.norm(w)), state.is_extrapolated
        first = jnp.where(state.first > 0, state.first, residual)
        envelope = tuning.ANDERSON_ENVELOPE * first / (state.extrapolations + 1).astype(N.dtype)
        is_good = residual <= jnp.minimum(tuning.ANDERSON_SETBACK * state.least, envelope)
        is_sound = secant.allows(gamma) & jnp.isfinite(residual)
        is_kept = is_sound & (is_good | ~is_guess)
        is_too_long = ~is_guess & ~is_kept

        link = tree.subtract((secant.move, z_bar), (old.residual, old.image))
        own = tree.subtract((new.residual, image), (secant.move, z_bar))
        model = state.model.with_pair(link, is_sound & (state.model.count > 0))
        model = model.with_pair(own, is_sound)

        says_more = residual > tuning.ROUNDING_MOVE * jnp.finfo(N.dtype).eps * tree.norm(force)
        steepest = jnp.maximum(state.steepest, jnp.where(is_kept & says_more, secant.slope, -1))
        is_due = (state.count + 1) % tuning.ANDERSON_PERIOD == 0
        is_off = (steepest > tuning.ANDERSON_SLACK * N) | (tuning.ANDERSON_SLACK * steepest < N)
        is_new = is_too_long | (is_due & is_off & (steepest >= 0))
        norm = jnp.where(is_new, jnp.maximum(steepest, N / tuning.MOST_RISE), N)
        geometry = _with_norm(
            state.geometry, jnp.where(is_too_long, secant.next_norm(N, gamma, is_kept), norm)
        )
        model = model._replace(count=jnp.where(is_new, 0, model.count))

        x, landing = tree.where(is_kept, (z_bar, new), (state.x, old))
        is_extrapolated = is_kept & (model.count > 1)
        again = tree.where(jnp.isfinite(tree.norm(force)), z, x)
        plain = tree.where(is_too_long, again, landing.projection)
        radius = jnp.where(
            residual < state.least, jnp.maximum(state.radius, 2 * state.jump), state.radius
        )
        radius = jnp.where(is_guess, jnp.where(is_kept, radius, state.jump / 2), state.radius)
        radius = jnp.maximum(
            radius, jnp.where(is_kept, tuning.ANDERSON_REACH * tree.norm(secant.move), 0)
        )
        leap = model.correction(new.residual)
        jump = jnp.minimum(tree.norm(leap), radius)
        guess = tree.add_scaled(image, tree.safe_divide(jump, tree.norm(leap)), leap)
        trial = tree.where(is_extrapolated & jnp.isfinite(jump), guess, plain)
        least = jnp.where(is_guess, jnp.minimum(state.least, residual), residual)
        return state.replace(
            x=x,
            memory=landing,
            steps=_steps(geometry),
            geometry=geometry,
            trial=problem.within_domain(trial),
            is_extrapolated=is_extrapolated,
            model=model,
            radius=radius,
            jump=jnp.nan_to_num(jump),
            least=jnp.where(is_kept, least, state.least),
            first=jnp.where(is_kept, first, state.first),
            extrapolations=state.extrapolations + (is_kept & is_guess),
            steepest=jnp.where(is_due, jnp.where(steepest > 0, steepest / 2, -1), steepest),
            count=state.count + 1,
            is_refuted=state.is_refuted | secant.refutes_monotonicity,
        )

    def probe(self, problem: Inclusion, state: AndersonState) -> Probe:
        terms: Any = state.memory.subgradient, state.memory.force, tree.broadcast(0.0, state.x)
        return Probe(state.x, None, terms, (None, None, None))

    def refutes_monotonicity(self, state: AndersonState) -> Flag:
        return state.is_refuted


def _with_norm(geometry: Geometry, norm: Scalar) -> Geometry:
    """One constant stands for M and C together."""
    norm = jnp.where(norm > 0, norm, geometry.balance)
    return geometry._replace(norm=norm, smoothness=jnp.zeros_like(norm))


def _steps(geometry: Geometry) -> Steps:
    return Steps(*2 * [tuning.FORWARD_SHARE / geometry.norm])


def _products(rows: Vector, vector: Vector) -> Array:
    parts = jax.tree.map(lambda a, v: jnp.tensordot(a, jnp.conj(v), v.ndim).real, rows, vector)
    return sum(jax.tree.leaves(parts))  # pyright: ignore
