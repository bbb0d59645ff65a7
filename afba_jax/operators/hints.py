"""What an operator may tell the solver about its structure."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base.internal import stencil_width
from afba_jax.base.selection import Selection
from afba_jax.base.spaces import Space
from afba_jax.base.term import Term
from afba_jax.base.tree import Scale, Vector


class Hints(Term):
    """The optional part of `Operator`. Each default is right for any operator."""

    # For diagonal metrics.

    def entrywise(self, formula: Callable[[Array], Array]) -> Any:
        """The operator with entries formula(Lᵢⱼ), or `None` if the entries are not stored.

        `formula` maps 0 to 0. Preconditioning reads row and column sizes through this.
        """
        return None

    def diagonal(self) -> Vector | None:
        """The main diagonal, if the entries are stored."""
        return None

    def gram_diagonal(self, like: Vector) -> Vector | None:
        """The diagonal of L*L, if the entries are stored. `like` is shaped and typed like Lx."""
        squares = self.entrywise(lambda entry: jnp.abs(entry) ** 2)
        if squares is None:
            return None
        return squares.adjoint(jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), like))

    def row_density(self) -> Scale | None:
        """Weights, up to a factor, under whose inverse L*L is far better conditioned."""
        return None

    @property
    def has_nonnegative_gram(self) -> bool:
        """Whether no entry of L*L is negative, which lets a few products bound its norm."""
        return False

    # For the Fourier metric.

    def gram_spectrum(self) -> Array | None:
        """The s with L*L = F* diag(s) F for the FFT F, if L already works through one.

        It broadcasts over x, with length 1 on the axes that need no transform.
        """
        return None

    def gram_spectrum_bound(self) -> Array | None:
        """Such an s with L*L ⪯ F* diag(s) F, if one is known that beats the constant ‖L‖²."""
        return self.gram_spectrum()

    # For banded factorisations.

    def gram_bandwidth(self, space: Space) -> int | None:
        """The greatest distance between entries of the vector x that one row reads, if known."""
        return stencil_width(self.bind(space).__call__, space)  # pyright: ignore

    # For random blocks.

    def select_rows(self, selection: Selection) -> Any:
        """The operator x ↦ selection.take(Lx), if it takes only that share of the work."""
        return None

    def select_slices(self, selection: Selection) -> Any:
        """L on the selected slices of x, if it maps each slice along the first axis alone."""
        return None

    # For least squares.

    @property
    def has_fast_gram(self) -> bool:
        """Whether `gram` is cheaper than a product and an adjoint product."""
        return False

    def factorised(self) -> Self:
        """This operator with the work done that repeated `solve_shifted_gram` calls share."""
        return self
