"""The interface of a linear operator."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base.arrays import as_vector, precision_of
from afba_jax.base.spaces import Space, require_same_shapes
from afba_jax.base.spectrum import eigenvalue_bound
from afba_jax.base.term import Term
from afba_jax.base.tree import Scalar, Vector


class Operator(Term):
    """A linear map x ↦ Lx between pytrees of arrays.

    A subclass gives `domain`, `_apply` and `_adjoint`; the rest has working defaults.
    """

    @property
    @abc.abstractmethod
    def domain(self) -> Space | None:
        """The shapes of x, or `None` until `bind` supplies them."""

    @property
    def codomain(self) -> Space | None:
        """The shapes of Lx."""
        return None if self.domain is None else jax.eval_shape(self._apply, self.domain)

    @abc.abstractmethod
    def _apply(self, x: Vector) -> Vector: ...

    @abc.abstractmethod
    def _adjoint(self, y: Vector) -> Vector: ...

    def __call__(self, x: Vector) -> Vector:
        """Lx."""
        return self._apply(self._checked(x, self.domain, "x"))

    def adjoint(self, y: Vector) -> Vector:
        """L*y, such that Re ⟨Lx, y⟩ = Re ⟨x, L*y⟩."""
        return self._adjoint(self._checked(y, self.codomain, "y"))

    def gram(self, x: Vector) -> Vector:
        """L*Lx."""
        return self.adjoint(self(x))

    def norm(self) -> Scalar:
        """An upper bound on ‖L‖ that is safe for step sizes."""
        if self.domain is None:
            raise ValueError(
                f"The norm of this {type(self).__name__} depends on the shape of its input. "
                "Give it one with `op.as_operator(L, shape)`."
            )
        precision = precision_of(self)
        space = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, precision), self.domain)
        return jnp.sqrt(eigenvalue_bound(self.gram, space))

    def bind(self, space: Space) -> "Operator":
        """This operator on variables in `space`: shapes checked or filled in, callables traced."""
        if self.domain is not None:
            require_same_shapes(space, self.domain, f"The input of {type(self).__name__}")
        return self

    def entrywise(self, formula: Callable[[Array], Array]) -> "Operator | None":
        """The operator with entries formula(Lᵢⱼ), or `None` if the entries are not stored.

        `formula` maps 0 to 0. Preconditioning reads row and column sizes through this.
        """
        return None

    def _checked(self, vector: Any, space: Space | None, name: str) -> Vector:
        vector = as_vector(vector, name)
        if space is not None:
            require_same_shapes(vector, space, f"`{name}` of {type(self).__name__}")
        return vector
