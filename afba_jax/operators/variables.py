"""Named parts of a variable, and their linear combinations."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.linalg.linear import typed_like
from afba_jax.base.spaces import Space, as_space, describe, same_shapes
from afba_jax.base.tree import Scalar, Vector
from afba_jax.operators.algebra import Composition, Multiple, Sum, shaped
from afba_jax.operators.base import Operator
from afba_jax.operators.blocks import Summed
from afba_jax.operators.diagonal import BroadcastDiagonal, Identity
from afba_jax.operators.wrapped import LinearMap, as_operator


def variables(**shapes: Any) -> tuple["Combination", ...]:
    """x ↦ x[name] for each name, where x is the dictionary of arrays with these shapes.

    Combine them with `@`, `+`, `-` and numbers. Sums broadcast, so a scalar serves as an intercept.

    Example:
        >>> w, b = op.variables(w=2, b=())
        >>> (np.eye(2) @ w + b)({"w": [1.0, 2.0], "b": 10.0}).tolist()
        [11.0, 12.0]
    """
    if not shapes:
        raise TypeError("Name each variable and give its shape, as in `variables(w=30, b=())`.")
    spaces = {name: as_space(shape) for name, shape in shapes.items()}
    return tuple(Combination({name: Identity(spaces[name])}, spaces) for name in spaces)


class Combination(Summed):
    """x ↦ Σ Lᵢ x[nameᵢ]: a row of blocks, each of which keeps its stored entries."""

    names: tuple[str, ...] = eqx.field(static=True)
    whole: Identity
    """On x."""

    def __init__(self, blocks: dict[str, Operator], domain: Space):
        self.names, self.operators = tuple(blocks), tuple(blocks.values())
        self.whole = Identity(domain)

    @property
    def domain(self) -> Space:
        return self.whole.domain

    @property
    def codomain(self) -> Space:
        return self.operators[0].codomain

    @property
    def part(self) -> str | None:
        """The name of the part, if this is nothing more."""
        is_plain = len(self.names) == 1 and isinstance(self.operators[0], Identity)
        return self.names[0] if is_plain else None

    @property
    def _blocks(self) -> dict[str, Operator]:
        return dict(zip(self.names, self.operators, strict=True))

    def _apply(self, x: Vector) -> Vector:
        return functools.reduce(tree.add, [L(x[name]) for name, L in self._blocks.items()])

    def _adjoint(self, y: Vector) -> Vector:
        zeros = tree.zeros_like(typed_like(self.domain, tree.real_dtype(y)))
        return zeros | {name: L.adjoint(y) for name, L in self._blocks.items()}

    def norm(self) -> Scalar:
        return self.operators[0].norm() if len(self.names) == 1 else super().norm()

    def bind(self, space: Space) -> Operator:
        super().bind(space)
        return self.replace(operators=tuple(L.bind(space[n]) for n, L in self._blocks.items()))

    def __matmul__(self, other: Any) -> Any:
        if hasattr(other, "shape") and not isinstance(other, Operator):
            raise TypeError("A matrix goes on the left of a variable: write `A @ w`.")
        return super().__matmul__(other)

    def __rmatmul__(self, other: Any) -> Operator:
        if isinstance(other, type):
            raise TypeError(f"`{other.__name__}` is a class. Call it: `{other.__name__}(...) @ w`.")
        outer = shaped(as_operator(other), self.codomain)
        outer = outer if isinstance(outer, LinearMap) else outer.bind(self.codomain)
        if len(self.names) > 1:  # one product for the sum, and not one for each part
            return Composition(outer, self)
        return self.replace(operators=(_composed(outer, self.operators[0]),))

    def __mul__(self, factor: Any) -> Operator:
        return self.replace(operators=tuple(Multiple(factor, L) for L in self.operators))

    def __add__(self, other: Any) -> Operator:
        if isinstance(other, int) and other == 0:  # the start of `sum`
            return self
        if not isinstance(other, Operator):
            raise TypeError(
                "A constant cannot be added to a variable. Put it in the function: "
                "`function.shift(b) @ L` is function(Lx − b)."
            )
        if not same_shapes(self.domain, other.domain):
            raise ValueError(
                f"The summands act on {describe(self.domain)} and on {describe(other.domain)}. "
                "Name all variables in one call of `op.variables`."
            )
        first, second = _broadcast(self, other.codomain), _broadcast(other, self.codomain)
        if not (isinstance(first, Combination) and isinstance(second, Combination)):
            return Sum(first, second)
        if not same_shapes(first.codomain, second.codomain):
            raise ValueError(
                f"The summands have shapes {describe(first.codomain)} and "
                f"{describe(second.codomain)}. Make them equal, or let one broadcast to the other."
            )
        blocks = first._blocks
        for name, L in second._blocks.items():
            blocks[name] = Sum(blocks[name], L) if name in blocks else L
        return Combination(blocks, self.domain)

    def __sub__(self, other: Any) -> Operator:
        return self + (-other if isinstance(other, Operator) else other)

    __radd__, __rmul__ = __add__, __mul__


def _composed(outer: Operator, inner: Operator) -> Operator:
    if isinstance(inner, Multiple) and not jnp.iscomplexobj(inner.factor):
        return inner.replace(operator=_composed(outer, inner.operator))
    return outer if isinstance(inner, Identity) else Composition(outer, inner)


def _broadcast(L: Operator, target: Space) -> Operator:
    """L, with its output repeated to fill the array `target` if it is smaller and can."""
    own, shape = getattr(L.codomain, "shape", None), getattr(target, "shape", None)
    if own is None or shape is None or own == shape or len(own) > len(shape):
        return L
    padded = (1,) * (len(shape) - len(own)) + own
    if any(size not in (1, full) for size, full in zip(padded, shape, strict=True)):
        return L
    repeats = [full if size == 1 else 1 for size, full in zip(padded, shape, strict=True)]
    return BroadcastDiagonal(jnp.broadcast_to(1.0, repeats), own) @ L
