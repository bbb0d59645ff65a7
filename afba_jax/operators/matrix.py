"""Dense matrices."""

import abc
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from afba_jax.base import tree
from afba_jax.base.arrays import as_array
from afba_jax.base.linalg.dense import thin_svd
from afba_jax.base.selection import Selection
from afba_jax.base.spaces import Space, array_space, column_count
from afba_jax.base.tree import Scalar, Vector
from afba_jax.operators.base import Operator

T = TypeVar("T")

_LARGEST_FACTORISED = 512
_LARGEST_SQUARED = 128
_SQUARINGS = 4
_LONG_ROW = 2048  # from here on, a loop over the rows costs little beside reading them


def product(a: Array, b: Array) -> Array:
    """a @ b in full precision, which a GPU would otherwise trade for speed."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


class Stored(Operator):
    """A matrix. It takes a vector x, or a matrix once `columns` is given or `bind` has found it."""

    columns: tuple[int, ...] = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def _size(self) -> tuple[int, ...]: ...

    @property
    def domain(self) -> Space:
        return array_space((self._size[1], *self.columns))

    @property
    def codomain(self) -> Space:
        return array_space((self._size[0], *self.columns))

    def bind(self, space: Space) -> Operator:
        count = None if self.columns else column_count(space, self._size[1])
        return self.replace(columns=(count,)) if count else super().bind(space)


def has_matrices(term: Any) -> bool:
    nodes = jax.tree.leaves(term, is_leaf=lambda node: isinstance(node, Stored))
    return any(isinstance(node, Stored) for node in nodes)


def with_columns(term: T, space: Space | None) -> T:
    """An operator or a problem, whose plain matrices take the columns of an x in `space`."""
    is_matrix = len(getattr(space, "shape", ())) == 2
    return term.bind(space) if is_matrix and has_matrices(term) else term  # pyright: ignore


def fitted(L: Operator, image: Space | None) -> Operator:
    """L on matrices, if it is a plain matrix and its `image` has columns."""
    if isinstance(L, Stored) and not L.columns and (count := column_count(image, L._size[0])):
        return L.replace(columns=(count,))
    return L


class Matrix(Stored):
    """x ↦ matrix @ x, for a vector x or a matrix with so many `columns`. A problem infers them.

    Example:
        >>> op.Matrix([[1.0], [2.0]]).adjoint([1.0, 1.0]).tolist()
        [3.0]
    """

    matrix: Inexact[Array, "m n"]
    spectrum: Any
    """After `factorised`: the squared singular values, the right vectors, and the left if wide."""

    def __init__(self, matrix: Any, columns: int | None = None, *, name: str = "matrix"):
        self.matrix = as_array(matrix, name)
        if self.matrix.ndim != 2:
            raise ValueError(
                f"`{name}` must be a matrix, but has shape {self.matrix.shape}. "
                "Use `op.Diagonal` for entrywise factors, or add an axis for a single row."
            )
        self.columns, self.spectrum = () if columns is None else (columns,), None

    @property
    def _size(self) -> tuple[int, ...]:
        return self.matrix.shape

    def _apply(self, x: Array) -> Array:
        return product(self.matrix, x)

    def _adjoint(self, y: Array) -> Array:
        # XLA would copy a transposed matrix on every call.
        return jnp.conj(product(jnp.conj(y).T, self.matrix)).T

    def norm(self) -> Scalar:
        if 0 < min(self.matrix.shape) <= _LARGEST_SQUARED:
            return _schatten_bound(jax.lax.stop_gradient(self.matrix))
        return jnp.minimum(super().norm(), holder_bound(self))

    def factorised(self) -> "Matrix":
        if self.spectrum or not 0 < min(self.matrix.shape) <= _LARGEST_FACTORISED:
            return self
        U, values, VH = thin_svd(jax.lax.stop_gradient(self.matrix))
        left = Matrix(jnp.conj(U).T, *self.columns) if self._is_wide else None
        return self.replace(spectrum=(values**2, Matrix(VH, *self.columns), left))

    @property
    def has_easier_adjoint_gram(self) -> bool:
        return self._is_wide

    @property
    def H(self) -> Operator:
        if self.spectrum is None or not self._is_wide:
            return super().H
        squares, right, left = self.spectrum
        return self.replace(matrix=jnp.conj(self.matrix).T, spectrum=(squares, left, right))

    def _solve_shifted_gram(self, rhs: Array, step: Scalar, guess: Vector) -> Array:
        spectrum = self.factorised().spectrum
        if spectrum is None:
            return super()._solve_shifted_gram(rhs, step, guess)
        squares, basis, _ = spectrum

        def solve(_: Any, b: Array) -> Array:
            coordinates = basis(b)
            solution = basis.adjoint((coordinates.T / (1 + step * squares)).T)
            return solution + (b - basis.adjoint(coordinates)) if self._is_wide else solution

        def solve_transposed(_: Any, b: Array) -> Array:
            return jnp.conj(solve(_, jnp.conj(b)))

        # The derivative comes from the equation: that of an SVD fails at equal singular values.
        rhs = rhs.astype(jnp.result_type(rhs, self.matrix))
        return jax.lax.custom_linear_solve(
            lambda v: v + step * self.gram(v), rhs, solve, solve_transposed
        )

    def gram_bandwidth(self, space: Space) -> None:
        return None

    def diagonal(self) -> Array:
        return jnp.diagonal(self.matrix).reshape(-1, *(1 for _ in self.columns))

    def gram_diagonal(self, like: Array) -> Array:
        sums = _column_squares(self.matrix).reshape(-1, *(1 for _ in self.columns))
        return jnp.broadcast_to(sums, self.domain.shape)

    def entrywise(self, formula: Callable[[Array], Array]) -> Operator:
        return self.replace(matrix=formula(self.matrix), spectrum=None)

    def select_rows(self, selection: Selection) -> Operator:
        return self.replace(matrix=selection.take(self.matrix), spectrum=None)


def _column_squares(matrix: Array) -> Array:
    """Σᵢ |Aᵢⱼ|². On a CPU, XLA's own sum over long rows can cost as much as 30 products."""

    def at_once(rows: Array) -> Array:
        # Under `vmap`, a product with ones would copy the matrices twice.
        return jnp.sum(jnp.abs(rows) ** 2, axis=0)

    def by_row(rows: Array) -> Array:
        # Under `vmap`, `scan` would transpose the batch.
        return jax.lax.fori_loop(
            1, len(rows), lambda i, sums: sums + jnp.abs(rows[i]) ** 2, at_once(rows[:1])
        )

    # A loop would gather rows that are spread over devices.
    if len(matrix) < 2 or matrix.shape[1] < _LONG_ROW or jax.device_count() > 1:
        return at_once(matrix)
    return jax.lax.platform_dependent(matrix, cpu=by_row, default=at_once)


