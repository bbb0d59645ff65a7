"""Anderson's extrapolation of forward-backward steps, guarded by the projection of `GeneralAFBA`.

The guard follows Zhang, O'Donoghue and Boyd (2020): either the residuals of the extrapolations tend
to 0, or from some step on only projections are kept.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.internal import chosen
from afba_jax.base.tree import Count, Flag, Scalar, Scale, Vector
from afba_jax.methods import tuning
from afba_jax.methods.accelerations.linear_model import Model
from afba_jax.methods.base import State
from afba_jax.methods.metrics import Geometry, equilibrium
from afba_jax.methods.metrics.base import Adaptation, Leg
from afba_jax.methods.splittings.base import Splitting
from afba_jax.methods.splittings.secant import Secant, measured
from afba_jax.problems import Inclusion, Probe, Steps
from afba_jax.problems.base import far_off, resolved


class Landing(NamedTuple):
    """What is known at the last z̄ that was kept."""

    subgradient: Vector
    force: Vector
    residual: Vector
    image: Vector
    projection: Vector
    """Where the guard goes."""


class Guard(NamedTuple):
    """What decides whether an extrapolation stands, and how far the next may go."""

    is_active: Flag
    """Whether the trial is one."""
    jump: Scalar
    """Its length."""
    radius: Scalar
    """The limit on that. Where F levels off, its model has a zero absurdly far out."""
    least: Scalar
    """The least residual since a plain step."""
    first: Scalar
    kept: Count

    def accepts(self, residual: Scalar) -> Flag:
        envelope = tuning.ANDERSON_ENVELOPE * self.first / (self.kept + 1).astype(residual.dtype)
        is_good = residual <= jnp.minimum(tuning.ANDERSON_SETBACK * self.least, envelope)
        return is_good | ~self.is_active

    def after(self, residual: Scalar, move: Scalar, is_kept: Flag) -> "Guard":
        gains = self.is_active & (residual < self.least)
        radius = jnp.maximum(self.radius, jnp.where(gains, 2 * self.jump, 0))
        passed = self._replace(
            radius=jnp.maximum(radius, tuning.ANDERSON_REACH * move),
            least=jnp.where(self.is_active & ~gains, self.least, residual),
            first=jnp.where(self.first > 0, self.first, residual),
            kept=self.kept + self.is_active,
        )
        failed = self._replace(radius=jnp.where(self.is_active, self.jump / 2, self.radius))
        return tree.where(is_kept, passed, failed)


class Mark(NamedTuple):
    """Where the run stood at the last look at the metric."""

    x: Vector
    residual: Scalar


class AndersonState(State[Landing]):
    trial: Vector
    model: Model
    guard: Guard
    steepest: Scalar
    """The largest slope of late; −1 if there was only rounding to see."""
    count: Count
    is_refuted: Flag
    mark: Mark


class Anderson(Splitting[AndersonState]):
    """With F = M + C and T = J_{γA}(I − γF), a step evaluates F at a trial z and at z̄ = Tz.

    Both enter a linear model of z − Tz, whose zero is the next trial. Where that fails, the trial
    is the projection of the last good z onto its halfspace. Trials lie in the domain of A.
    All lengths are in the metric.
    """

    chooses_steps = False  # pyright: ignore  # its own backtracking covers C too

    def measure(self, problem: Inclusion, x: Vector, y: Vector) -> Geometry:
        return super().measure(problem, problem.within_domain(x), y)

    def start(self, problem: Inclusion, x: Vector, y: Vector, geometry: Geometry) -> AndersonState:
        geometry = _with_norm(geometry, geometry.norm + geometry.smoothness)
        x = problem.within_domain(x)
        # Until a step lands, the residual is large, or not finite if F is not.
        return self.step(problem, _fresh(x, far_off(x), problem.forward(x), geometry))

    def step(self, problem: Inclusion, state: AndersonState) -> AndersonState:
        z, old, gamma = state.trial, state.memory, state.steps.dual
        root = jax.tree.map(jnp.sqrt, state.geometry.columns)
        force = problem.forward(z)
        z_bar, new, secant = _landed(problem, state, force, root)

        residual = tree.norm(tree.divide(tree.add(new.subgradient, new.force), root))
        is_sound = secant.allows(gamma) & jnp.isfinite(residual)
        is_kept = is_sound & state.guard.accepts(residual)
        is_too_long = ~is_kept & ~state.guard.is_active
        x, landing = tree.where(is_kept, (z_bar, new), (state.x, old))
        guard = state.guard.after(residual, tree.norm(secant.move), is_kept)

        strength = tree.norm(tree.divide(force, root))
        says_more = residual > tuning.ROUNDING_MOVE * jnp.finfo(gamma.dtype).eps * strength
        norm, steepest = _followed(state, jnp.where(is_kept & says_more, secant.slope, -1))
        norm = jnp.where(is_too_long, secant.next_norm(norm, gamma, is_kept), norm)
        geometry = _with_norm(state.geometry, norm)

        link = tree.subtract((secant.move, z_bar), (old.residual, old.image))
        own = tree.subtract((new.residual, new.image), (secant.move, z_bar))
        model = state.model.with_pair(link, is_sound & (state.model.count > 0))
        model = model.with_pair(own, is_sound)
        # Another γ makes another T.
        model = model._replace(count=jnp.where(norm == state.geometry.norm, model.count, 0))

        leap = model.correction(new.residual)
        length = tree.norm(tree.multiply(root, leap))
        jump = jnp.minimum(length, guard.radius)
        guess = tree.add_scaled(new.image, tree.safe_divide(jump, length), leap)
        guard = guard._replace(is_active=is_kept & (model.count > 1) & (jump >= 0), jump=jump)
        again = tree.where(jnp.isfinite(strength), z, x)
        plain = tree.where(is_too_long, again, landing.projection)
        return state.replace(
            x=x,
            memory=landing,
            steps=_steps(geometry),
            geometry=geometry,
            trial=problem.within_domain(tree.where(guard.is_active, guess, plain)),
            model=model,
            guard=guard,
            steepest=steepest,
            count=state.count + 1,
            is_refuted=state.is_refuted | secant.refutes_monotonicity,
        )

    def probe(self, problem: Inclusion, state: AndersonState) -> Probe:
        # Evaluated afresh, since a resumed state may come from other data.
        terms: Any = (
            state.memory.subgradient,
            problem.forward(state.x),
            tree.broadcast(0.0, state.x),
        )
        return Probe(state.x, None, terms, (None, None, None))

    def review(
        self, problem: Inclusion, state: AndersonState, probe: Probe, clock: Count
    ) -> AndersonState:
        leg, is_due = Leg((state.mark.x, None), probe, clock, clock), equilibrium.is_due(clock)
        geometry, _, is_new = self.metric.retune(problem, state.geometry, Adaptation(), leg)
        is_stuck = is_due & (state.guard.least > tuning.ANDERSON_PROGRESS * state.mark.residual)
        fresh = _fresh(state.x, state.memory.subgradient, state.memory.force, geometry)
        # The envelope goes on, but for a new metric, in which its residuals mean nothing.
        guard = fresh.guard._replace(first=state.guard.first, kept=state.guard.kept)
        guard = tree.where(is_new, fresh.guard, guard)
        fresh = fresh.replace(guard=guard, count=state.count, is_refuted=state.is_refuted)
        marked = state.replace(
            mark=tree.where(is_due, Mark(state.x, state.guard.least), state.mark)
        )
        return chosen(is_new | is_stuck, fresh, marked)

    def refutes_monotonicity(self, state: AndersonState) -> Flag:
        return state.is_refuted


def _fresh(x: Vector, subgradient: Vector, force: Vector, geometry: Geometry) -> AndersonState:
    none, no, zero = jnp.zeros((), jnp.int32), jnp.asarray(False), jnp.zeros_like(geometry.norm)
    landing = Landing(subgradient, force, tree.zeros_like(x), x, x)
    guard, mark = Guard(no, zero, zero, zero, zero, none), Mark(x, zero + jnp.inf)
    fields = x, Model.empty(x), guard, zero - 1, none, no, mark
    return AndersonState(x, None, landing, _steps(geometry), geometry, *fields)


def _landed(
    problem: Inclusion, state: AndersonState, force: Vector, root: Scale
) -> tuple[Vector, Landing, Secant]:
    """The step from the trial. Its residual and its secant are scaled by the metric's `root`."""
    z, steps = state.trial, state.steps.primal
    z_bar, u = resolved(problem.resolvent, tree.subtract(z, tree.multiply(steps, force)), steps)
    force_bar = problem.forward(z_bar)
    image = problem.resolvent(tree.subtract(z_bar, tree.multiply(steps, force_bar)), steps)
    point, landed, residual = tree.multiply(3 * (root,), (z, z_bar, tree.subtract(z_bar, image)))
    before, after, w = tree.divide((force, force_bar, tree.add(u, force_bar)), 3 * (root,))
    secant = measured(point, landed, before, after, state.geometry.norm)
    alpha = tree.safe_ratio(jnp.maximum(tree.dot(w, secant.move), 0), tree.squared_norm(w))
    projection = tree.add_scaled(z, -alpha, tree.divide(w, root))
    return z_bar, Landing(u, force_bar, residual, image, projection), secant


def _followed(state: AndersonState, slope: Scalar) -> tuple[Scalar, Scalar]:
    """The estimate of the Lipschitz constant, which changes only now and then; and `steepest`."""
    norm, steepest = state.geometry.norm, jnp.maximum(state.steepest, slope)
    is_due = (state.count + 1) % tuning.ANDERSON_PERIOD == 0
    is_off = (steepest > tuning.ANDERSON_SLACK * norm) | (tuning.ANDERSON_SLACK * steepest < norm)
    fitted = jnp.maximum(steepest, norm / tuning.MOST_RISE)
    faded = jnp.where(steepest > 0, steepest / 2, -1)
    return jnp.where(is_due & is_off & (steepest >= 0), fitted, norm), jnp.where(
        is_due, faded, steepest
    )


def _with_norm(geometry: Geometry, norm: Scalar) -> Geometry:
    """One constant stands for M and C together."""
    norm = jnp.where(norm > 0, norm, geometry.balance)
    return geometry._replace(norm=norm, smoothness=jnp.zeros_like(norm))


def _steps(geometry: Geometry) -> Steps:
    return geometry.steps_of(tuning.FORWARD_SHARE / geometry.norm)
