"""What factorising and working sets would cost, from shapes and structure alone.

The unit is one array entry read, and n and m are the sizes of x and y. Dense algebra on matrices
does several operations in that time.
"""

import math

import jax

from afba_jax.base import tree
from afba_jax.base.arrays import is_inexact
from afba_jax.base.linalg.dense import real_size
from afba_jax.base.spaces import Space
from afba_jax.methods import bands
from afba_jax.problems import AbstractProblem, Problem

MOST_ENTRIES = 2**22
"""The cap on memory: no factor or Jacobian of the default has more entries, 32 MB in float64."""
MOST_NAMED = 2**14
"""The unknowns that `Newton` takes by name, at 2 GB for each matrix."""

_VECTOR_READS, _OVERHEAD = 16, 2**12
_MOST_SLOWDOWN = 8  # a factorised metric saves more steps than this where it matters at all
_LARGEST_SIDE = 512  # its eigendecomposition then takes about as long as a thousand steps
_FACTOR_BLOCKS = 7  # for each stage
_NEWTON_STEPS = 128  # a fit takes fewer, and a degenerate LP more
_BANDED_FACTOR, _BANDED_STEP = 256, 8  # in matrix-free steps
_EARLIEST_FINISH, _LATEST_FINISH = 2**10, 2**16
_MOST_SLOTS, _MOST_COLD_READS, _STEPS_BEFORE_ACTIVE_SET = 256, 2**24, 256
_LEAST_WIDE, _SET_SHARE = 2**11, 8


def step(problem: AbstractProblem, space: Space) -> int:
    """A matrix-free step reads the data and a few vectors."""
    data = tree.size(list(filter(is_inexact, jax.tree.leaves(problem))))
    return data + _VECTOR_READS * (real_size(space) + _rows(problem, space)) + _OVERHEAD


def affords_factor(problem: Problem, space: Space, side: int) -> bool:
    """Whether a metric with a factor of n × `side` is cheap to build, to store and to apply."""
    n = real_size(space)
    fits = 0 < side <= _LARGEST_SIDE and n * max(side, _rows(problem, space)) <= MOST_ENTRIES
    return fits and 2 * n * side <= _MOST_SLOWDOWN * step(problem, space)


def affords_band(problem: Problem, space: Space) -> bool:
    """Whether the banded metric saves more than it costs. On first differences it saves little."""
    found = bands.stages(problem, space)
    if found is None or found.places is None:
        return found is not None and found.width > 1
    return _FACTOR_BLOCKS * found.count * found.width**2 <= _MOST_SLOWDOWN * step(problem, space)


def handover(problem: Problem, space: Space) -> int | None:
    """The steps, a power of two, that cost as much as a Newton solve; `None` if that is too large.

    Handing over then about doubles the time of a solve that would have ended without it.
    """
    n = real_size(space)
    if bands.stages(problem, space) is not None:
        ratio = _BANDED_FACTOR / (_BANDED_STEP if affords_band(problem, space) else 1)
    elif 0 < n**2 <= MOST_ENTRIES:
        ratio = n / 8 + n**3 / 32 / step(problem, space)  # the Jacobian, and its factor
    else:
        return None
    steps = 2 ** round(math.log2(_NEWTON_STEPS * ratio))
    return min(max(steps, _EARLIEST_FINISH), _LATEST_FINISH)


def active_set(problem: Problem, space: Space) -> int | None:
    """The steps to take before an active-set method; `None` if its matrices would be too large.

    From a cold start it takes a round or two for each active row, and a round reads the slots'
    rows of K. Where that is dear, factorised steps come first: they often suffice, and else leave
    it few rows to change.
    """
    n = real_size(space)
    rows = _rows(problem, space) + (0 if problem.f is None else n)
    slots = min(n, max(rows, 1))
    if slots > _MOST_SLOTS or rows**2 > MOST_ENTRIES // 4:
        return None
    return 0 if slots**2 * (rows + 4 * slots) <= _MOST_COLD_READS else _STEPS_BEFORE_ACTIVE_SET


def working_set(rows: int, columns: int) -> int | None:
    """Its size for a wide matrix. A lasso has no more nonzeros than rows, and needs some spare."""
    if columns < max(_LEAST_WIDE, 4 * rows):
        return None
    return min(max(rows + rows // 4, 64), columns // _SET_SHARE)


def _rows(problem: AbstractProblem, space: Space) -> int:
    return real_size(jax.eval_shape(lambda x: problem.couple(x), space))
