"""The interface of a linear operator."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.arrays import as_vector, in_precision_of, precision_of
from afba_jax.base.linalg.linear import solve_definite, transposed, typed_like
from afba_jax.base.linalg.spectrum import eigenvalue_bound, perron_bound
from afba_jax.base.spaces import Space, array_space, as_space, require_same_shapes
from afba_jax.base.tree import Scalar, Vector
from afba_jax.operators.hints import Hints


class Operator(Hints):
    """A linear map x ↦ Lx between pytrees of arrays.

    A subclass gives `domain` and `_apply`; the rest has working defaults, as have the `Hints`.
    Operators combine with `@`, `+`, `-` and scalar multiples, and `L.H` is the adjoint.

    Example:
        >>> L = 2 * op.Matrix([[1.0, 2.0]]) @ op.Diagonal([1.0, -1.0])
        >>> L([1.0, 1.0]).tolist(), L.H([1.0]).tolist()
        ([-2.0], [2.0, -4.0])
    """

    __array_ufunc__ = None  # NumPy then leaves `array * L` and `array @ L` to this class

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

    def _adjoint(self, y: Vector) -> Vector:
        domain = typed_domain(self._apply, self._known_domain("adjoint"), y)
        return transposed(self._apply, domain, y)

    def __call__(self, x: Vector) -> Vector:
        """Lx."""
        x = self._checked(x, self.domain, "x")
        return in_precision_of(self._apply(x), x)

    def adjoint(self, y: Vector) -> Vector:
        """L*y, such that Re ⟨Lx, y⟩ = Re ⟨x, L*y⟩."""
        y = self._checked(y, self.codomain, "y")
        return in_precision_of(self._adjoint(y), y)

    def gram(self, x: Vector) -> Vector:
        """L*Lx."""
        return self.adjoint(self(x))

    def norm(self) -> Scalar:
        """An upper bound on ‖L‖ that is safe for step sizes."""
        space = typed_like(self._known_domain("norm"), precision_of(self))
        bound = perron_bound if self.has_nonnegative_gram else eigenvalue_bound
        return jnp.sqrt(jnp.abs(bound(self.gram, space)))

    def solve_shifted_gram(self, rhs: Vector, step: Scalar, guess: Vector = None) -> Vector:
        """(I + step · L*L)⁻¹ rhs; by conjugate gradients from `guess`, or in closed form."""
        rhs = self._checked(rhs, self.domain, "rhs")
        step = in_precision_of(step, rhs)
        return in_precision_of(self._solve_shifted_gram(rhs, step, guess), rhs)

    def _solve_shifted_gram(self, rhs: Vector, step: Scalar, guess: Vector) -> Vector:
        start = rhs if guess is None else self._checked(guess, self.domain, "guess")
        return solve_definite(lambda v: tree.add_scaled(v, step, self.gram(v)), rhs, start)

    @property
    def keeps_shape(self) -> bool:
        """Whether Lx is shaped like x, even before that shape is known."""
        return False

    @property
    def has_easier_adjoint_gram(self) -> bool:
        """Whether I + step · LL* is the smaller system, and no closed form is lost by taking it."""
        return type(self)._solve_shifted_gram is Operator._solve_shifted_gram and self._is_wide

    @property
    def _is_wide(self) -> bool:
        return self.domain is not None and tree.size(self.codomain) < tree.size(self.domain)

    def bind(self, space: Space) -> "Operator":
        """This operator on variables in `space`: shapes checked or filled in, callables traced."""
        if self.domain is not None:
            require_same_shapes(space, self.domain, f"The input of {type(self).__name__}")
        return self

    # The algebra is built on this class, so it is imported late.

    @property
    def H(self) -> "Operator":
        return _algebra().Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        """The composition with an operator or a matrix, or the product with a vector."""
        if isinstance(other, Operator):
            return other.__rmatmul__(self)  # a variable keeps its blocks apart
        if _algebra().is_matrix_for(other, self):
            return _algebra().Composition(self, other)
        return self(other)

    def __rmatmul__(self, other: Any) -> "Operator":
        return _algebra().Composition(other, self)

    def __add__(self, other: Any) -> "Operator":
        if isinstance(other, Operator):
            return other.__radd__(self)
        return _algebra().Sum(self, other)

    def __radd__(self, other: Any) -> "Operator":
        return _algebra().Sum(other, self)

    def __mul__(self, factor: Any) -> "Operator":
        return _algebra().Multiple(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return self + -_algebra().as_operator(other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def _known_domain(self, purpose: str) -> Space:
        if self.domain is None:
            raise ValueError(
                f"The {purpose} of this {type(self).__name__} depends on the shape of its input. "
                "Give it one with `op.as_operator(L, shape)`."
            )
        return self.domain

    def _checked(self, vector: Any, space: Space | None, name: str) -> Vector:
        if type(space) is tuple and type(vector) is tuple and len(space) == len(vector):
            # The space tells a tuple of lists from the rows of one array.
            return tuple(self._checked(v, s, name) for v, s in zip(vector, space, strict=True))
        vector = as_vector(vector, name)
        if space is not None:
            require_same_shapes(vector, space, f"`{name}` of {type(self).__name__}")
        return vector


class Shaped(Operator):
    """An operator that keeps its domain as a static field, filled in by `bind` if not given."""

    shapes: Any = eqx.field(static=True)

    def __init__(self, shape: Any = None):
        self.shapes = _frozen(None if shape is None else as_space(shape))

    @property
    def domain(self) -> Space | None:
        structure, shapes = self.shapes
        return structure.unflatten(map(array_space, shapes))

    def bind(self, space: Space) -> Operator:
        if self.domain is None:
            return self.replace(shapes=_frozen(space))
        return super().bind(space)


class Square(Operator):
    """An operator from arrays of one shape to arrays of the same shape."""

    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def domain(self) -> Space:
        return array_space(self.shape)

    @property
    def codomain(self) -> Space:
        return self.domain


def typed_domain(apply: Callable[[Vector], Vector], domain: Space, like: Vector) -> Space:
    """`domain` in the precision of `like`, and complex if `like` or the image under `apply` is."""
    real = typed_like(domain, tree.real_dtype(like))
    if not is_complex(like) and not is_complex(jax.eval_shape(apply, real)):
        return real
    widened = typed_like(domain, like, 1j)
    try:
        jax.eval_shape(apply, widened)
    except (TypeError, ValueError):  # a map such as `rfft` takes real input only
        return real
    return widened


def is_complex(vector: Vector | Space) -> bool:
    return any(leaf.dtype.kind == "c" for leaf in jax.tree.leaves(vector))


def _frozen(space: Space | None) -> Any:
    leaves, structure = jax.tree.flatten(space)
    return structure, tuple(leaf.shape for leaf in leaves)


def _algebra() -> Any:
    from afba_jax.operators import algebra

    return algebra
