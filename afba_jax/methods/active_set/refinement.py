"""A QP to rounding, by a few subproblems that the active-set method solves exactly.

A pass adds δ‖x − xₖ‖²/2, so that P need not be definite, and moves the equalities into the cost
with a large penalty ρ, so that they take no slots and may repeat. This is the proximal method of
multipliers. It starts from the true residuals, and so also removes the rounding of the last pass.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.internal import batch_size
from afba_jax.base.linalg import dense
from afba_jax.base.tree import Count, Flag, Scalar
from afba_jax.methods import tuning
from afba_jax.methods.active_set import rounds
from afba_jax.methods.active_set.program import Program
from afba_jax.methods.active_set.rounds import Gaps, Outcome
from afba_jax.methods.active_set.slots import Gram, Slots
from afba_jax.problems.intervals import Columns, Rows, is_present

# δ and 1/ρ of each attempt, as powers of the rounding unit. The first suits nearly all problems.
# The second forgives a P that rounding has made indefinite, and the others reach weak curvature.
_ATTEMPTS = (0.55, 0.45), (0.33, 0.33), (0.7, 0.6), (0.87, 0.75)
_LEAST_PASSES, _MOST_PASSES = 3, 12
_CLOSE = 1 / 3  # as a power of the rounding unit: an error that is worth a restart
_FIRST_SLOTS, _SLOT_GROWTH = 8, 4  # a round costs the square of the slots, and few are often enough
_LEAST_TIERED = 2**15  # entries of all members' factors, below which fewer slots save no time


class Answer(NamedTuple):
    x: Columns
    y: Rows
    ray: Rows
    """A proof that no x is feasible, or 0."""
    error: Scalar
    """The larger of the two residuals, each over the size of its terms."""
    gain: Scalar
    """The residuals over those of x = 0, which a run along a ray cannot make small."""

    @property
    def is_exact(self) -> Flag:
        return self.is_close & _is_rounding(self.error)

    @property
    def is_close(self) -> Flag:
        return jnp.maximum(self.error, self.gain) <= jnp.finfo(self.error.dtype).eps ** _CLOSE

    @property
    def is_infeasible(self) -> Flag:
        return jnp.any(self.ray != 0)


def solved(
    program: Program, x: Columns, y: Rows, is_wanted: Flag, is_linear: bool = False
) -> Answer:
    """From x and the rows that y holds. If it `is_linear`, exactly those rows stay active."""
    eps = float(jnp.finfo(x.dtype).eps)
    shifts, softnesses = (
        jnp.array([eps**p for p in ps], x.dtype) for ps in zip(*_ATTEMPTS, strict=True)
    )

    def is_open(best: Answer) -> Flag:
        return is_wanted & ~best.is_exact & ~best.is_infeasible

    def unfinished(carry: tuple[Count, Answer]) -> Flag:
        return (carry[0] < len(_ATTEMPTS)) & eqxi.unvmap_any(is_open(carry[1]))

    def attempt(carry: tuple[Count, Answer]) -> tuple[Count, Answer]:
        count, best = carry
        factor = _Factor.of(program, shifts[count], 1 / softnesses[count])
        search = _Search(program, factor, is_linear)
        first = search.first(best.x, best.y, y if is_linear else best.y, is_open(best))
        found = _in_tiers(search, first, _FIRST_SLOTS)
        if not is_linear:
            # Rows that conflict only by the rounding of their data are left to the stopping test.
            is_proof = _is_proof(program, found) & ~found.is_close & ~best.is_close
            found = found._replace(ray=jnp.where(is_proof, found.ray, 0))
        is_better = (2 * found.gain <= best.gain) | found.is_exact | found.is_infeasible
        return count + 1, tree.where(is_open(best) & is_better, found, best)

    unknown = jnp.full((), jnp.inf, x.dtype)
    start = Answer(x, y, jnp.zeros_like(y), unknown, unknown)
    return jax.lax.while_loop(unfinished, attempt, (jnp.asarray(0), start))[1]


class _Factor(NamedTuple):
    """Of H = P + δI + ρEᵀE, for the equalities E."""

    root: Float[Array, "columns columns"]
    """F, with FᵀF = H⁻¹."""
    whitened: Float[Array, "rows columns"]
    """GFᵀ."""
    units: Rows
    """What gives its rows the norm 1."""
    K: Gram
    penalties: Rows

    @staticmethod
    def of(program: Program, shift: Scalar, penalty: Scalar) -> "_Factor":
        """In two steps, since the rounding of ρEᵀE would drown δ."""
        G, identity = program.G, jnp.eye(len(program.P), dtype=program.P.dtype)
        E = jnp.where(program.is_equality[:, None], G, 0)
        root = dense.whitened(program.P + shift * identity + E.T @ E, identity)
        E = E @ root.T
        root = dense.whitened(identity + penalty * E.T @ E, root)
        whitened = G @ root.T
        units = tree.safe_divide(1, jnp.linalg.norm(whitened, axis=1), 1)
        K = (units[:, None] * whitened) @ (units[:, None] * whitened).T
        return _Factor(root, whitened, units, K, jnp.where(program.is_equality, 1 + penalty, 0))


class _Point(NamedTuple):
    answer: Answer
    image: Rows
    residual: Columns


class _Pass(NamedTuple):
    count: Count
    point: _Point
    slots: Slots
    guess: Rows
    is_open: Flag
    lacks_slots: Flag


class _Search(NamedTuple):
    program: Program
    factor: _Factor
    is_linear: bool

    def at(self, x: Columns, y: Rows, ray: Rows) -> _Point:
        P, G, _, q, lower, upper = self.program
        image, residual = x @ G.T, x @ P + q + y @ G
        violation = image - jnp.clip(image + y, lower, upper)
        vectors = residual, violation, x, y, q, jnp.clip(0, lower, upper)
        dual, primal, x_size, y_size, slope, distance = tree.norms(*((v, 1.0) for v in vectors))
        least = jnp.finfo(x.dtype).eps ** 0.5 * slope  # x may be 0
        errors = (
            tree.safe_divide(dual, x_size + y_size + slope),
            tree.safe_divide(primal, x_size + least, primal),
        )
        gain = tree.safe_divide(dual + primal, slope + distance, dual + primal)
        return _Point(Answer(x, y, ray, jnp.maximum(*errors), gain), image, residual)

    def first(self, x: Columns, y: Rows, held: Rows, is_wanted: Flag) -> _Pass:
        """From x and the y of the equalities, with a guess that the rows in `held` are active."""
        program, zero = self.program, jnp.zeros_like(y)
        bound = jnp.where(held > 0, program.upper, program.lower)
        is_held = is_wanted & ~program.is_equality & is_present(bound)
        guess = jnp.where(is_held, tree.finite(held / self.factor.units), 0)
        point = self.at(x, jnp.where(program.is_equality, y, 0), zero)
        count, slots = jnp.zeros((), jnp.int32), Slots.empty(1, x)
        return _Pass(count, point, slots, guess, is_wanted, jnp.asarray(False))

    def next(self, last: _Pass, is_roomy: bool) -> _Pass:
        """If any member runs out of slots, all keep their active rows and none moves."""
        (root, whitened, units, K, penalties), program = self.factor, self.program
        ((x, y, *_), image, residual), is_equality = last.point, program.is_equality
        above, below = image - program.upper, program.lower - image
        pull = residual @ root.T + (penalties * above) @ whitened
        fall = pull @ whitened.T
        over, under = (
            jnp.where(is_equality, -jnp.inf, units * gap) for gap in (above - fall, below + fall)
        )
        gaps = Gaps(over, under, y / units, jnp.linalg.norm(pull))

        dual = rounds.tightened(last.slots, last.guess, gaps, last.is_open)
        dual = rounds.optimal(K, gaps, dual, is_roomy, self.is_linear)
        dy = jnp.where(dual.is_active, units * dual.slots.spread(dual.changes, y), -y)
        dy = jnp.where(is_equality, 0, dy)
        dx = -(pull + dy @ whitened) @ root
        dy += penalties * (above - fall - dual.fall / units)
        ray = jnp.where(dual.outcome == Outcome.BLOCKED, units * dual.ray(), dy)

        lacks_slots = eqxi.unvmap_any(dual.outcome == Outcome.OUT_OF_SLOTS)
        point = self.at(x + dx, y + dy, jnp.zeros_like(y) if self.is_linear else ray)
        point = tree.where(last.is_open & ~lacks_slots, point, last.point)
        error, count = point.answer.error, last.count + ~lacks_slots
        helps = (error < last.point.answer.error / 2) | (count < _LEAST_PASSES)
        is_open = last.is_open & (lacks_slots | (helps & ~_is_rounding(error)))
        return _Pass(count, point, dual.slots, dual.guess, is_open, lacks_slots)


def _in_tiers(search: _Search, start: _Pass, count: int) -> Answer:
    """Passes with `count` slots, and with more as soon as any member runs out."""
    most = min(search.program.G.shape)
    is_roomy = 2 * count > most
    slots = start.slots.widened(most if is_roomy else count)
    start = start._replace(slots=slots, lacks_slots=jnp.asarray(False))

    def unfinished(last: _Pass) -> Flag:
        return eqxi.unvmap_any(last.is_open) & ~last.lacks_slots & (last.count < _MOST_PASSES)

    def passes() -> _Pass:
        return jax.lax.while_loop(unfinished, lambda last: search.next(last, is_roomy), start)

    if is_roomy:
        return passes().point.answer
    is_worth = batch_size(start.point.residual) >= _LEAST_TIERED / most**2
    last = jax.lax.cond(is_worth, passes, lambda: start._replace(lacks_slots=jnp.asarray(True)))
    return jax.lax.cond(
        last.lacks_slots,
        lambda: _in_tiers(search, last, _SLOT_GROWTH * count),
        lambda: last.point.answer,
    )


def _is_rounding(error: Scalar) -> Flag:
    return error <= tuning.EXACT_ROUNDING * jnp.finfo(error.dtype).eps


def _is_proof(program: Program, found: Answer) -> Flag:
    """Farkas' test, by a margin that leaves no feasible point anywhere near x."""
    bound = jnp.where(found.ray > 0, program.upper, program.lower)
    ray = jnp.where(is_present(bound), found.ray, 0)
    defect, length, reach = tree.norms((ray @ program.G, 1.0), (ray, 1.0), (found.x, 1.0))
    margin = jnp.finfo(ray.dtype).eps ** -0.5
    is_flat = margin * defect <= length
    return is_flat & (-jnp.sum(ray * bound) > margin * defect * reach)
