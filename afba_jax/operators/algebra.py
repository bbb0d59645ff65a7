"""Adjoints, multiples, sums and compositions of operators."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_array, in_precision_of
from afba_jax.base.selection import Selection
from afba_jax.base.spaces import Space, require_same_shapes, same_shapes
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.operators.base import Operator
from afba_jax.operators.diagonal import Diagonal, Subsample
from afba_jax.operators.transforms import FFT
from afba_jax.operators.wrapped import LinearMap, as_operator


class Adjoint(Operator):
    """L*, written `L.H`."""

    operator: Operator

    @property
    def domain(self) -> Space | None:
        return self.operator.codomain

    @property
    def codomain(self) -> Space | None:
        return self.operator.domain

    @property
    def keeps_shape(self) -> bool:
        return self.operator.keeps_shape

    def _apply(self, x: Vector) -> Vector:
        return self.operator.adjoint(x)

    def _adjoint(self, y: Vector) -> Vector:
        return self.operator(y)

    def norm(self) -> Scalar:
        return self.operator.norm()

    def bind(self, space: Space) -> Operator:
        super().bind(space)
        return self.replace(operator=self.operator.bind(jax.eval_shape(self._apply, space)))

    def entrywise(self, formula: Callable[[Array], Array]) -> Operator | None:
        entries = self.operator.entrywise(formula)
        return None if entries is None else Adjoint(entries)


class Multiple(Operator):
    """c · L, for a real or complex number c."""

    factor: Array
    operator: Operator

    def __init__(self, factor: Any, operator: Operator):
        if isinstance(factor, Operator) or jnp.ndim(factor) != 0:
            raise TypeError(
                "`*` scales an operator by a number. Use `@` and `op.Diagonal` instead."
            )
        self.factor, self.operator = as_array(factor, "factor"), operator

    @property
    def domain(self) -> Space | None:
        return self.operator.domain

    @property
    def codomain(self) -> Space | None:
        return self.operator.codomain

    @property
    def keeps_shape(self) -> bool:
        return self.operator.keeps_shape

    @property
    def has_fast_gram(self) -> bool:
        return self.operator.has_fast_gram

    @property
    def has_easier_adjoint_gram(self) -> bool:
        return self.operator.has_easier_adjoint_gram

    @property
    def H(self) -> Operator:
        if jnp.iscomplexobj(self.factor):  # it does not commute with a map that is only real-linear
            return super().H
        return self.replace(operator=self.operator.H)  # which keeps the factors of a matrix

    def gram(self, x: Vector) -> Vector:
        image = self.operator.gram(x)
        return in_precision_of(tree.multiply(tree.squared_norm(self.factor), image), image)

    def gram_spectrum(self) -> Array | None:
        return tree.multiply(tree.squared_norm(self.factor), self.operator.gram_spectrum())

    def gram_spectrum_bound(self) -> Array | None:
        return tree.multiply(tree.squared_norm(self.factor), self.operator.gram_spectrum_bound())

    def gram_bandwidth(self, space: Space) -> int | None:
        return self.operator.gram_bandwidth(space)

    def _apply(self, x: Vector) -> Vector:
        return tree.multiply(self.factor, self.operator(x))

    def _adjoint(self, y: Vector) -> Vector:
        return self.operator.adjoint(tree.multiply(jnp.conj(self.factor), y))

    def norm(self) -> Scalar:
        return jnp.abs(self.factor) * self.operator.norm()

    def factorised(self) -> Operator:
        return self.replace(operator=self.operator.factorised())

    def _solve_shifted_gram(self, rhs: Vector, step: Scalar, guess: Vector) -> Vector:
        return self.operator.solve_shifted_gram(rhs, step * tree.squared_norm(self.factor), guess)

    def bind(self, space: Space) -> Operator:
        return self.replace(operator=self.operator.bind(space))

    def diagonal(self) -> Vector | None:
        diagonal = self.operator.diagonal()
        return None if diagonal is None else tree.multiply(self.factor, diagonal)

    def entrywise(self, formula: Callable[[Array], Array]) -> Operator | None:
        return self.operator.entrywise(lambda entry: formula(self.factor * entry))

    @property
    def has_nonnegative_gram(self) -> bool:
        return self.operator.has_nonnegative_gram

    def select_rows(self, selection: Selection) -> Operator | None:
        return replaced_if_all(self, operator=self.operator.select_rows(selection))

    def select_slices(self, selection: Selection) -> Operator | None:
        return replaced_if_all(self, operator=self.operator.select_slices(selection))

    def row_density(self) -> Scale | None:
        return self.operator.row_density()


class Sum(Operator):
    """L₁ + L₂."""

    first: Operator
    second: Operator

    def __init__(self, first: Any, second: Any):
        self.first, self.second = as_operator(first), as_operator(second)

    def __check_init__(self) -> None:
        check_if_shaped(self)

    @property
    def domain(self) -> Space | None:
        return self.second.domain if self.first.domain is None else self.first.domain

    def _apply(self, x: Vector) -> Vector:
        return tree.add(self.first(x), self.second(x))

    def _adjoint(self, y: Vector) -> Vector:
        first, second = (shaped(part, self.domain) for part in (self.first, self.second))
        return tree.add(first.adjoint(y), second.adjoint(y))

    def bind(self, space: Space) -> Operator:
        first, second = self.first.bind(space), self.second.bind(space)
        require_same_shapes(second.codomain, first.codomain, "The output of the second summand")
        return self.replace(first=first, second=second)

    def select_rows(self, selection: Selection) -> Operator | None:
        first, second = self.first.select_rows(selection), self.second.select_rows(selection)
        return replaced_if_all(self, first=first, second=second)


class Composition(Operator):
    """outer @ inner."""

    outer: Operator
    inner: Operator

    def __init__(self, outer: Any, inner: Any):
        self.outer, self.inner = as_operator(outer), as_operator(inner)

    def __check_init__(self) -> None:
        check_if_shaped(self)

    @property
    def domain(self) -> Space | None:
        if self.inner.domain is None and self.inner.keeps_shape:
            return self.outer.domain
        return self.inner.domain

    def _apply(self, x: Vector) -> Vector:
        return self.outer(self.inner(x))

    def _adjoint(self, y: Vector) -> Vector:
        outer, inner = self._factors()
        return inner.adjoint(outer.adjoint(y))

    @property
    def has_fast_gram(self) -> bool:
        return self.outer.has_fast_gram

    def gram(self, x: Vector) -> Vector:
        outer, inner = self._factors()
        return inner.adjoint(outer.gram(inner(x))) if self.has_fast_gram else super().gram(x)

    @property
    def has_nonnegative_gram(self) -> bool:
        return isinstance(self.outer, Diagonal) and self.inner.has_nonnegative_gram

    def norm(self) -> Scalar:
        outer, inner = self._factors()
        return jnp.minimum(super().norm(), outer.norm() * inner.norm())

    def select_rows(self, selection: Selection) -> Operator | None:
        outer, inner = self._factors()
        slices = outer.select_slices(selection)
        both = slices and replaced_if_all(self, outer=slices, inner=inner.select_rows(selection))
        return both or replaced_if_all(self, outer=outer.select_rows(selection))

    def select_slices(self, selection: Selection) -> Operator | None:
        outer, inner = (factor.select_slices(selection) for factor in self._factors())
        return replaced_if_all(self, outer=outer, inner=inner)

    def row_density(self) -> Scale | None:
        if not isinstance(self.outer, Diagonal):
            return self.outer.row_density()
        density, entries = self.inner.row_density(), self.outer.entries
        return None if density is None else density * jnp.abs(entries) ** 2

    def gram_spectrum(self) -> Array | None:
        """For weights on the FFT or samples of it, as in MRI."""
        weights, fft = self.outer, self.inner
        if not (isinstance(weights, Diagonal | Subsample) and isinstance(fft, FFT)):
            return None
        if isinstance(weights, Subsample):
            spectrum = weights.gram(jnp.ones(fft.shape, jnp.float32))
        else:
            spectrum = jnp.real(weights.entries * jnp.conj(weights.entries))
        spectrum = jnp.expand_dims(spectrum, range(len(fft.shape) - spectrum.ndim))
        varying = {axis for axis, size in enumerate(spectrum.shape) if size > 1}
        return spectrum if varying <= set(fft.axes) else None

    def _factors(self) -> tuple[Operator, Operator]:
        inner = shaped(self.inner, self.domain)
        outer = self.outer if self.outer.domain is not None else shaped(self.outer, inner.codomain)
        return outer, inner

    def bind(self, space: Space) -> Operator:
        inner = self.inner.bind(space)
        return self.replace(inner=inner, outer=self.outer.bind(jax.eval_shape(inner._apply, space)))


def replaced_if_all(operator: Operator, /, **parts: Any) -> Operator | None:
    is_whole = all(part is not None for part in parts.values())
    return operator.replace(**parts) if is_whole else None


def check_if_shaped(operator: Operator) -> None:
    """Raise now if the parts of a compound operator do not fit together."""
    if operator.domain is not None:
        operator.bind(operator.domain)


def shaped(operator: Operator, space: Space | None) -> Operator:
    """`operator`, on `space` if it has no domain of its own."""
    if operator.domain is not None or space is None:
        return operator
    # `bind` would also fix a callable's types, which `space` does not know.
    return (
        LinearMap(operator.fun, space) if isinstance(operator, LinearMap) else operator.bind(space)
    )


def is_matrix_for(value: Any, operator: Operator) -> bool:
    """Whether `operator @ value` means a composition, rather than a product with a vector."""
    if len(getattr(value, "shape", ())) != 2:
        return False
    is_dense = hasattr(value, "__array_namespace__")
    return not is_dense or (operator.domain is not None and not same_shapes(value, operator.domain))
