"""A sum, taken apart into its terms."""

from typing import NamedTuple

from afba_jax.base import tree
from afba_jax.base.spaces import Space
from afba_jax.base.tree import Vector
from afba_jax.functions.base import Function
from afba_jax.functions.calculus.compositions import Composed, TightComposition
from afba_jax.functions.calculus.derived import Pair, Scaled, Shifted
from afba_jax.functions.catalogue.penalties import SquaredL2
from afba_jax.functions.catalogue.quadratics import Linear
from afba_jax.operators import Operator


class Summand(NamedTuple):
    """function(Lx)."""

    function: Function
    L: Operator | None = None

    def image(self, x: Vector) -> Vector:
        return x if self.L is None else self.L(x)


def summands(total: Function, space: Space | None) -> list[Summand]:
    """The terms in the order written, for x in `space`. Factors and shifts are multiplied out."""
    match total:
        case Pair() if total.order:
            parts = (total.function, total.term)[:: total.order]
            return [term for part in parts for term in summands(part, space)]
        case Scaled():
            terms = summands(total.function, space)
            return [Summand(_scaled(function, total), L) for function, L in terms]
        case Shifted():
            return [_shifted(term, total.offset, space) for term in summands(total.function, space)]
        case Composed() if not isinstance(total, TightComposition):
            terms = summands(total.function, total.L.codomain)
            is_whole = total.function.has_prox or total.function.has_grad
            if len(terms) > 1 and is_whole:  # it then needs only one product
                return [Summand(total.function, total.L)]
            return [Summand(f, total.L if L is None else L @ total.L) for f, L in terms]
    return [Summand(total)]


def _scaled(function: Function, outer: Scaled) -> Function:
    if isinstance(function, SquaredL2):  # these two merge with others only as they are
        return function.replace(weight=tree.multiply(outer.factor, function.weight))
    if isinstance(function, Linear):
        return Linear(tree.multiply(outer.factor, function.q))
    if isinstance(function, Scaled):
        return function.replace(factor=outer.factor * function.factor)
    return outer.replace(function=function)


def _shifted(term: Summand, offset: Vector, space: Space | None) -> Summand:
    function, L = term
    if L is not None:
        if space is None:
            raise ValueError("The shift of `function @ L` needs the shape of x. Pass `x0`.")
        offset = L.bind(space)(tree.broadcast_to(offset, space))
    if isinstance(function, SquaredL2) and function.center is None:
        return Summand(function.replace(center=offset), L)
    return Summand(function.shift(offset), L)
