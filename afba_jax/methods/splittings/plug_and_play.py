"""PD3O for a problem with a `Denoiser`, which it calls at that term's own step and no other."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.spaces import space_of
from afba_jax.base.term import replace
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.base import Method
from afba_jax.methods.metrics.geometry import Geometry, local_smoothness
from afba_jax.methods.splittings.pd3o import PD3O, Governing, PD3OState
from afba_jax.operators import Identity
from afba_jax.problems import Probe, Problem, Steps
from afba_jax.problems.base import resolved


class PlugState(eqx.Module):
    inner: PD3OState
    """That of the problem with every denoiser in g."""
    steps: Steps
    """Those of the fixed-point equation, which h does not shorten."""
    pace: Scalar
    """The length of the last step. It never grows if the denoisers are firmly nonexpansive."""
    least_pace: Scalar
    since: Count
    """The step at which that was found."""
    anchor: Vector
    """(y, memory) of `inner` at the last review."""
    path: Scalar
    """The sum of the paces since then."""
    has_dual_f: bool = eqx.field(static=True)

    @property
    def x(self) -> Vector:
        return self.inner.x

    @property
    def y(self) -> Vector:
        if not self.has_dual_f:
            return self.inner.y
        return self.inner.y[0] if len(self.inner.y) == 2 else None

    @property
    def geometry(self) -> Geometry:
        return self.inner.geometry


class PlugAndPlay(Method[PlugState]):
    """`PD3O` with each denoiser D of step s as a dual term, whose step is 1/s.

    The primal step is then free to suit h and L, so it converges for any s if D is firmly
    nonexpansive. For D and h alone and sβ_h ≤ 1.8 it is x⁺ = D(x − s∇h(x)), which converges for any
    averaged D too. Momentum and reflection would ask more of D, so it has neither.
    """

    def measure(self, problem: Problem, x: Vector, y: Vector) -> Geometry:
        """The usual one would call each prox at far longer steps, to find the balance."""
        problem, x = tree.stop_gradient((problem, x))
        squares = [L.bind(space_of(x)).norm() ** 2 for _, L, _ in problem.dual_terms]
        squares = [jnp.where(square > 0, square, 1) for square in squares]
        rows = tuple(squares) if problem.is_listed else squares[0] if squares else 1.0
        # Every term may load the primal step as much as the stiffest denoiser does.
        primal, dual = problem.pinned(Steps(jnp.inf, 0.0))
        load = tree.largest([1 / primal, tree.combine(jnp.multiply, dual, rows)])
        norm, beta_h = len(squares) ** 0.5, problem.smoothness()
        beta_h = local_smoothness(problem, x) if beta_h is None else beta_h
        geometry = Geometry(norm, beta_h, 0.0, load * max(norm, 1), 1.0, rows, 1.0)  # pyright: ignore
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, tree.real_dtype(x)), geometry)

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> PlugState:
        steps, has_dual_f = problem.pinned(geometry.steps(smooth=0.0)), _has_dual_f(problem)
        load, dual = geometry.balance * geometry.norm, steps.dual
        if has_dual_f:
            load += 1 / steps.primal
            dual = _appended(None if y is None else dual, 1 / steps.primal)
            y = _appended(y, _balancing_force(problem, x, y, steps.primal))
        primal = 1 / jnp.maximum(load, geometry.smoothness / (2 * tuning.FORWARD_SHARE))
        adjoint_y = _dual_form(problem).couple_adjoint(y)
        memory = Governing(problem.descend(x, adjoint_y, primal), adjoint_y)
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros_like(primal)
        inner = PD3OState(x, y, memory, Steps(primal, dual), geometry, count)
        return PlugState(inner, steps, zero, zero + jnp.inf, count, (y, memory), zero, has_dual_f)

    def step(self, problem: Problem, state: PlugState) -> PlugState:
        inner = PD3O().step(_dual_form(problem), state.inner)
        pace = _distance(inner, (state.inner.y, state.inner.memory))
        return replace(state, inner=inner, pace=pace, path=state.path + pace)

    def probe(self, problem: Problem, state: PlugState) -> Probe:
        inner, (step, dual) = state.inner, state.steps
        if not state.has_dual_f:
            return problem.probe(inner.x, inner.y, inner.steps)
        # A forward step of the denoiser's length would magnify the error of x by sβ_h.
        x, u = resolved(problem.resolvent, tree.add_scaled(inner.memory.z, step, inner.y[-1]), step)
        y, v = resolved(
            problem.dual_resolvent, problem.ascend(state.y, problem.couple(x), dual), dual
        )
        return problem.probe_at(x, y, u, v)

    def review(self, problem: Problem, state: PlugState, probe: Probe, clock: Count) -> PlugState:
        inner, pace = state.inner, jnp.maximum(state.pace, _jitter(state.inner))
        is_lower = pace < tuning.PLUG_PROGRESS * state.least_pace
        least, since = tree.where(is_lower, (pace, inner.count), (state.least_pace, state.since))
        anchor, path = (inner.y, inner.memory), jnp.zeros_like(pace)
        reviewed = replace(state, least_pace=least, since=since, anchor=anchor, path=path)
        return tree.where(self.diverges(state), state, reviewed)  # a resumed solve then agrees

    def diverges(self, state: PlugState) -> Flag:
        inner, pace = state.inner, state.pace
        explodes = ~jnp.isfinite(pace) | (pace > tuning.PLUG_GROWTH * state.least_pace)
        # A steady pace alone proves nothing, since a sound iteration may drift for a long time.
        circles = _distance(inner, state.anchor) < tuning.PLUG_HEADWAY * state.path
        has_waited = inner.count - state.since >= jnp.maximum(state.since, tuning.PLUG_PATIENCE)
        return explodes | (circles & has_waited & (pace > _jitter(inner)))


def _has_dual_f(problem: Problem) -> bool:
    return problem.f is not None and problem.f.fixed_step() is not None


def _appended(first: Any, last: Any) -> tuple[Any, ...]:
    return (last,) if first is None else (first, last)


def _dual_form(problem: Problem) -> Problem:
    if not _has_dual_f(problem):
        return problem
    g, L = _appended(problem.total_g, problem.f), _appended(problem.coupling, Identity())
    return problem.replace(f=None, g=g, L=L)


def _balancing_force(problem: Problem, x: Vector, y: Vector, step: Scalar) -> Vector:
    """The dual of f if (x, y) is a solution. Far from one it would be far too large, so is cut."""
    force = tree.negate(tree.add(problem.forward(x), problem.couple_adjoint(y)))
    share = tree.safe_divide(tuning.PLUG_REACH * tree.norm(x), step * tree.norm(force))
    return tree.multiply(jnp.minimum(share, 1), force)


def _distance(state: PD3OState, other: Vector) -> Scalar:
    """From its (y, memory) to `other`, in the norm in which the step is averaged."""
    (dy, (dz, adjoint_dy)), (primal, dual) = tree.stop_gradient(
        (tree.subtract((state.y, state.memory), other), state.steps)
    )
    of_z, of_y, coupled = tree.totals(
        tree.squares(dz, 1 / primal),
        tree.squares(dy, tree.reciprocal(dual)),
        tree.squares(adjoint_dy, primal),
    )
    return jnp.sqrt(of_z + jnp.maximum(of_y - coupled, 0))


def _jitter(state: PD3OState) -> Scalar:
    """A pace so small beside the iterate that it says nothing about divergence."""
    point, steps = tree.stop_gradient(((state.memory.z, state.y), tuple(state.steps)))
    return tuning.PLUG_JITTER * tree.norms((point, tree.reciprocal(steps)))[0]
