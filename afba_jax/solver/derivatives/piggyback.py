"""The derivative of a large problem, by the method that solved it.

The method runs on the `frozen` problem in rounds, each as long as all before it. The change of the
derivative over a round tells its error. Where the solve can go on beside it, that change includes
what an unsettled solution costs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods import Geometry, Method
from afba_jax.problems import Problem, Steps
from afba_jax.solver.derivatives.frozen import frozen
from afba_jax.solver.derivatives.plain_step import Graph
from afba_jax.solver.running import schedule

_FIRST_SHARE = 8  # the first round takes an eighth of the steps that the solution has had
_LONGEST_FIRST = 256  # the first rounds of a long solve are often enough
_MOST_FOLD, _LEAST_LIMIT = 4, 2**12
# A derivative can cancel to 0, or stand still by chance. So its change counts only as far as it
# is within these factors of the change of p.
_WEIGHTS = 0.5, 4
_CANCELLED = 1e-3  # and p, which may be 0 too, counts as at least this share of its first move
_NEAR = 8  # times the accuracy: a round that may change so little carries the solve on
_LEAST_REMAINDER = 1 / 2  # the share of a change that may be left, however fast changes shrink


class Track(NamedTuple):
    """A run with no stopping test."""

    state: Any
    clock: Count
    at: Graph


class Estimate(NamedTuple):
    at: Graph
    adjoint: Vector
    """(p, q), the solution of the problem that is frozen there."""
    derivative: Any
    error: Scalar


class _Round(NamedTuple):
    solution: Track
    adjoint: Track
    derivative: Any
    change: Scalar
    shrinking: Scalar
    """That change over the one before."""
    error: Scalar


class Piggyback(eqx.Module):
    """A solved problem, ready to solve its frozen one. It carries no derivative."""

    problem: Problem
    method: Method
    at: Graph
    geometry: Geometry
    steps: Steps
    """Those of the plain step."""
    clock: Count
    accuracy: Scalar
    goes_on: Flag | None
    """Whether the solve is carried on. `None` leaves that out of the program."""
    max_steps: int = eqx.field(static=True)

    def solve(
        self,
        pushes: Callable[[Graph], Vector],
        read: Callable[[Graph, Vector], Any],
        start: Vector,
        is_wanted: Flag,
    ) -> Estimate:
        """For the right-hand side `pushes(at)`. `read(at, (p, q))` gives the derivative.

        That is a pair, and only its first part counts in the error, since y need not be unique.
        """
        clock = eqxi.unvmap_max(self.clock)
        first = jnp.clip(clock // _FIRST_SHARE, 1, min(_LONGEST_FIRST, self.max_steps // 4 + 1))
        limit = jnp.minimum(
            _MOST_FOLD * jnp.minimum(clock, 2**25) + _LEAST_LIMIT, min(self.max_steps, 2**30)
        )
        cold = self._cold_geometry()
        least = _CANCELLED * tree.norm(tree.multiply(cold.steps().primal, pushes(self.at)[0]))

        def is_open(last: _Round) -> Flag:
            return is_wanted & (last.error > self.accuracy)

        def unfinished(last: _Round) -> Flag:
            return eqxi.unvmap_any(is_open(last)) & (last.adjoint.clock < limit)

        def doubled(last: _Round) -> _Round:
            until = jnp.minimum(jnp.maximum(2 * last.adjoint.clock, first), limit)
            may_end = is_open(last) & (last.change * last.shrinking <= _NEAR * self.accuracy)
            goes_on = eqxi.unvmap_any(may_end) | (until == limit)
            solution = self._carried_on(last.solution, until, goes_on)
            linear = frozen(self.problem, solution.at, pushes(solution.at))
            adjoint = _advanced(linear, self.method, last.adjoint, until)
            derivative = read(solution.at, adjoint.at[:2])

            pairs = (adjoint.at.x, last.adjoint.at.x), (derivative[0], last.derivative[0])
            change = _change(*pairs, least=least)
            change = jnp.where(last.adjoint.clock > 0, change, jnp.inf)
            is_known = jnp.isfinite(last.change) & (change < last.change)
            shrinking = jnp.where(is_known, change / last.change, 1)
            error = change * jnp.clip(2 * shrinking, _LEAST_REMAINDER, 1)
            error = jnp.where(goes_on | (self.goes_on is None), error, last.error)
            # A member of a batch keeps the answer that it would have had alone.
            derivative, error = tree.where(
                is_open(last), (derivative, error), (last.derivative, last.error)
            )
            return _Round(solution, adjoint, derivative, change, shrinking, error)

        state = self.method.start(self.problem, self.at.x, self.at.y, self.geometry)
        linear, (p, q) = frozen(self.problem, self.at, pushes(self.at)), start
        solution = Track(None if self.goes_on is None else state, clock, self.at)
        adjoint = self.method.start_like(linear, p, q, cold, state)
        adjoint = Track(adjoint, jnp.zeros_like(clock), Graph(p, q, None, None))
        blank = tree.zeros_like(jax.eval_shape(read, solution.at, start))
        unknown = jnp.full_like(self.accuracy, jnp.inf)
        begun = _Round(solution, adjoint, blank, unknown, jnp.ones_like(unknown), unknown)
        last = jax.lax.while_loop(unfinished, doubled, begun)
        return Estimate(last.solution.at, last.adjoint.at[:2], last.derivative, last.error)

    def _cold_geometry(self) -> Geometry:
        """The solve's balance suits its last digits, and the adjoint has all of its way to go."""
        geometry = self.geometry
        x_size, y_size = tree.norms((self.at.x, geometry.columns), (self.at.y, geometry.rows))
        balance = jnp.where(x_size * y_size > 0, y_size / x_size, geometry.balance)
        return geometry._replace(balance=balance)

    def _carried_on(self, solution: Track, beside: Count, is_due: Flag) -> Track:
        """By half as many steps again, and to at least half of the steps `beside` it."""
        if self.goes_on is None:
            return solution
        until = jnp.where(is_due, jnp.maximum(solution.clock + solution.clock // 2, beside // 2), 0)
        further = _advanced(self.problem, self.method, solution, until)
        return further._replace(at=tree.where(self.goes_on, further.at, solution.at))


def _advanced(problem: Problem, method: Method, track: Track, until: Count) -> Track:
    def repeat(step: Callable[[Any], Any], state: Any, count: Count) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, state: step(state), state)

    def leg(track: Track) -> Track:
        end = schedule.next_test(track.clock, method.longest_run)
        state = method.run(problem, track.state, track.clock, end - track.clock, repeat)
        probe = method.probe(problem, state)
        kept = (
            old if old is None else new for old, new in zip(track.at, Graph.of(probe), strict=True)
        )
        return Track(method.review(problem, state, probe, end), end, Graph(*kept))

    return jax.lax.while_loop(lambda track: track.clock < until, leg, track)


def _change(p: tuple[Vector, Vector], derivative: tuple[Any, Any], least: Scalar) -> Scalar:
    """The largest relative one of any array of the derivative. Each pair is new and old."""
    pairs = p, *zip(*map(jax.tree.leaves, derivative), strict=True)
    norms = tree.norms(*((v, 1.0) for new, old in pairs for v in (tree.subtract(new, old), new)))
    changes = tree.safe_divide(norms[::2], norms[1::2].at[0].add(least))
    return jnp.clip(jnp.max(changes[1:], initial=0), *(w * changes[0] for w in _WEIGHTS))
