"""Which terms of a sum go in f, in g and in h."""

import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.arrays import as_vector
from afba_jax.base.scope import scoped
from afba_jax.base.spaces import Space, describe, same_shapes, space_of
from afba_jax.functions import (
    Box,
    BoxSection,
    Function,
    Hyperplane,
    LeastSquares,
    Linear,
    SeparableSum,
    SquaredL2,
    Zero,
)
from afba_jax.functions.base import Indicator
from afba_jax.functions.calculus.derived import Scaled, Shifted
from afba_jax.functions.calculus.terms import Summand, summands
from afba_jax.functions.custom import has_denoiser
from afba_jax.operators import Identity
from afba_jax.operators.matrix import with_columns
from afba_jax.operators.variables import Combination
from afba_jax.problems.base import prefixing_errors
from afba_jax.problems.composite import Problem

WHOLE = ""  # the place of a term on all of x. Others are the names of parts.
_MISFIT = "The terms of `objective` do not fit together."


class Split(NamedTuple):
    """A problem, and the numbers of the terms in each of its slots."""

    problem: Problem
    terms: list[Summand]
    f: dict[str, list[int]]
    """By place."""
    g: list[int]
    h: list[int]

    def __str__(self) -> str:
        slots = {"f": sorted(i for own in self.f.values() for i in own), "h": self.h, "g": self.g}
        return "\n".join(
            f"{slot:<8} {' + '.join(_name(self.terms[i]) for i in own)}"
            for slot, own in slots.items()
            if own
        )


class _OfParts(SeparableSum):
    """One that knows the shapes of all parts, those with no term too."""

    whole: Identity

    def __init__(self, functions: dict[str, Function], space: Space):
        super().__init__({name: functions.get(name, Zero()) for name in space})
        self.whole = Identity(space)

    @property
    def domain(self) -> Space:
        return self.whole.domain

    suggested_domain = domain


@scoped
def as_problem(objective: Function, x0: Any = None) -> Problem:
    """The f(x) + h(x) + g(Lx) that `minimize(objective)` solves, for `load` or `solve_batch`.

    Example:
        >>> problem = afba.as_problem(fn.L1() @ op.Difference(3) + fn.Box(0.0, 1.0))
        >>> type(problem.f).__name__, type(problem.g).__name__
        ('Box', 'L1')
    """
    return split(objective, x0).problem


def split(objective: Function, x0: Any) -> Split:
    """Constraints on x go in f, with all that merges with them; smooth terms in h; the rest in g.

    It depends on types and shapes alone.
    """
    _check(objective)
    space = objective.suggested_domain if x0 is None else space_of(as_vector(x0, "x0"))
    with prefixing_errors(_MISFIT):
        terms = [Summand(f, L and with_columns(L, space)) for f, L in summands(objective, space)]
    _require_one_variable(terms)
    smooth = [i for i, term in enumerate(terms) if term.function.has_grad]
    rough = [i for i in range(len(terms)) if i not in smooth]
    for function, _ in (terms[i] for i in rough):
        if not function.has_prox:
            raise TypeError(
                f"The term {type(function).__name__} has neither a prox nor a gradient. "
                "Write it as a sum of terms that have one."
            )

    simple = [i for i in smooth if _is_simple(terms[i])]
    others = [terms[i] for i in smooth if i not in simple]
    # The default finds more structure in h if that is a lone loss of Ax.
    is_one_loss = len(others) == 1 and _smooth(others[0]).as_loss() is not None
    simple = [i for i in simple if is_one_loss or _place(terms[i]) != WHOLE]
    merged, f = _proximal(terms, sorted(rough, key=lambda i: _rank(terms[i].function)), simple)

    taken = {i for own in f.values() for i in own}
    g, h = ([i for i in group if i not in taken] for group in (rough, smooth))
    h.sort(key=lambda i: isinstance(terms[i].function, Linear))  # it stays outermost
    functions, operators = (tuple(terms[i][side] for i in g) for side in range(2))
    if merged and WHOLE not in merged:
        merged = {WHOLE: _OfParts(merged, terms[min(taken)].L.domain)}  # pyright: ignore
    with prefixing_errors(_MISFIT):
        problem = Problem(
            f=merged.get(WHOLE),
            g=functions[0] if len(g) == 1 else functions or None,
            L=operators[0] if len(g) == 1 else operators or None,
            h=functools.reduce(operator.add, [_smooth(terms[i]) for i in h]) if h else None,
        )
    return Split(problem, terms, f, g, h)


