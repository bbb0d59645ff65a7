"""Monotone maps that a step evaluates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.arrays import as_scalar
from afba_jax.base.internal import Closure
from afba_jax.base.spaces import Space, require_same_shapes, space_of
from afba_jax.base.term import Term
from afba_jax.base.tree import Scalar, Vector
from afba_jax.functions import Function
from afba_jax.operators import Operator, as_operator


class Cocoercive(Term):
    """A map with ⟨Cx − Cz, x − z⟩ ≥ β‖Cx − Cz‖². Without `beta`, steps adapt to it.

    `fun` is a callable, a matrix, or a smooth convex function, which stands for its gradient.

    Example:
        >>> afba.monotone.Cocoercive(fn.SquaredL2(4.0)).smoothness().item()
        4.0
    """

    fun: Function | Operator | Closure
    beta: Scalar | None

    def __init__(self, fun: Any, beta: Any = None):
        if isinstance(fun, Function) and not fun.has_grad:
            raise TypeError(
                f"A cocoercive term must be smooth, and {type(fun).__name__} is not. "
                "Pass it where a resolvent is expected."
            )
        if isinstance(fun, Lipschitz):
            raise TypeError("A `Lipschitz` map need not be cocoercive. Pass it as `M`.")
        if isinstance(fun, Function | Operator):
            self.fun = fun
        else:
            self.fun = Closure(fun) if callable(fun) else as_operator(fun, name="fun")
        self.beta = None if beta is None else as_scalar(beta, "beta")

    def violations(self) -> dict[str, Any]:
        return {} if self.beta is None else {"`beta` must be positive.": self.beta <= 0}

    def __call__(self, x: Vector) -> Vector:
        return self.fun.grad(x) if isinstance(self.fun, Function) else self.fun(x)

    def smoothness(self) -> Scalar | None:
        """1/β, if it is known."""
        if self.beta is not None:
            return 1 / self.beta
        return self.fun.smoothness() if isinstance(self.fun, Function) else None

    def curvature_bound(self, direction: Vector) -> Vector:
        """As `Function.curvature_bound`. It needs a `smoothness`."""
        if isinstance(self.fun, Function) and self.beta is None:
            return self.fun.curvature_bound(direction)
        return tree.multiply(self.smoothness(), direction)

    @property
    def is_affine_gradient(self) -> bool:
        return isinstance(self.fun, Function) and self.fun.is_quadratic

    @property
    def domain(self) -> Space | None:
        if isinstance(self.fun, Closure):
            return None
        return self.fun.suggested_domain if isinstance(self.fun, Function) else self.fun.domain

    def bind(self, space: Space) -> "Cocoercive":
        bound = self.replace(fun=self.fun.bind(space))
        require_same_shapes(jax.eval_shape(bound.__call__, space), space, "The cocoercive map")
        return bound


class Skew(Operator):
    """(x, y) ↦ (L*y, −Lx), the monotone map of the saddle function ⟨Lx, y⟩.

    Example:
        >>> [block.tolist() for block in afba.monotone.Skew([[2.0]])(([1.0], [3.0]))]
        [[6.0], [-2.0]]
    """

    L: Operator

    def __init__(self, L: Any):
        self.L = as_operator(L, name="L")

    @property
    def domain(self) -> Space | None:
        return None if self.L.domain is None else (self.L.domain, self.L.codomain)

    def _apply(self, x: Vector) -> Vector:
        return self.L.adjoint(x[1]), tree.negate(self.L(x[0]))

    def _adjoint(self, y: Vector) -> Vector:
        return tree.negate(self._apply(y))

    def norm(self) -> Scalar:
        return self.L.norm()

    def bind(self, space: Space) -> Operator:
        return Operator.bind(self.replace(L=self.L.bind(space_of(space[0]))), space)


class Lipschitz(Term):
    """A nonlinear map with ⟨Mx − Mz, x − z⟩ ≥ 0, for the `M` of an `Inclusion`.

    It need only be locally Lipschitz: steps backtrack, and `lipschitz` just sets the first one.

    Example:
        >>> M = afba.monotone.Lipschitz(lambda z: jnp.array([z[1], -z[0]]) + z**3 - 2)
        >>> afba.solve(afba.Inclusion(fn.Box(0.0, 1.0), M), x0=jnp.zeros(2)).x.round(4).tolist()
        [1.0, 1.0]
    """

    fun: Closure
    lipschitz: Scalar | None

    def __init__(self, fun: Callable[[Vector], Vector], lipschitz: Any = None):
        if isinstance(fun, Function) or not callable(fun):
            raise TypeError(
                f"`fun` must be a callable from z to a vector like z, not {type(fun).__name__}. "
                "A matrix can be `M` as it is, and a smooth function goes in `C`."
            )
        self.fun = Closure(fun)
        self.lipschitz = None if lipschitz is None else as_scalar(lipschitz, "lipschitz")

    def violations(self) -> dict[str, Any]:
        given = self.lipschitz
        return {} if given is None else {"`lipschitz` must be positive.": given <= 0}

    def __call__(self, z: Vector) -> Vector:
        return self.fun(z)

    @property
    def domain(self) -> None:
        return None

    def bind(self, space: Space) -> "Lipschitz":
        return self.replace(fun=self.fun.bind(space))


def saddle(function: Callable[[Vector, Vector], Scalar], lipschitz: Any = None) -> Lipschitz:
    """(x, y) ↦ (∇ₓK, −∇ᵧK), for a K(x, y) that is convex in x and concave in y.

    Example:
        >>> M = afba.monotone.saddle(lambda x, y: jnp.exp(x) + x * y - y**2 / 2 - y)
        >>> x, y = afba.solve(afba.Inclusion(M=M), x0=(jnp.ones(()), jnp.ones(()))).x
        >>> abs(x).round(4).item(), y.round(4).item()
        (0.0, -1.0)
    """
    if not callable(function):
        raise TypeError(f"`function` must be a callable K(x, y), not {type(function).__name__}.")
    return Lipschitz(jax.tree_util.Partial(_saddle_map, Closure(function)), lipschitz)


def _saddle_map(function: Closure, z: Vector) -> Vector:
    if not (isinstance(z, tuple) and len(z) == 2):
        raise ValueError("A saddle function acts on a pair. Pass `x0=(x, y)`, with two arrays.")
    descent, ascent = jax.tree.map(jnp.conj, jax.grad(function.__call__, (0, 1))(*z))
    return descent, tree.negate(ascent)


def as_cocoercive(operator: Any) -> Cocoercive | None:
    return (
        operator if operator is None or isinstance(operator, Cocoercive) else Cocoercive(operator)
    )