@jax.jit
def _schatten_bound(matrix: Array) -> Scalar:
    """‖(AA*)¹⁶‖^(1/32), a certain bound. It is tighter than Lanczos' and compiles faster."""
    unit = tree.largest(matrix)
    wide = (matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T) * tree.safe_divide(1, unit)
    power, bound = product(wide, jnp.conj(wide).T), unit
    for squaring in range(1, _SQUARINGS + 1):
        size = jnp.trace(power).real
        bound *= size ** (0.5**squaring)
        power = product(power, power) * tree.safe_divide(1, size) ** 2
    size = jnp.minimum(tree.norm(power), jnp.max(jnp.sum(jnp.abs(power), axis=1)))
    rounding = (16 + max(matrix.shape) ** 0.5) * jnp.finfo(size.dtype).eps
    return bound * size ** (0.5 ** (_SQUARINGS + 1)) * (1 + rounding)


def holder_bound(operator: Any) -> Scalar:
    """√(‖A‖₁‖A‖∞), with room for rounding. It is exact for diagonal matrices and shifts."""
    magnitudes = jax.lax.stop_gradient(operator.entrywise(jnp.abs))
    dtype = next(leaf.dtype for leaf in jax.tree.leaves(magnitudes) if leaf.dtype.kind == "f")
    rows = magnitudes(jnp.ones(magnitudes.domain.shape, dtype))
    columns = magnitudes.adjoint(jnp.ones_like(rows))
    bound = jnp.sqrt(jnp.max(rows, initial=0)) * jnp.sqrt(jnp.max(columns, initial=0))
    return bound * (1 + 8 * jnp.finfo(dtype).eps)
