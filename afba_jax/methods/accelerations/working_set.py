"""Working sets for wide sparse fits, after Johnson and Guestrin, and Massias and others."""

import functools
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from afba_jax.base import tree
from afba_jax.base.internal import unshared
from afba_jax.base.tree import Count
from afba_jax.functions import Function, SmoothComposition
from afba_jax.methods import costs, tuning
from afba_jax.methods.accelerations.base import Acceleration
from afba_jax.methods.accelerations.momentum import FISTA
from afba_jax.methods.base import Repeat, State
from afba_jax.methods.metrics import Geometry
from afba_jax.operators import Matrix
from afba_jax.problems import Probe, Problem
from afba_jax.problems.base import resolved

# A second set, this many times smaller, serves while the nonzeros leave that part of it free.
_SMALLER = 4
_LEAST_SMALL = 64  # below this, the columns are no longer what a step costs


class Slopes(NamedTuple):
    image: Array
    """Ax."""
    gradient: Array
    u: Array
    """In ∂f(x)."""
    move: Array
    """That of a proximal gradient step from x."""
    rounds: Count


class WorkingSet(Acceleration[State[Slopes]]):
    """For f(x) + loss(Ax): each step runs `method` on a small or a large set of A's columns.

    They are the nonzeros, and then the entries that most want to move. The rest hold still, so with
    more nonzeros than fit, this is greedy block descent. The gradient is then taken on all columns.
    """

    method: FISTA
    longest_run = 1

    def measure(self, problem: Problem, x: Array, y: None) -> Geometry:
        # Each set has its own β_h. That of all columns would cost as much as the solve.
        problem, x = tree.stop_gradient((problem, x))
        curvatures, beta = (
            self.method.method.metric.scaling(problem, x, y).curvatures,
            _fit(problem)[0].smoothness(),
        )
        geometry = Geometry(0.0, beta, 0.0, 1.0, 1.0, 1.0, curvatures)  # pyright: ignore
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), geometry)

    def start(self, problem: Problem, x: Array, y: None, geometry: Geometry) -> State[Slopes]:
        # A step this short leaves the zeros and signs of x as they are.
        x, u = resolved(
            problem.resolvent, x, jnp.finfo(x.dtype).eps ** 0.5 * geometry.steps().primal
        )
        return _at(problem, x, u, geometry, jnp.zeros((), jnp.int32))

    def probe(self, problem: Problem, state: State[Slopes]) -> Probe:
        terms = state.memory.u, state.memory.gradient, jnp.zeros_like(state.x)
        return Probe(state.x, None, terms, (None, None, None))

    def step(self, problem: Problem, state: State[Slopes]) -> State[Slopes]:
        return self._round(
            problem, state, lambda step, s, n: jax.lax.fori_loop(0, n, lambda _, s: step(s), s)
        )

    def run(
        self, problem: Problem, state: State[Slopes], clock: Count, count: Count, repeat: Repeat
    ) -> State[Slopes]:
        return repeat(lambda state: self._round(problem, state, repeat), state, count)

    def _round(self, problem: Problem, state: State[Slopes], repeat: Repeat) -> State[Slopes]:
        # A batch shares its choice, or `vmap` would run both sizes.
        sizes, occupied = _sizes(problem), eqxi.unvmap_max(_occupied(problem, state.x))
        is_crowded = occupied > sizes[0] - sizes[0] // _SMALLER
        fits = [functools.partial(self._fitted, problem, state, repeat, size) for size in sizes]
        return _at(problem, *jax.lax.switch(is_crowded.astype(int), fits), state.memory.rounds + 1)

    def _fitted(
        self, problem: Problem, state: State[Slopes], repeat: Repeat, size: int
    ) -> tuple[Array, Array, Geometry]:
        """x, u and the geometry, after steps on `size` columns."""
        (loss, A), memory = _fit(problem), state.memory
        indices, is_member = _chosen(problem, tree.stop_gradient(state), size)
        columns, x = Matrix(_gathered(A.matrix, indices) * is_member), state.x[indices] * is_member
        h = SmoothComposition(loss.shift(columns(x) - memory.image), columns)
        small = problem.replace(f=problem.f.restricted(indices), h=h)  # pyright: ignore

        inner = self.method.start(small, x, None, self.method.measure(small, x, None))
        count = jnp.minimum(
            tuning.FIRST_ROUND * (eqxi.unvmap_max(memory.rounds) + 1), tuning.LONGEST_ROUND
        )
        inner = repeat(lambda inner: self.method.step(small, inner), inner, count)
        gamma = inner.steps.primal
        landed = resolved(small.resolvent, small.descend(inner.x, 0.0, gamma), gamma)
        x, u = (
            whole.at[indices].set(jnp.where(is_member, part, whole[indices]))
            for whole, part in zip((state.x, memory.u), landed, strict=True)
        )
        return x, u, state.geometry._replace(smoothness=inner.geometry.smoothness)


