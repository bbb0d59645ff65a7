"""Linear and quadratic functions."""

from typing import Any

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.arrays import as_vector, precision_of
from afba_jax.base.linalg.linear import solve_definite, typed_like
from afba_jax.base.linalg.spectrum import eigenvalue_bound
from afba_jax.base.spaces import Space, require_same_shapes, space_of
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions.base import Entrywise, Function, inner_product, slack
from afba_jax.functions.catalogue.penalties import SquaredL2
from afba_jax.functions.catalogue.sets import Point
from afba_jax.functions.numerics.definiteness import require_semidefinite
from afba_jax.functions.numerics.null_space import null_direction
from afba_jax.operators import Operator, as_operator
from afba_jax.operators.matrix import fitted


class Linear(Entrywise):
    """⟨q, x⟩.

    Example:
        >>> fn.Linear([1.0, 2.0]).prox([0.0, 0.0]).tolist()
        [-1.0, -2.0]
    """

    entrywise_fields = ("q",)
    is_quadratic = may_fall_forever = True  # pyright: ignore
    q: Vector

    def __init__(self, q: Any):
        self.q = as_vector(q, "q")

    def __neg__(self) -> "Linear":
        return Linear(tree.negate(self.q))

    def _value(self, x: Vector) -> Scalar:
        return inner_product(self.q, x)

    def _grad(self, x: Vector) -> Vector:
        return tree.add(tree.zeros_like(x), self.q)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self._map(lambda x, step, q: x - step * q, x, step)

    def conjugate_value(self, y: Vector) -> Scalar:
        return Point(self.q)(y)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return self._grad(y)

    def smoothness(self) -> Scalar:
        return jnp.asarray(0.0)

    hessian_diagonal = smoothness

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return direction, self(direction)


class Zero(Linear):
    """The zero function, for a block with no term of its own.

    Example:
        >>> fn.Zero().prox(3.0).item()
        3.0
    """

    may_fall_forever = False  # pyright: ignore

    def __init__(self):
        super().__init__(0.0)


class _Curved(Function):
    """A quadratic whose prox is a linear solve."""

    is_quadratic = True  # pyright: ignore
    guess: Vector | None
    """Where conjugate gradients start: in a solve, the current iterate."""

    def near(self, guess: Vector) -> Function:
        return self.replace(guess=guess)

    def curvature_bound(self, direction: Vector) -> Vector:
        return jax.jvp(self.grad, (tree.zeros_like(direction),), (direction,))[1]

    def _start(self, x: Vector) -> Vector:
        return x if self.guess is None else self.guess

    def conjugate_value(self, y: Vector) -> Scalar:
        """⟨x, y⟩ − f(x) at the x with ∇f(x) = y, and +∞ if there is none."""
        offset, hessian = jax.linearize(self.grad, tree.zeros_like(y))
        x = solve_definite(hessian, tree.subtract(y, offset))
        missed = tree.norm(tree.subtract(self.grad(x), y))
        reached = missed <= jnp.finfo(missed.dtype).eps ** 0.5 * tree.norm((y, offset))
        return jnp.where(reached, tree.dot(x, y) - self(x), jnp.inf)


