"""Anderson's extrapolation of forward-backward steps, guarded by the projection of `GeneralAFBA`.

The guard follows Zhang, O'Donoghue and Boyd (2020): either the residuals of the extrapolations tend
to 0, or from some step on only projections are kept.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.accelerations.linear_model import Model
from afba_jax.methods.base import Method, State
from afba_jax.methods.metrics import Geometry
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


class AndersonState(State[Landing]):
    trial: Vector
    model: Model
    guard: Guard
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
        x, geometry = (
            problem.within_domain(x),
            _with_norm(geometry, geometry.norm + geometry.smoothness),
        )
        none, no, zero = jnp.zeros((), jnp.int32), jnp.asarray(False), jnp.zeros_like(geometry.norm)
        # Until a step lands, the residual is large, or not finite if F is not.
        landing = Landing(far_off(x), problem.forward(x), tree.zeros_like(x), x, x)
        fields = x, Model.empty(x), Guard(no, zero, zero, zero, zero, none), zero - 1, none, no
        return self.step(problem, AndersonState(x, y, landing, _steps(geometry), geometry, *fields))

    def step(self, problem: Inclusion, state: AndersonState) -> AndersonState:
        z, old, gamma = state.trial, state.memory, state.steps.primal
        force = problem.forward(z)
        z_bar, new, secant = _landed(problem, z, force, gamma, state.geometry.norm)

        residual = tree.norm(tree.add(new.subgradient, new.force))
        is_sound = secant.allows(gamma) & jnp.isfinite(residual)
        is_kept = is_sound & state.guard.accepts(residual)
        is_too_long = ~is_kept & ~state.guard.is_active
        x, landing = tree.where(is_kept, (z_bar, new), (state.x, old))
        guard = state.guard.after(residual, tree.norm(secant.move), is_kept)

        says_more = residual > tuning.ROUNDING_MOVE * jnp.finfo(gamma.dtype).eps * tree.norm(force)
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
        jump = jnp.minimum(tree.norm(leap), guard.radius)
        guess = tree.add_scaled(new.image, tree.safe_divide(jump, tree.norm(leap)), leap)
        guard = guard._replace(is_active=is_kept & (model.count > 1) & (jump >= 0), jump=jump)
        again = tree.where(jnp.isfinite(tree.norm(force)), z, x)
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
        terms: Any = state.memory.subgradient, state.memory.force, tree.broadcast(0.0, state.x)
        return Probe(state.x, None, terms, (None, None, None))

    def refutes_monotonicity(self, state: AndersonState) -> Flag:
        return state.is_refuted


def _landed(
    problem: Inclusion, z: Vector, force: Vector, gamma: Scalar, norm: Scalar
) -> tuple[Vector, Landing, Secant]:
    z_bar, u = resolved(problem.resolvent, tree.add_scaled(z, -gamma, force), gamma)
    force_bar = problem.forward(z_bar)
    secant, w = measured(z, z_bar, force, force_bar, norm), tree.add(u, force_bar)
    image = problem.resolvent(tree.add_scaled(z_bar, -gamma, force_bar), gamma)
    alpha = tree.safe_ratio(jnp.maximum(tree.dot(w, secant.move), 0), tree.squared_norm(w))
    projection = tree.add_scaled(z, -alpha, w)
    return z_bar, Landing(u, force_bar, tree.subtract(z_bar, image), image, projection), secant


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
    return Steps(*2 * [tuning.FORWARD_SHARE / geometry.norm])
