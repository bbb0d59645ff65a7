"""The order in which a problem's matrices are block tridiagonal, if it has one."""

from typing import Any

import jax

from afba_jax.base.linalg.stages import Pattern, Stages, found_in
from afba_jax.base.spaces import Space
from afba_jax.functions import Quadratic
from afba_jax.functions.calculus.derived import Pair, Scaled, Shifted
from afba_jax.operators import Operator, Sparse, Stack
from afba_jax.operators.algebra import Multiple
from afba_jax.problems import Problem

_WIDEST, _SHORTEST = 8, 128
_MOST_ENTRIES = 2**22  # of the blocks of a reordered band. Its factor has several times as many.


def bandwidth(problem: Problem, space: Space) -> int | None:
    """That of ∇²h + L*L and of the Jacobians of all proxes, if it is narrow with x as it stands."""
    if not _is_entrywise(problem, space):
        return None
    h, L = problem.h, problem.coupling
    widths: list[Any] = [
        0 if h is None else h.hessian_bandwidth(space),
        0 if L is None else L.gram_bandwidth(space),
    ]
    return None if None in widths or not 0 < max(widths) <= _WIDEST else max(widths)


def stages(problem: Problem, space: Any) -> Stages | None:
    """The blocks of those matrices, in any order of x."""
    if (width := bandwidth(problem, space)) is not None:
        return Stages.of_band(space.size, width)
    if not _is_entrywise(problem, space):
        return None
    links = _links(problem.h, space) + _links(problem.coupling, space)
    patterns = [link for link in links if isinstance(link, Pattern)]
    if None in links or not patterns:
        return None
    bands = [Pattern.of_band(space.size, link) for link in links if isinstance(link, int) and link]
    found = found_in(*patterns, *bands)
    return found if found and found.count * found.width**2 <= _MOST_ENTRIES else None


def _is_entrywise(problem: Problem, space: Space) -> bool:
    """Whether x is a long real vector, and f and g treat each entry alone."""
    is_vector = isinstance(space, jax.ShapeDtypeStruct) and space.ndim == 1
    if not (is_vector and space.dtype.kind == "f" and space.size > _SHORTEST):
        return False
    return all(term is None or term.is_separable for term in (problem.f, problem.total_g))


def _links(term: Any, space: Space) -> list[Pattern | int | None]:
    """What couples entries of x in an operator's Gram matrix, or a function's Hessian.

    Each is the pattern of a matrix's rows, or a bandwidth, or unknown.
    """
    match term:
        case None:
            return []
        case Sparse(pattern=Pattern() as pattern):
            return [pattern]
        case Quadratic(P=Sparse(pattern=Pattern() as pattern)):
            return [pattern.as_pairs()]
        case Stack(operators=parts):
            return [link for part in parts for link in _links(part, space)]
        case Pair():
            return _links(term.function, space) + _links(term.term, space)
        case Multiple(operator=inner) | Scaled(function=inner) | Shifted(function=inner):
            return _links(inner, space)
        case Operator():
            return [term.gram_bandwidth(space)]
    parts = term.as_loss()
    if parts is not None and parts[0].is_separable:
        return _links(parts[1], space)
    return [term.hessian_bandwidth(space)]