def set_size(problem: Problem) -> int | None:
    """The columns in a working set, or `None` if `problem` is not a wide sparse fit."""
    if problem.f is None or problem.h is None or problem.g is not None:
        return None
    loss, A = problem.h.as_loss() or (None, None)
    if not isinstance(A, Matrix) or A.columns or loss.smoothness() is None:  # pyright: ignore
        return None
    if (size := costs.working_set(*A.matrix.shape)) is None:
        return None
    return None if problem.f.restricted(jnp.arange(size)) is None else size


def _sizes(problem: Problem) -> tuple[int, ...]:
    """The sizes of set, least first. The free part of a small one must have room for any group."""
    size = set_size(problem)
    assert size is not None and problem.f is not None
    small = size // _SMALLER
    if small < _LEAST_SMALL or problem.f.restricted(jnp.arange(small // _SMALLER)) is None:
        return (size,)
    return small, size


def _occupied(problem: Problem, x: Array) -> Count:
    """The places in a set that the nonzeros take up, each with its whole group."""
    return jnp.count_nonzero(problem.pool(abs(x)))


def _gathered(matrix: Array, indices: Array) -> Array:
    """matrix[:, indices], read along the rows. XLA would read down columns, and then transpose."""
    everywhere = jnp.broadcast_to(indices, (len(matrix), len(indices)))
    return jnp.take_along_axis(matrix, everywhere, axis=1, mode="promise_in_bounds")


def _fit(problem: Problem) -> tuple[Function, Matrix]:
    return problem.h.as_loss()  # pyright: ignore


def _at(problem: Problem, x: Array, u: Array, geometry: Geometry, rounds: Count) -> State[Slopes]:
    (loss, A), steps = _fit(problem), geometry.steps()
    image = A(x)
    gradient = A.adjoint(loss.grad(image))
    landed, nearest = resolved(problem.resolvent, x - steps.primal * gradient, steps.primal)
    # Where a step would leave x as it is, its subgradient is one at x too.
    u = jnp.where(problem.pool(abs(landed - x)) == 0, nearest, u)
    return State(x, None, Slopes(image, gradient, u, landed - x, rounds), steps, geometry)


def _chosen(
    problem: Problem, state: State[Slopes], size: int
) -> tuple[Int[Array, " size"], Bool[Array, " size"]]:
    """The entries of highest rank, and which of them come with their whole group."""
    root, memory = jnp.sqrt(state.steps.primal), state.memory
    move, slope = abs(memory.move) / root, abs(memory.gradient) * root
    move, slope = (tree.safe_divide(part, jnp.max(part)) for part in (move, slope))
    is_held = (state.x != 0) & (_occupied(problem, state.x) < tuning.FULL_SET * size)
    # Noise breaks ties between groups, such as those of equal columns.
    spread = 1 + tuning.RANK_NOISE * tree.noise_like(move, memory.rounds)
    rank = jnp.where(is_held, 4, jnp.where(move > 0, 2 + jnp.sqrt(move), 1 + slope / 2))
    rank = problem.pool(rank * spread).astype(jnp.float32)
    ranks, indices = unshared(jax.lax.top_k(rank, size + 1))  # or XLA sorts all entries
    return indices[:size], ranks[:size] > ranks[size]