def _check(objective: Any) -> None:
    if isinstance(objective, type) and issubclass(objective, Function):
        raise TypeError(f"`objective` is a class. Call it: `fn.{objective.__name__}(...)`.")
    if not isinstance(objective, Function):
        raise TypeError(
            f"`objective` must be a sum of functions from `afba_jax.functions`, but got "
            f"{type(objective).__name__}. Wrap a differentiable callable as `fn.Smooth(fun)`, "
            "and pass a `Problem` to `afba.solve`."
        )


def _require_one_variable(terms: list[Summand]) -> None:
    domains = [term.L.domain for term in terms if term.L is not None] + [
        term.function.domain for term in terms if term.L is None
    ]
    parts = next((domain for domain in domains if isinstance(domain, dict)), None)
    for domain in domains:
        if parts is not None and domain is not None and not same_shapes(domain, parts):
            raise ValueError(
                f"One term of `objective` acts on {describe(parts)} and another on "
                f"{describe(domain)}. Name all variables in one call of `op.variables`, and end "
                "each term with its own, as in `function @ (X @ w)`."
            )


def _place(term: Summand) -> str | None:
    """Where it acts directly; `None` if through an operator."""
    if term.L is None or (isinstance(term.L, Identity) and term.L.domain is None):
        return WHOLE
    return term.L.part if isinstance(term.L, Combination) else None


def _is_simple(term: Summand) -> bool:
    return isinstance(term.function, Linear | SquaredL2) and _place(term) is not None


def _is_constraint(function: Function) -> bool:
    return function.has_domain_support or isinstance(function, Indicator)


def _rank(function: Function) -> tuple[bool, ...]:
    """Constraints come first. A separable f lets each entry have its own step."""
    return not _is_constraint(function), not function.is_separable, not isinstance(function, Box)


def _proximal(
    terms: list[Summand], ranked: list[int], simple: list[int]
) -> tuple[dict[str, Function], dict[str, list[int]]]:
    """For each place, the function that goes in f and the terms in it."""
    simple = sorted(simple, key=lambda i: isinstance(terms[i].function, Linear))
    direct = [(i, place) for i in ranked + simple if (place := _place(terms[i])) is not None]
    # The parts of f share its step, so a denoiser of one part goes in g.
    direct = [(i, place) for i, place in direct if place == WHOLE or not has_denoiser(terms[i])]
    merged: dict[str, Function] = {}
    members: dict[str, list[int]] = {}
    for i, place in direct:
        if (place == WHOLE) != (direct[0][1] == WHOLE):  # f takes all of x or its parts
            continue
        function = terms[i].function
        total = _merged(merged[place], function) if place in merged else function
        if total.has_prox:
            merged[place], members[place] = total, [*members.get(place, []), i]
    return merged, members


def _merged(first: Function, second: Function) -> Function:
    with prefixing_errors("The constraints on x have no point in common."):
        if isinstance(first, Box) and isinstance(second, Box):
            lower = tree.combine(jnp.maximum, first.lower, second.lower)
            return Box(lower, tree.combine(jnp.minimum, first.upper, second.upper))
        if (
            isinstance(first, Box)
            and isinstance(second, Hyperplane)
            and eqx.is_array(second.normal)
        ):
            return BoxSection(second.normal, second.lower, first.lower, first.upper)
    return first + second


def _smooth(term: Summand) -> Function:
    """As `LeastSquares` if it can be, in which the default finds the most structure."""
    function, L = term
    if L is None:
        return function
    if isinstance(function, LeastSquares):
        return LeastSquares(function.A @ L, function.b)
    image = L.codomain
    if not (isinstance(function, SquaredL2) and _is_scalar(function.weight) and image is not None):
        return function @ L
    center = jnp.asarray(0.0) if function.center is None else function.center
    return function.weight * LeastSquares(L, tree.broadcast_to(center, image))


def _is_scalar(value: Any) -> bool:
    return getattr(value, "shape", None) == ()


def _name(term: Summand) -> str:
    function, L = term
    while isinstance(function, Scaled | Shifted):
        function = function.function
    if L is None:
        return type(function).__name__
    inner = f"({', '.join(L.names)})" if isinstance(L, Combination) else type(L).__name__
    return f"{type(function).__name__} @ {_place(term) or inner}"