class Quadratic(_Curved):
    """½⟨x, Px⟩ + ⟨q, x⟩, for a symmetric positive semidefinite P.

    Example:
        >>> fn.Quadratic([[2.0, 1.0], [1.0, 2.0]], [1.0, 0.0]).grad([1.0, 1.0]).tolist()
        [4.0, 3.0]
    """

    entrywise_fields = ("q",)
    may_fall_forever = True  # pyright: ignore
    P: Operator
    q: Vector | None

    def __init__(self, P: Any, q: Any = None):
        self.P, self.q, self.guess = as_operator(P, name="P"), as_vector(q, "q"), None
        if self.P.domain is not None:
            _require_square(self.P)
            self._require_fit(self.P.domain)
            require_semidefinite(self.P)

    @property
    def domain(self) -> Space | None:
        return self.P.domain

    def bind(self, space: Space) -> Function:
        return super().bind(space).replace(P=_require_square(self.P.bind(space)))

    @property
    def _linear(self) -> Linear:
        return Zero() if self.q is None else Linear(self.q)

    def _value(self, x: Vector) -> Scalar:
        return tree.dot(x, self.P(x)) / 2 + self._linear(x)

    def _grad(self, x: Vector) -> Vector:
        return tree.add(self.P(x), self._linear.q)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        rhs = self._linear.prox(x, step)
        return solve_definite(lambda v: tree.add_scaled(v, step, self.P(v)), rhs, self._start(x))

    def smoothness(self) -> Scalar:
        space = typed_like(self.P._known_domain("norm"), precision_of(self))
        return jnp.abs(eigenvalue_bound(self.P.__call__, space))

    def hessian_diagonal(self) -> Scale | None:
        return jax.tree.map(jnp.abs, self.P.diagonal())

    def hessian_bandwidth(self, space: Space) -> int | None:
        return self.P.gram_bandwidth(space)  # a row with any entry has one on the diagonal

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        flat = null_direction(self.P, direction)
        slope, q = self._linear(flat), self._linear.grad(flat)
        # For q in the range of P the slope is 0, and its rounding must not pass for descent.
        return flat, jnp.where(abs(slope) > slack(flat) * tree.norm(q) * tree.norm(flat), slope, 0)


def _require_square(P: Operator) -> Operator:
    require_same_shapes(P.codomain, P.domain, "The output of `P`, which is square,")
    return P


class LeastSquares(_Curved):
    """½‖Ax − b‖².

    Its prox is by FFT for a periodic convolution, by one SVD for a matrix with a side of at most
    512, and otherwise by conjugate gradients, which the default method starts at its iterate.

    Example:
        >>> fn.LeastSquares([[1.0, 1.0]], [3.0]).prox([0.0, 0.0]).round(6).tolist()
        [1.0, 1.0]
    """

    A: Operator
    b: Vector
    adjoint_b: Vector | None
    """After `prepare`: A*b."""

    def __init__(self, A: Any, b: Any):
        self.b = as_vector(b, "b")
        self.A = fitted(as_operator(A), self.b)
        self.adjoint_b = self.guess = None
        if self.A.domain is None and self.A.keeps_shape:
            self.A = self.A.bind(space_of(self.b))
        if self.A.domain is not None:
            require_same_shapes(self.b, self.A.codomain, "`b` of LeastSquares")

    @property
    def domain(self) -> Space | None:
        return self.A.domain

    def bind(self, space: Space) -> Function:
        A = super().bind(space).A.bind(space)  # pyright: ignore
        require_same_shapes(self.b, A.codomain, "`b` of LeastSquares")
        return self.replace(A=A)

    def prepare(self) -> "LeastSquares":
        A = self.A.prepare()
        return self.replace(A=A, adjoint_b=A.adjoint(self.b))

    def _misfit(self, x: Vector) -> Vector:
        return tree.subtract(self.A(x), self.b)

    def _value(self, x: Vector) -> Scalar:
        return tree.squared_norm(self._misfit(x)) / 2

    def _grad(self, x: Vector) -> Vector:
        if self.A.has_fast_gram and self.adjoint_b is not None:
            return tree.subtract(self.A.gram(x), self.adjoint_b)
        return self.A.adjoint(self._misfit(x))

    def _prox(self, x: Vector, step: Scale) -> Vector:
        A, start = self.A, self._start(x)
        if A.has_easier_adjoint_gram:
            # step · A*b would round into the null space of A, where nothing damps it.
            misfit = A.factorised().H.solve_shifted_gram(self._misfit(x), step, self._misfit(start))
            return tree.add_scaled(x, -step, A.adjoint(misfit))
        adjoint_b = A.adjoint(self.b) if self.adjoint_b is None else self.adjoint_b
        return A.solve_shifted_gram(tree.add_scaled(x, step, adjoint_b), step, start)

    def smoothness(self) -> Scalar:
        return self.A.norm() ** 2

    def hessian_diagonal(self) -> Scale | None:
        return self.A.gram_diagonal(self.b)

    def as_loss(self) -> tuple[Function, Operator]:
        return SquaredL2(center=self.b), self.A

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return null_direction(self.A, direction), jnp.zeros((), tree.real_dtype(direction))
