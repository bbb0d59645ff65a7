"""The interface of a closed convex function."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.arrays import as_real, as_vector
from afba_jax.base.spaces import Space, require_broadcasts, require_same_shapes, space_of, widest
from afba_jax.base.term import Term
from afba_jax.base.tree import Scalar, Scale, Vector


class Function(Term):
    """A closed convex function on a pytree of real or complex arrays.

    A subclass gives `_value`, and `_prox` or `_grad` or both. The public methods convert and
    check their input, then call these. All else is optional structure that solvers exploit.

    Example:
        >>> class Floor(fn.Function):  # the indicator of x ≥ 1
        ...     def _value(self, x):
        ...         return jnp.where(jnp.all(x >= 1), 0.0, jnp.inf)
        ...     def _prox(self, x, step):
        ...         return jnp.maximum(x, 1)
        >>> Floor().prox([0.0, 2.0]).tolist()
        [1.0, 2.0]
    """

    entrywise_fields: ClassVar[tuple[str, ...]] = ()
    """Fields that broadcast over the variable, such as weights and bounds."""

    position_fields: ClassVar[tuple[str, ...]] = ()
    """Those of them that are points, such as a centre: even a scalar one suggests a shape."""

    def __call__(self, x: Vector) -> Scalar:
        """f(x), which is +∞ outside the domain."""
        return self._value(self._checked(x))

    def prox(self, x: Vector, step: Scale = 1.0) -> Vector:
        """argmin_z f(z) + ‖z − x‖² / (2 step). Steps may vary by entry as far as `pool` allows."""
        return self._prox(self._checked(x), as_real(step, "step"))

    def grad(self, x: Vector) -> Vector:
        """∇f(x); for complex x, the direction of steepest ascent."""
        return self._grad(self._checked(x))

    def _value(self, x: Vector) -> Scalar:
        raise NotImplementedError(f"{type(self).__name__} must define `_value`.")

    def _prox(self, x: Vector, step: Scale) -> Vector:
        raise TypeError(f"{type(self).__name__} has no prox. If it is smooth, use it as `h`.")

    def _grad(self, x: Vector) -> Vector:
        raise TypeError(f"{type(self).__name__} is not smooth. Use it as `f` or `g`.")

    # The conjugate f*. Solvers call these directly, and `conjugate()` presents them as a function.

    def conjugate_value(self, y: Vector) -> Scalar:
        """f*(y) = sup_x ⟨x, y⟩ − f(x)."""
        raise NotImplementedError(f"The conjugate of {type(self).__name__} has a prox, no value.")

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        """The prox of f*, by Moreau's identity unless a subclass knows better."""
        primal = self.prox(tree.divide(y, step), tree.reciprocal(step))
        return tree.subtract(y, tree.multiply(step, primal))

    def conjugate_grad(self, y: Vector) -> Vector:
        """∇f*(y) = argmax_x ⟨x, y⟩ − f(x), for strongly convex f."""
        raise TypeError(f"The conjugate of {type(self).__name__} has no known gradient.")

    # Structure. Flags and `None` depend on types and shapes alone, never on values.

    @property
    def has_prox(self) -> bool:
        return self._overrides("prox", "_prox")

    @property
    def has_grad(self) -> bool:
        return self._overrides("grad", "_grad")

    @property
    def has_conjugate_grad(self) -> bool:
        return self._overrides("conjugate_grad")

    @property
    def is_quadratic(self) -> bool:
        """Whether the gradient is an affine map."""
        return False

    def smoothness(self) -> Scalar | None:
        """A Lipschitz constant of the gradient, or `None` if none is known."""
        return None

    def strong_convexity(self) -> Scalar | None:
        """A modulus c ≥ 0 for which f − c‖·‖²/2 is convex, or `None` if none is known."""
        return None

    def hessian_diagonal(self) -> Scale | None:
        """The diagonal of a quadratic's Hessian, if it is cheap to find."""
        return None

    def pool(self, sizes: Vector) -> Scale:
        """Replace each of the positive `sizes` by the largest among the entries coupled to it.

        `prox` accepts any step that is constant in this way. A separable function returns
        `sizes` itself; the default couples everything and returns a scalar.
        """
        return tree.largest(sizes)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        """A direction d near the given one along which f grows linearly, and lim f(x + td)/t.

        This certifies unboundedness. The default, d = 0, is right for any function.
        """
        return tree.zeros_like(direction), jnp.zeros((), tree.real_dtype(direction))

    def domain_support(self, direction: Vector) -> tuple[Vector, Scalar]:
        """A direction d near the given one in which dom f is bounded, and sup ⟨d, dom f⟩.

        This certifies infeasibility. It is the `recession` of the conjugate, with its default.
        """
        return Function.recession(self, direction)

    # Shapes.

    @property
    def domain(self) -> Space | None:
        """The shapes of x, if the data leaves no choice."""
        return None

    @property
    def suggested_domain(self) -> Space | None:
        """The shapes that x has if no operator or start says otherwise."""
        parameters = {name: getattr(self, name) for name in self.entrywise_fields}
        suggestions = [
            space_of(values)
            for name, values in parameters.items()
            if name in self.position_fields or any(leaf.ndim for leaf in jax.tree.leaves(values))
        ]
        return widest(self.domain, *suggestions)

    def bind(self, space: Space) -> "Function":
        """This function on variables in `space`: shapes checked, callables traced."""
        self._require_fit(space)
        return self

    def _require_fit(self, space: Space) -> None:
        owner = type(self).__name__
        if self.domain is not None:
            require_same_shapes(space, self.domain, f"The variable of {owner}")
        for name in self.entrywise_fields:
            if getattr(self, name) is not None:
                require_broadcasts(getattr(self, name), space, f"`{name}` of {owner}")

    def _checked(self, x: Any) -> Vector:
        x = as_vector(x)
        self._require_fit(x)
        return x

    def _overrides(self, *names: str) -> bool:
        ancestors = type(self).__mro__[: type(self).__mro__.index(Function)]
        return any(name in vars(ancestor) for ancestor in ancestors for name in names)
