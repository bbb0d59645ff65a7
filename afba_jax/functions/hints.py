"""What a function may tell the solver about its structure."""

from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Int

from afba_jax.base import tree
from afba_jax.base.spaces import Space
from afba_jax.base.term import Term
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.operators import Operator


class Hints(Term):
    """The optional part of `Function`. Each default is right for any function.

    Flags and `None` depend on types and shapes alone, never on values.
    """

    # For step sizes.

    def smoothness(self) -> Scalar | None:
        """A Lipschitz constant of the gradient, or `None` if none is known."""
        return None

    def strong_convexity(self) -> Scalar | None:
        """A modulus c ≥ 0 for which f − c‖·‖²/2 is convex, or `None` if none is known."""
        return None

    def fixed_step(self) -> Scalar | None:
        """The only step for the prox of a `Denoiser`, or of a multiple or shift of one."""
        return None

    @property
    def is_quadratic(self) -> bool:
        """Whether the gradient is an affine map."""
        return False

    @property
    def is_norm_like(self) -> bool:
        """Whether f is finite, with f(tx) = t f(x) for t ≥ 0, and so singles out no size of x."""
        return False

    @property
    def is_indicator(self) -> bool:
        """Whether f is 0 wherever it is finite, so that its value at a prox needs no work."""
        return False

    # For diagonal metrics.

    @property
    def is_separable(self) -> bool:
        """Whether f is a sum of functions of one entry each."""
        return False

    @property
    def takes_entrywise_steps(self) -> bool:
        """Whether `pool` leaves more than one step."""
        return self.is_separable or self._overrides("pool")

    def pool(self, sizes: Vector) -> Scale:
        """Replace each of the positive `sizes` by the largest among the entries coupled to it.

        `prox` accepts any step that is constant in this way. Unless f is separable, the default
        couples everything and returns a scalar.
        """
        return sizes if self.is_separable else tree.largest(sizes)

    def hessian_diagonal(self) -> Scale | None:
        """The diagonal of a quadratic's Hessian, if it is cheap to find."""
        return None

    def curvature_bound(self, direction: Vector) -> Vector:
        """B · direction, for a matrix B above the Hessian everywhere. It needs a `smoothness`."""
        return tree.multiply(self.smoothness(), direction)

    # For factorisations and working sets.

    def as_loss(self) -> tuple[Any, Operator] | None:
        """The function and the operator, if f(x) = function(operator(x))."""
        return None

    def hessian_bandwidth(self, space: Space) -> int | None:
        """The greatest distance of an entry of the Hessian from its diagonal, for a vector x."""
        if (parts := self.as_loss()) is not None and parts[0].is_separable:
            return parts[1].gram_bandwidth(space)
        return 0 if self.is_separable else None

    def restricted(self, indices: Int[Array, " few"]) -> Self | None:
        """f of these entries of a vector, if it keeps most entries at 0. Groups come whole."""
        return None

    # For a prox that iterates.

    def near(self, guess: Vector) -> Self:
        """The same function, told that its next prox will be close to `guess`."""
        return self

    # For certificates of infeasibility and unboundedness.

    @property
    def may_fall_forever(self) -> bool:
        """Whether `recession` can return a negative slope."""
        return False

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        """A direction d near the given one along which f grows linearly, and lim f(x + td)/t.

        This certifies unboundedness. The default, d = 0, is right for any function.
        """
        return tree.zeros_like(direction), jnp.zeros((), tree.real_dtype(direction))

    @property
    def has_domain_support(self) -> bool:
        """Whether dom f is restricted, and `domain_support` describes it."""
        return self._overrides("domain_support")

    @property
    def has_known_domain(self) -> bool:
        """Whether dom f is restricted, so that a very short prox step projects onto it."""
        return self.has_domain_support or self.is_indicator

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        """A direction d near the given one in which dom f is bounded, and sup ⟨d, dom f⟩.

        This certifies infeasibility. It is the `recession` of the conjugate, with its default.
        """
        return Hints.recession(self, direction)

    def _overrides(self, *names: str) -> bool:
        """Whether a class below `Function` defines any of these."""
        classes = type(self).__mro__
        below = classes[: classes.index(Hints) - 1]
        return any(name in vars(own) for own in below for name in names)
