"""Sums of two nonsmooth terms whose prox is that of one after that of the other."""

from jaxtyping import Array

from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions.base import Function, Indicator
from afba_jax.functions.calculus.derived import Pair, Scaled
from afba_jax.functions.catalogue.groups import L2
from afba_jax.functions.catalogue.ordered import TotalVariation1D
from afba_jax.functions.catalogue.penalties import L1
from afba_jax.functions.catalogue.sets import Box, NonNegative


def can_chain(first: Function, second: Function) -> bool:
    """Whether the prox of `second` keeps each subgradient of `first`, which is Yu's condition."""
    first, second = _unscaled(first), _unscaled(second)
    if isinstance(first, TotalVariation1D):  # one increasing map of all entries keeps their order
        fields = [getattr(second, name) for name in second.entrywise_fields]
        return isinstance(second, Box | L1) and all(getattr(p, "shape", 0) == () for p in fields)
    if isinstance(second, Box):  # if the domain of `first` were restricted, the two might not meet
        is_finite = not (first.has_domain_support or isinstance(first, Indicator))
        return first.is_separable and first.has_prox and is_finite
    return isinstance(second, L2) and _reads_only_signs(first)


def _unscaled(function: Function) -> Function:
    return _unscaled(function.function) if isinstance(function, Scaled) else function


def _reads_only_signs(function: Function) -> bool:
    """Whether the subgradients stay the same when entries are scaled."""
    if isinstance(function, Chained):
        return all(
            _reads_only_signs(_unscaled(part)) for part in (function.function, function.term)
        )
    return isinstance(function, L1 | NonNegative)


class Chained(Pair):
    """function + term, with prox = prox_term ∘ prox_function. See `can_chain`."""

    has_grad = has_conjugate_grad = is_quadratic = False  # pyright: ignore

    @property
    def is_separable(self) -> bool:
        return self.function.is_separable and self.term.is_separable

    @property
    def is_norm_like(self) -> bool:
        return self.function.is_norm_like and self.term.is_norm_like

    @property
    def has_domain_support(self) -> bool:
        return self.function.has_domain_support or self.term.has_domain_support

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self.term.prox(self.function.prox(x, step), step)

    @property
    def takes_entrywise_steps(self) -> bool:
        return self.function.takes_entrywise_steps and self.term.takes_entrywise_steps

    def pool(self, sizes: Vector) -> Scale:
        return (self.function if self.term.is_separable else self.term).pool(sizes)

    def smoothness(self) -> None:
        return None

    hessian_diagonal = smoothness

    def restricted(self, indices: Array) -> "Chained | None":
        function = self.function.restricted(indices)
        term = (
            self.term._at(indices) if isinstance(self.term, Box) else self.term.restricted(indices)
        )
        return function and term and self.replace(function=function, term=term)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        direction, slope = self.term.recession(self.function.recession(direction)[0])
        return direction, slope + self.function.recession(direction)[1]

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        held = self.term if self.term.has_domain_support else self.function
        return held.domain_support(direction)
