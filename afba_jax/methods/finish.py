"""Newton steps that carry a slow solve most of the way. The solve's own method then goes on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.arrays import precision_of, with_precision
from afba_jax.base.internal import has_float64, one_at_a_time, with_float64
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods import tuning
from afba_jax.methods.metrics import Geometry
from afba_jax.methods.metrics.probing import holds_data
from afba_jax.methods.newton import Newton, NewtonState
from afba_jax.methods.rounding import rounded
from afba_jax.methods.valleys import hides_a_slope
from afba_jax.operators import Identity
from afba_jax.problems import AbstractProblem, Probe, Problem


class Finish(eqx.Module):
    """When to take Newton steps: at step `after` and each fourfold of it, and at a stall."""

    after: int = eqx.field(static=True)
    distrusts: Flag | None = None
    """Whether even a solve that has converged needs them."""

    def prepared_for(self, problem: AbstractProblem, x: Vector) -> "Finish":
        return Finish(self.after, hides_a_slope(*tree.stop_gradient((problem, x))))

    def next_after(self, clock: int) -> int:
        return next(self.after << shift for shift in range(0, 64, 2) if self.after << shift > clock)

    def is_scheduled(self, clock: Any) -> Any:
        fourfolds = sum(self.after << shift for shift in range(0, 31 - self.after.bit_length(), 2))
        return (clock & (clock - 1) == 0) & (clock & fourfolds != 0)


class Polished(NamedTuple):
    z: Vector
    is_better: Flag
    is_exact: Flag
    error: Scalar
    """The largest relative one of any entry, and of the objective once z is rounded to float32.

    ∞ unless float64 found z.
    """


def polished(problem: AbstractProblem, z: Vector, geometry: Geometry, is_due: Flag) -> Polished:
    """z after Newton steps, in float64 where the platform has it.

    The members of a batch take turns, so that only those that are due cost time, and one memory.
    """
    precision, no = precision_of(z), jnp.asarray(False)

    unknown = jnp.asarray(jnp.inf, precision)

    def widened(arguments: Any) -> Polished:
        problem, z, geometry = with_precision(arguments, jax.dtypes.canonicalize_dtype(float))
        problem = problem.prepare()
        found, probe = _newton(problem, z, geometry)
        x, error = rounded(problem, found.z, geometry)
        error = jnp.maximum(error, np.finfo(precision).eps)
        error = jnp.maximum(error, _worst_entry(problem.as_problem(), probe))
        found = found._replace(
            z=(x, found.z[1]), error=jnp.where(found.is_exact, error, found.error)
        )
        return with_precision(found, precision)

    def attempt(arguments: Any) -> Polished:
        if precision == np.float32 and has_float64():
            return with_float64(widened, arguments)
        return _newton(*arguments)[0]

    def if_due(arguments: Any) -> Polished:
        is_due, *arguments = arguments
        return jax.lax.cond(
            is_due,
            lambda: attempt(arguments),
            lambda: Polished(arguments[1], no, no, unknown),
        )

    return one_at_a_time(if_due, (is_due, problem, z, geometry))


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


def _worst_entry(problem: Problem, probe: Probe) -> Scalar:
    """The largest residual over its own terms. A norm, in any metric, can hide one entry."""
    x, y = tree.multiply(tree.noise_like(probe[:2]), probe[:2])  # these terms do not cancel
    sides = (
        (
            probe.dual_residual,
            *probe.stationarity,
            problem.forward(x),
            tree.broadcast(problem.couple_adjoint(y), x),
        ),
        (probe.primal_residual, *probe.feasibility, problem.couple(x)),
    )

    def share(residual: Array, *terms: Array) -> Array:
        return tree.safe_divide(residual, sum(map(abs, terms)))

    return jnp.nan_to_num(tree.largest([jax.tree.map(share, *side) for side in sides]), nan=jnp.inf)
