"""Newton steps that carry a slow solve most of the way. The solve's own method then goes on."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.tree import Count, Flag, Vector
from afba_jax.methods import tuning
from afba_jax.methods.finishes.base import LargeFinish, Polished
from afba_jax.methods.finishes.valleys import hides_a_slope
from afba_jax.methods.metrics import Geometry
from afba_jax.methods.metrics.probing import holds_data
from afba_jax.methods.newton import Newton, NewtonState
from afba_jax.operators import Identity
from afba_jax.problems import AbstractProblem, Probe, Problem


class NewtonFinish(LargeFinish):
    def prepared_for(self, problem: AbstractProblem, x: Vector) -> Self:
        return type(self)(self.after, distrusts=hides_a_slope(*tree.stop_gradient((problem, x))))

    def description(self) -> str:
        return f"Newton steps after {self.after:,} others, which cost about as much, or at a stall."

    def search(
        self, problem: AbstractProblem, z: Vector, geometry: Geometry, is_due: Flag
    ) -> tuple[Polished, Probe]:
        return _newton(problem, z, geometry)


class _Search(NamedTuple):
    count: Count
    state: NewtonState
    best: Probe
    norms: Float[Array, "3"]
    """The first residual, the least one, and the size of the point there."""
    idle: Count
    """The subproblems since it last fell."""


def _posed(
    problem: Problem, x: Vector, y: Vector, geometry: Geometry
) -> tuple[Problem, NewtonState, Callable[[Probe], Probe]]:
    """The problem for Newton's method, its start, and the way back from a probe of it."""
    f = problem.f
    if f is None or f.takes_entrywise_steps or problem.l is not None or not holds_data(problem.h):
        return problem, Newton().start(problem, x, y, geometry), lambda probe: probe
    # A ball or a simplex in f would give all columns of a fit one step, so it moves to g.
    u = problem.probe(x, y, geometry.steps()).stationarity[0]
    blocks = [(f, Identity(), u)] + ([] if y is None else [(problem.total_g, problem.coupling, y)])
    g, L, duals = zip(*blocks, strict=True)
    moved = problem.replace(f=None, g=g, L=L)

    def back(probe: Probe) -> Probe:
        """x is the output of the prox of f, so its zeros are those of f."""
        duals, images = probe.y, probe.feasibility[0]
        of_g = (None, None) if y is None else (duals[1], images[1])
        return problem.probe_at(images[0], of_g[0], duals[0], of_g[1])

    return moved, Newton().init(moved, x, duals), back


def _newton(problem: AbstractProblem, z: Vector, geometry: Geometry) -> tuple[Polished, Probe]:
    is_inclusion, method = problem.as_problem() is not problem, Newton()
    if is_inclusion:  # it has no balance
        (columns, rows), one = (
            tree.broadcast(geometry.columns, (0, 0)),
            jnp.ones_like(geometry.norm),
        )
        z, geometry = (
            z[0],
            geometry._replace(balance=one, columns=columns, rows=rows, curvatures=one),
        )
    saddle, start, back = _posed(problem.as_problem(), z[0], z[1], geometry)
    stiffness = tree.reciprocal(tuple(start.steps))

    def within(units: float, last: _Search) -> Flag:
        _, least, size = last.norms
        return least <= units * jnp.finfo(least.dtype).eps * size

    def unfinished(last: _Search) -> Flag:
        is_close = within(tuning.CLOSE_ROUNDING, last)
        patience = jnp.where(is_close, tuning.CLOSE_PATIENCE, tuning.FINISH_PATIENCE)
        has_steps = (last.count <= tuning.FINISH_STEPS) & (last.idle < patience)
        return has_steps & ~within(tuning.EXACT_ROUNDING, last)

    def iterate(last: _Search) -> _Search:
        state = jax.lax.cond(
            last.count > 0, lambda: method.step(saddle, last.state), lambda: last.state
        )
        probe, (first, least, _) = method.probe(saddle, state), last.norms
        residuals = probe.dual_residual, probe.primal_residual
        found, size = tree.norms((residuals, tuple(start.steps)), (probe[:2], stiffness))
        norms = jnp.stack([jnp.where(last.count > 0, first, found), found, size])
        best, norms = tree.where(found < least, (probe, norms), last[2:4])
        # While σ grows, a weak curvature may yet come into reach.
        is_idle = (state.memory.age == 0) & (state.memory.sigma <= last.state.memory.sigma)
        idle = jnp.where(found < tuning.FINISH_PROGRESS * least, 0, last.idle + is_idle)
        return _Search(last.count + 1, state, best, norms, idle)

    zero, unknown = jnp.zeros((), jnp.int32), jnp.array([0, jnp.inf, 0], geometry.norm.dtype)
    blank = tree.zeros_like(jax.eval_shape(method.probe, saddle, start))
    last = jax.lax.while_loop(unfinished, iterate, _Search(zero, start, blank, unknown, zero))
    # Short of a real gain it is no use: y runs off like this where no point is feasible.
    is_better = tuning.FINISH_GAIN * last.norms[1] < last.norms[0]
    is_exact = is_better & within(tuning.CLOSE_ROUNDING, last)
    best = back(last.best)
    found = (best[:2], None) if is_inclusion else best[:2]
    return Polished(found, is_better, is_exact, unknown[1]), best
