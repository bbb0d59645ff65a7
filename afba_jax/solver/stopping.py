"""The stopping rule: when a solve has converged, and when it has no digits left."""

from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from afba_jax.base import tree
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.methods import Count, Geometry
from afba_jax.problems import AbstractProblem, Probe, Steps
from afba_jax.solver import accuracy
from afba_jax.solver.accuracy import CANCELLATION, MOST_ROUNDING, USUAL_ROUNDING, Errors
from afba_jax.solver.sizes import uncancelled_bounds
from afba_jax.solver.status import Status

Pair = Float[Array, "2"]
"""A figure for the primal condition and one for the dual."""

# At the level of rounding, a solve ends if its error does not fall by this factor
# while it takes this share more steps, and at least this many.
_PROGRESS, _PATIENCE, _LEAST_PATIENCE = 0.9, 1, 64


class Tolerance(NamedTuple):
    rtol: Scalar
    atol: Scalar

    @property
    def is_set(self) -> Flag:
        """With no tolerance at all, a solve is asked for a fixed number of steps."""
        return self.rtol + self.atol > 0


class Record(NamedTuple):
    """What is known of the iterate that a run would return."""

    error: Scalar
    """The least `rtol` that it meets; NaN if that was not measured."""
    since: Scalar
    """The step at which it was found, if only rounding keeps it from the tolerance; else −1."""

    def packed(self) -> Pair:
        """Two negative numbers. Stored format 1 has two sizes here, which so read as no record."""
        error = jnp.nan_to_num(self.error + jnp.finfo(self.error.dtype).tiny)
        return -jnp.stack([error, self.since + 1])

    @staticmethod
    def unpacked(pair: Pair) -> "Record":
        error, since = -pair[..., 0], -pair[..., 1] - 1
        return Record(jnp.where(error > 0, error, jnp.nan), jnp.maximum(since, -1))


class Verdict(NamedTuple):
    status: Count
    """The code of `converged`, `stalled` or `max_steps`."""
    record: Record
    is_kept: Flag
    """Whether this iterate replaces the one that the earlier record was of."""
    zeroed: Bool[Array, "2"]
    """Whether it passed as 0 in place of x, and of y."""

    def answer(self, probe: Probe) -> tuple[Vector, Vector]:
        """The x and y that were judged. A zero keeps the derivative of the iterate."""
        x, y = (
            tree.subtract(part, tree.where(zeroed, tree.stop_gradient(part), 0))
            for part, zeroed in zip(probe[:2], self.zeroed, strict=True)
        )
        return x, y


def default_rtol(precision: jnp.dtype) -> float:
    return 1e-6 if jnp.finfo(precision).bits == 64 else 1e-4


def residuals(probe: Probe) -> Pair:
    return jnp.stack([tree.norm(probe.primal_residual), tree.norm(probe.dual_residual)])


def judge(
    problem: AbstractProblem,
    probe: Probe,
    steps: Steps,
    geometry: Geometry,
    tolerance: Tolerance,
    best: Record,
    clock: Count,
    is_last: Flag,
    is_live: Flag,
) -> Verdict:
    """Converged if `accuracy.errors` are within `rtol`, or only rounding is left and it is small.

    A batch member that is not `is_live` has ended, and asks for no work.
    """
    rtol, atol = tolerance
    # Twice in each doubling of the step number, look out for a solve that is stuck.
    on_watch = (clock >= _LEAST_PATIENCE) & (4 * (clock & -clock) > clock)
    units = jnp.where(on_watch, MOST_ROUNDING, USUAL_ROUNDING) * tolerance.is_set
    may_pass, vanishing = _screen(probe, steps, geometry, tolerance, units)
    wanted = is_live & (may_pass | (is_last & tolerance.is_set))
    zeroable = vanishing & wanted

    def measure(index: Array, found: Any) -> Any:
        zeroed = zeroable & (index > 0)
        errors = accuracy.errors(problem, _zeroed(problem, probe, zeroed), steps, geometry, atol)
        # Zeros stand in only for a pass, since what a stalled solve returns is an iterate.
        better = wanted & ((index == 0) | ((errors.measured <= rtol) & (found[0].measured > rtol)))
        return tree.where(better, (errors, zeroed), found)

    unknown = Errors(*[jnp.full_like(rtol, jnp.nan)] * 3), jnp.zeros(2, bool)
    rounds = eqxi.unvmap_max(wanted.astype(jnp.int32) + jnp.any(zeroable))
    errors, zeroed = jax.lax.fori_loop(0, rounds, measure, unknown)

    now = clock.astype(rtol.dtype)
    at_rounding = (errors.unexplained <= rtol) & tolerance.is_set
    improved = (best.since < 0) | (errors.measured < _PROGRESS * best.error)
    waited = now - best.since >= jnp.maximum(_PATIENCE * best.since, _LEAST_PATIENCE)
    exhausted = at_rounding & ~improved & waited
    error = jnp.where(exhausted & (errors.final <= rtol), errors.final, errors.measured)
    converged = error <= rtol
    status = jnp.where(exhausted, Status.stalled.code, Status.max_steps.code)
    record = Record(error, jnp.where(at_rounding & ~converged, now, -1))
    return Verdict(
        jnp.where(converged, Status.converged.code, status),
        tree.where(improved | converged, record, best),
        improved | converged,
        zeroed,
    )


def _screen(
    probe: Probe, steps: Steps, geometry: Geometry, tolerance: Tolerance, units: Count
) -> tuple[Flag, Bool[Array, "2"]]:
    """Whether the full test is worth its products, and whether x and y may be mere noise.

    These worst-case bounds can only put a test off. They never pass one.
    """
    rtol, atol = tolerance
    terms = jnp.stack([tree.longest(*probe.feasibility), tree.longest(*probe.stationarity)])
    through_steps = tree.divide(probe.y, steps.dual), tree.divide(probe.x, steps.primal)
    noise = uncancelled_bounds(probe.x, probe.y, geometry)
    noise += jnp.stack([tree.norm(side) for side in through_steps])
    noise = CANCELLATION * rtol * noise + units * jnp.finfo(rtol.dtype).eps * (noise + terms)
    return jnp.all(residuals(probe) <= atol + rtol * terms + noise), terms < noise


def _zeroed(problem: AbstractProblem, probe: Probe, zeroed: Bool[Array, "2"]) -> Probe:
    """`probe` with 0 for x and v, or for y and u.

    Where x or y tends to 0 it can take all terms of a condition along, and leave nothing for its
    residual to be relative to. The solution is then 0 itself, and is tested as such.
    """
    x, v = tree.where(~zeroed[0], (probe.x, probe.feasibility[0]), 0)
    y, u = tree.where(~zeroed[1], (probe.y, probe.stationarity[0]), 0)
    return problem.probe_at(x, y, u, v)
