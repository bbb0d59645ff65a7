"""Stacks and block matrices of operators."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.linalg.linear import typed_like
from afba_jax.base.selection import Selection
from afba_jax.base.spaces import Space, require_same_shapes
from afba_jax.base.tree import Scalar, Vector
from afba_jax.operators.algebra import Multiple, shaped
from afba_jax.operators.base import Operator
from afba_jax.operators.diagonal import Diagonal, Identity
from afba_jax.operators.wrapped import as_operator


class Blocks(Operator):
    """A row or a column of operators."""

    operators: tuple[Operator, ...]

    def __init__(self, operators: Sequence[Any]):
        if not isinstance(operators, tuple | list) or not operators:
            raise TypeError("`operators` must be a tuple of at least one operator.")
        self.operators = tuple(
            as_operator(L, name=f"operators[{i}]") for i, L in enumerate(operators)
        )

    def norm(self) -> Scalar:
        bound = jnp.sqrt(sum(L.norm() ** 2 for L in self._parts()))
        return bound if self.domain is None else jnp.minimum(bound, super().norm())

    def _parts(self) -> tuple[Operator, ...]:
        return self.operators

    def entrywise(self, formula: Callable[[Array], Array]) -> Operator | None:
        return _entries(self, formula) if _stores_entries(self) else None


class Summed(Blocks, init=False):
    """A row of operators."""

    def select_rows(self, selection: Selection) -> Operator | None:
        parts = tuple(L.select_rows(selection) for L in self._parts())
        return None if any(part is None for part in parts) else self.replace(operators=parts)


class Stack(Blocks, init=False):
    """x ↦ (L₁x, L₂x, …).

    Example:
        >>> [part.tolist() for part in op.Stack((op.Identity(), [[1.0, 1.0]]))([1.0, 2.0])]
        [[1.0, 2.0], [3.0]]
    """

    def __check_init__(self) -> None:
        for L in self.operators:
            if L.domain is not None:
                require_same_shapes(L.domain, self.domain, "The input of a stacked operator")

    @property
    def domain(self) -> Space | None:
        return next((L.domain for L in self.operators if L.domain is not None), None)

    @property
    def codomain(self) -> Space | None:
        return None if self.domain is None else tuple(L.codomain for L in self._parts())

    def _parts(self) -> tuple[Operator, ...]:
        return tuple(shaped(L, self.domain) for L in self.operators)

    def gram_spectrum_bound(self) -> Array | None:
        bounds: list[Any] = [L.gram_spectrum_bound() for L in self.operators]
        return None if any(bound is None for bound in bounds) else functools.reduce(jnp.add, bounds)

    def gram_bandwidth(self, space: Space) -> int | None:
        widths: list[Any] = [L.gram_bandwidth(space) for L in self.operators]
        return None if None in widths else max(widths)

    def _apply(self, x: Vector) -> Vector:
        return tuple(L(x) for L in self.operators)

    def _adjoint(self, y: Vector) -> Vector:
        return functools.reduce(
            tree.add, [L.adjoint(p) for L, p in zip(self._parts(), y, strict=True)]
        )

    def bind(self, space: Space) -> Operator:
        return self.replace(operators=tuple(L.bind(space) for L in self.operators))


class HStack(Summed, init=False):
    """(x₁, x₂, …) ↦ L₁x₁ + L₂x₂ + ….

    Example:
        >>> op.HStack(([[1.0, 1.0]], op.Identity()))(([1.0, 2.0], [4.0])).tolist()
        [7.0]
    """

    def __check_init__(self) -> None:
        for L in self.operators:
            if L.codomain is not None:
                require_same_shapes(L.codomain, self.codomain, "The output of a block")

    @property
    def codomain(self) -> Space | None:
        return next((L.codomain for L in self.operators if L.domain is not None), None)

    @property
    def domain(self) -> Space | None:
        domains = tuple(L.domain for L in self._parts())
        return None if any(domain is None for domain in domains) else domains

    def _parts(self) -> tuple[Operator, ...]:
        return tuple(shaped(L, self.codomain) if L.keeps_shape else L for L in self.operators)

    def _apply(self, x: Vector) -> Vector:
        return functools.reduce(tree.add, [L(p) for L, p in zip(self.operators, x, strict=True)])

    def _adjoint(self, y: Vector) -> Vector:
        return tuple(L.adjoint(y) for L in self._parts())

    def bind(self, space: Space) -> Operator:
        if not isinstance(space, tuple) or len(space) != len(self.operators):
            raise ValueError(f"The input must be a tuple of {len(self.operators)} blocks.")
        return HStack(tuple(L.bind(part) for L, part in zip(self.operators, space, strict=True)))


class _Zero(Operator):
    """The zero map between the spaces of two other operators, kept as weightless identities."""

    source: Identity
    target: Identity

    @property
    def domain(self) -> Space | None:
        return self.source.domain

    def _apply(self, x: Vector) -> Vector:
        return tree.zeros_like(typed_like(self.target.domain, x))

    def _adjoint(self, y: Vector) -> Vector:
        return tree.zeros_like(typed_like(self.source.domain, y))

    def norm(self) -> Scalar:
        return jnp.asarray(0.0)


def block_matrix(rows: Sequence[Sequence[Any]]) -> Stack:
    """(x₁, x₂, …) ↦ (Σⱼ L₁ⱼxⱼ, Σⱼ L₂ⱼxⱼ, …). `None` is a zero block.

    Example:
        >>> L = op.block_matrix([[[[2.0]], None], [[[1.0]], -op.Identity()]])
        >>> [part.tolist() for part in L(([3.0], [1.0]))]
        [[6.0], [2.0]]
    """
    if len({len(row) for row in rows}) != 1:
        raise ValueError("`rows` must all have the same number of blocks. Use `None` for zero.")
    grid = [[None if L is None else as_operator(L, name="rows") for L in row] for row in rows]
    cells = [(i, j, L) for i, row in enumerate(grid) for j, L in enumerate(row) if L is not None]
    sources, targets = {}, {}
    for _ in cells:  # each pass carries a shape across at least one more block
        for i, j, L in cells:
            L = shaped(L, sources.get(j, targets.get(i) if L.keeps_shape else None))
            if L.domain is not None:
                sources.setdefault(j, L.domain), targets.setdefault(i, L.codomain)  # pyright: ignore
    if len(sources) < len(grid[0]) or len(targets) < len(grid):
        raise ValueError(
            "`rows` leaves a block's shape open. Give one, as in `op.Identity(shape)`."
        )

    def block(i: int, j: int) -> Operator:
        L = grid[i][j]
        return (
            _Zero(Identity(sources[j]), Identity(targets[i]))
            if L is None
            else shaped(L, sources[j])
        )

    return Stack(
        tuple(HStack(tuple(block(i, j) for j in sorted(sources))) for i in sorted(targets))
    )


def _stores_entries(L: Operator) -> bool:
    if isinstance(L, Blocks):
        return any(map(_stores_entries, L.operators))
    return L.entrywise(lambda entry: entry) is not None


def _entries(L: Operator, formula: Callable[[Array], Array]) -> Operator | None:
    """`entrywise` with identities spelled out: beside a matrix, they take part in its scaling."""
    match L:
        case Blocks():
            parts = tuple(_entries(part, formula) for part in L._parts())
            return None if any(part is None for part in parts) else L.replace(operators=parts)
        case Multiple():
            return _entries(L.operator, lambda entry: formula(L.factor * entry))
        case Identity() if L.domain is not None:
            return Diagonal(formula(jnp.asarray(1.0)), L.domain)
        case _Zero():
            return L
    return L.entrywise(formula)
