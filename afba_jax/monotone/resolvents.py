"""Monotone operators that are known by their resolvents."""

import abc
from collections.abc import Callable
from typing import Any

import jax

from afba_jax.base import tree
from afba_jax.base.internal import Closure
from afba_jax.base.linalg.linear import solve_definite
from afba_jax.base.spaces import Space, require_same_shapes
from afba_jax.base.term import Term
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions import Function
from afba_jax.monotone.maps import Cocoercive, Lipschitz
from afba_jax.operators import Operator, as_operator


class Monotone(Term):
    """A maximally monotone operator A, known by its resolvent (I + step · A)⁻¹."""

    @abc.abstractmethod
    def resolvent(self, x: Vector, step: Scale) -> Vector: ...

    def inverse_resolvent(self, y: Vector, step: Scale) -> Vector:
        """The resolvent of A⁻¹, by Moreau's identity."""
        primal = self.resolvent(tree.divide(y, step), tree.reciprocal(step))
        return tree.subtract(y, tree.multiply(step, primal))

    def pool(self, sizes: Vector) -> Scale:
        """As `Function.pool`: by default the resolvent takes scalar steps only."""
        return tree.largest(sizes)

    @property
    def domain(self) -> Space | None:
        return None

    def bind(self, space: Space) -> "Monotone":
        return self


class Subdifferential(Monotone):
    """A = ∂f, whose resolvent is the prox of f.

    Example:
        >>> afba.monotone.Subdifferential(fn.L1()).resolvent(3.0, 1.0).item()
        2.0
    """

    function: Function

    def resolvent(self, x: Vector, step: Scale) -> Vector:
        return self.function.prox(x, step)

    def inverse_resolvent(self, y: Vector, step: Scale) -> Vector:
        return self.function.conjugate_prox(y, step)

    def pool(self, sizes: Vector) -> Scale:
        return self.function.pool(sizes)

    @property
    def domain(self) -> Space | None:
        return self.function.suggested_domain

    def bind(self, space: Space) -> Monotone:
        return self.replace(function=self.function.bind(space))


class NormalCone(Subdifferential):
    """A = N_X for the set X given by its indicator. The resolvent is the projection.

    Example:
        >>> afba.monotone.NormalCone(fn.Box(0.0, 1.0)).resolvent(3.0, 1.0).item()
        1.0
    """


class Resolvent(Monotone):
    """The operator with (I + step · A)⁻¹ x = fun(x, step), for a scalar step.

    Example:
        >>> afba.monotone.Resolvent(lambda x, step: x / (1 + step)).resolvent(3.0, 2.0)
        1.0
    """

    fun: Closure

    def __init__(self, fun: Callable[[Vector, Scalar], Vector]):
        self.fun = Closure(fun)

    def resolvent(self, x: Vector, step: Scale) -> Vector:
        return self.fun(x, step)

    def bind(self, space: Space) -> Monotone:
        step = jax.ShapeDtypeStruct((), tree.real_dtype(space))
        fun = self.fun.bind(space, step)
        require_same_shapes(jax.eval_shape(fun.__call__, space, step), space, "The resolvent")
        return self.replace(fun=fun)


class Linear(Monotone):
    """A = M, a linear map with ⟨Mx, x⟩ ≥ 0. The resolvent is found by conjugate gradients.

    Example:
        >>> afba.monotone.Linear([[0.0, 1.0], [-1.0, 0.0]]).resolvent(jnp.ones(2), 1.0).round(6)
        Array([0., 1.], dtype=float64)
    """

    operator: Operator

    def __init__(self, operator: Any):
        self.operator = as_operator(operator, name="operator")

    def resolvent(self, x: Vector, step: Scale) -> Vector:
        M = self.operator

        def normal(v: Vector) -> Vector:
            shifted = tree.add_scaled(v, step, M(v))
            return tree.add_scaled(shifted, step, M.adjoint(shifted))

        return solve_definite(normal, tree.add_scaled(x, step, M.adjoint(x)))

    @property
    def domain(self) -> Space | None:
        return self.operator.domain

    def bind(self, space: Space) -> Monotone:
        return self.replace(operator=self.operator.bind(space))


class Inverse(Monotone):
    """A⁻¹. The inverse of ∂f is ∂f*.

    Example:
        >>> afba.monotone.Inverse(fn.L1()).resolvent(3.0, 1.0).item()
        1.0
    """

    operator: Monotone

    def __init__(self, operator: Any):
        self.operator = as_monotone(operator, "operator")

    def resolvent(self, x: Vector, step: Scale) -> Vector:
        return self.operator.inverse_resolvent(x, step)

    def pool(self, sizes: Vector) -> Scale:
        return self.operator.pool(sizes)

    @property
    def domain(self) -> Space | None:
        return self.operator.domain

    def bind(self, space: Space) -> Monotone:
        return self.replace(operator=self.operator.bind(space))


class Product(Monotone):
    """(z₁, …, zₙ) ↦ A₁z₁ × … × Aₙzₙ. `None` is the zero operator.

    Example:
        >>> both = afba.monotone.Product((fn.L1(), fn.Box(0.0, 1.0)))
        >>> [block.item() for block in both.resolvent((3.0, 3.0), 1.0)]
        [2.0, 1.0]
    """

    blocks: tuple[Monotone, ...]

    def __init__(self, blocks: Any):
        self.blocks = tuple(as_monotone(block, f"blocks[{i}]") for i, block in enumerate(blocks))

    def resolvent(self, x: Vector, step: Scale) -> Vector:
        steps = step if isinstance(step, tuple) else (step,) * len(self.blocks)
        return tuple(A.resolvent(*parts) for A, *parts in zip(self.blocks, x, steps, strict=True))

    def pool(self, sizes: Vector) -> Scale:
        return tuple(A.pool(block) for A, block in zip(self.blocks, sizes, strict=True))

    @property
    def domain(self) -> Space | None:
        domains = tuple(block.domain for block in self.blocks)
        return None if any(domain is None for domain in domains) else domains

    def bind(self, space: Space) -> Monotone:
        if not isinstance(space, tuple) or len(space) != len(self.blocks):
            raise ValueError(
                f"A product of {len(self.blocks)} operators acts on a tuple of as many blocks. "
                "Pass `x0` as such a tuple."
            )
        return self.replace(blocks=tuple(map(lambda A, s: A.bind(s), self.blocks, space)))


class _Zero(Monotone):
    def resolvent(self, x: Vector, step: Scale) -> Vector:
        return x

    def pool(self, sizes: Vector) -> Scale:
        return sizes


def as_monotone(operator: Any, name: str) -> Monotone:
    if operator is None:
        return _Zero()
    if isinstance(operator, Monotone):
        return operator
    if isinstance(operator, Function):
        if not operator.has_prox:
            raise TypeError(
                f"`{name}` needs a resolvent, and {type(operator).__name__} has no prox. "
                "Pass a smooth function as the cocoercive term."
            )
        return Subdifferential(operator)
    if isinstance(operator, Cocoercive):
        raise TypeError(f"`{name}` needs a resolvent. Pass a `Cocoercive` as `C` or `F` instead.")
    if isinstance(operator, Lipschitz):
        raise TypeError(f"`{name}` needs a resolvent. Pass a `Lipschitz` map as `M` instead.")
    if isinstance(operator, tuple):
        return Product(operator)
    if isinstance(operator, dict):
        raise TypeError(
            f"`{name}` is a dict. Pass a tuple of blocks, or `fn.SeparableSum({name})`."
        )
    if callable(operator) and not isinstance(operator, Operator):
        return Resolvent(operator)
    return Linear(as_operator(operator, name=name))
