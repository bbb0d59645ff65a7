"""Functions of a transformed variable: of its image, of its slices, of its distance to a set."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_scalar, is_concrete, precision_of
from afba_jax.base.linalg.linear import typed_like
from afba_jax.base.spaces import Space, describe
from afba_jax.base.tree import Flag, Scalar, Scale, Vector
from afba_jax.functions.base import Function, Indicator, indicator, nonnegative, slack, value_near
from afba_jax.functions.calculus.derived import Shifted, Similar
from afba_jax.functions.calculus.sums import SeparableSum
from afba_jax.functions.catalogue.groups import L2
from afba_jax.functions.catalogue.spectral import Spectral
from afba_jax.operators import Operator, as_operator
from afba_jax.operators.matrix import Stored, fitted


class Distance(Function):
    """weight · min ‖x − z‖₂ over z in a set. For ½ distance², use `MoreauEnvelope`.

    Example:
        >>> fn.Distance(fn.Box(0.0, 1.0))([4.0, 5.0]).item()
        5.0
    """

    set: Function
    weight: Array

    def __init__(self, set: Function, weight: Any = 1.0):
        self.set, self.weight = set, as_scalar(weight, "weight")
        _require_set(set)

    def violations(self) -> dict[str, Any]:
        return nonnegative(weight=self.weight)

    @property
    def domain(self) -> Space | None:
        return self.set.domain

    @property
    def suggested_domain(self) -> Space | None:
        return self.set.suggested_domain

    def bind(self, space: Space) -> Function:
        return self.replace(set=self.set.bind(space))

    def _value(self, x: Vector) -> Scalar:
        return self.weight * tree.norm(tree.subtract(x, self.set.prox(x)))

    def _prox(self, x: Vector, step: Scale) -> Vector:
        nearest = self.set.prox(x)
        return tree.add(nearest, L2(self.weight).prox(tree.subtract(x, nearest), step))

    def conjugate_value(self, y: Vector) -> Scalar:
        return self.set.conjugate_value(y) + L2(self.weight).conjugate_value(y)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        return L2(self.weight).conjugate_prox(self.set.conjugate_prox(y, step), step)


class Composed(Function):
    """f(Lx), written `f @ L`. It has a gradient if f has, and no prox."""

    function: Function
    L: Operator

    def __init__(self, function: Function, L: Any, shape: Any = None):
        if not isinstance(function, Function):
            raise TypeError("`function` must come from `afba_jax.functions`.")
        if isinstance(L, Function):
            raise TypeError("`L` is a function, but must be linear: an operator or a matrix.")
        if isinstance(L, tuple) and any(isinstance(part, Operator) for part in L):
            raise TypeError(
                "`L` is a tuple. Unpack it, as in `(x,) = op.variables(x=3)`, or use `op.Stack`."
            )
        image = function.suggested_domain
        self.function, self.L = function, fitted(as_operator(L, shape, name="L"), image)
        may_take_columns = isinstance(self.L, Stored) and not self.L.columns and image is None
        if self.L.domain is not None and not may_take_columns:
            function._require_fit(self.L.codomain)

    @property
    def domain(self) -> Space | None:
        return self.L.domain

    @property
    def has_grad(self) -> bool:
        return self.function.has_grad

    @property
    def is_quadratic(self) -> bool:
        return self.function.is_quadratic

    def bind(self, space: Space) -> Function:
        L = self.L.bind(space)
        return self.replace(L=L, function=self.function.bind(jax.eval_shape(L.__call__, space)))

    def _value(self, x: Vector) -> Scalar:
        return self.function(self.L(x))

    def _grad(self, x: Vector) -> Vector:
        return self.L.adjoint(self.function.grad(self.L(x)))

    def smoothness(self) -> Scalar | None:
        inner = self.function.smoothness()
        return None if inner is None else inner * self.L.norm() ** 2

    def curvature_bound(self, direction: Vector) -> Vector:
        return self.L.adjoint(self.function.curvature_bound(self.L(direction)))

    def as_loss(self) -> tuple[Function, Operator]:
        return self.function, self.L


class SmoothComposition(Composed, init=False):
    """f(Lx), for a smooth f. It has a gradient and no prox. Only a callable L needs `shape`,
    which may be a pytree of shapes.

    Example:
        >>> fn.SmoothComposition(fn.Logistic(), [[1.0, 2.0]]).grad([0.0, 0.0]).tolist()
        [-0.5, -1.0]
    """

    def __check_init__(self) -> None:
        if not self.function.has_grad:
            raise TypeError(f"{type(self.function).__name__} is not smooth. Pass it as `g`.")


_NOT_TIGHT = "LL* must be a positive multiple of I. Otherwise pass the two as `g` and `L`."


class TightComposition(Composed, init=False):
    """f(Lx) where LL* = νI for some ν > 0, as for an orthogonal transform. It keeps f's prox.

    Example:
        >>> fn.TightComposition(fn.L1(), [[1.0, 1.0]]).prox([3.0, 2.0]).round(6).tolist()
        [2.0, 1.0]
    """

    def __check_init__(self) -> None:
        if self.domain is not None and is_concrete(self.L):
            with jax.ensure_compile_time_eval():
                loose = self._probe(precision_of(self.L))[1]
            if is_concrete(loose) and loose:
                raise ValueError(f"TightComposition: {_NOT_TIGHT}")

    def is_invalid(self) -> Flag:
        return super().is_invalid() | self._probe(precision_of(self.L))[1]

    @property
    def has_prox(self) -> bool:
        return self.function.has_prox

    def _probe(self, like: Any) -> tuple[Scalar, Flag]:
        """ν, and whether LL* fails to scale a pseudo-random vector by it."""
        self.L._known_domain("frame bound")
        y = tree.noise_like(typed_like(self.L.codomain, like))
        image = self.L(self.L.adjoint(y))
        bound = tree.dot(y, image) / tree.squared_norm(y)
        missed = tree.norm(tree.add_scaled(image, -bound, y))
        return bound, ~(missed < 10 * slack(y) * tree.norm(image))

    def _value(self, x: Vector) -> Scalar:
        size = self._probe(tree.real_dtype(x))[0] ** 0.5 * tree.norm(x)
        return value_near(self.function, self.L(x), slack(x) * size)

    def _prox(self, x: Vector, step: Scale) -> Vector:
        image, bound = self.L(x), self._probe(tree.real_dtype(x))[0]
        move = tree.subtract(self.function.prox(image, bound * step), image)
        return tree.add_scaled(x, 1 / bound, self.L.adjoint(move))

    def conjugate_value(self, y: Vector) -> Scalar:
        source = tree.divide(self.L(y), self._probe(tree.real_dtype(y))[0])
        missed = tree.norm(tree.subtract(self.L.adjoint(source), y))
        reached = indicator(missed <= slack(y) * tree.norm(y), y)
        return reached + value_near(self.function.conjugate(), source, slack(y) * tree.norm(source))

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        bound = self._probe(tree.real_dtype(y))[0]
        source = tree.divide(self.L(y), bound)
        return self.L.adjoint(self.function.conjugate_prox(source, step / bound))


def _require_set(function: Any) -> None:
    if isinstance(function, Shifted | AlongAxis | TightComposition | Spectral):
        _require_set(function.function)
    elif isinstance(function, SeparableSum):
        for part in function._parts:
            _require_set(part)
    elif not isinstance(function, Indicator):
        raise TypeError(f"`set` must be a set, such as `Box`, but got {type(function).__name__}.")


class AlongAxis(Similar):
    """Σ f(v) over the vectors v that run along `axis` of an array, such as its rows for −1.

    Example:
        >>> fn.AlongAxis(fn.Simplex()).prox([[1.0, 1.0], [3.0, 0.0]]).tolist()
        [[0.5, 0.5], [1.0, 0.0]]
    """

    axis: int = eqx.field(static=True, default=-1)

    domain = suggested_domain = None  # pyright: ignore
    takes_entrywise_steps = True  # pyright: ignore

    def _vector(self, space: Space) -> Space:
        rank = len(getattr(space, "shape", ()))
        if not -rank <= self.axis < rank:
            raise ValueError(
                f"The variable of AlongAxis must be one array with an axis {self.axis}, "
                f"but has shape {describe(space)}."
            )
        return jax.ShapeDtypeStruct((space.shape[self.axis],), space.dtype)

    def _require_fit(self, space: Space) -> None:
        self.function._require_fit(self._vector(space))

    def bind(self, space: Space) -> Function:
        return self.replace(function=self.function.bind(self._vector(space)))

    def _each(self, method: Callable[..., Any], x: Array, *steps: Scale) -> Any:
        """`method` on every vector, with vector results put back and scalar ones summed."""

        def one(vector: Array, *steps: Array) -> Any:
            is_entrywise = self.function.takes_entrywise_steps
            return method(vector, *(step if is_entrywise else step[0] for step in steps))

        def gather(result: Array) -> Array:
            if result.ndim == 1:
                return jnp.sum(result)
            return jnp.moveaxis(result.reshape(moved[0].shape), -1, self.axis)

        moved = [jnp.moveaxis(jnp.broadcast_to(a, x.shape), self.axis, -1) for a in (x, *steps)]
        return jax.tree.map(gather, jax.vmap(one)(*(a.reshape(-1, a.shape[-1]) for a in moved)))

    def _value(self, x: Array) -> Scalar:
        return self._each(self.function.__call__, x)

    def _prox(self, x: Array, step: Scale) -> Array:
        return self._each(self.function.prox, x, step)

    def _grad(self, x: Array) -> Array:
        return self._each(self.function.grad, x)

    def conjugate_value(self, y: Array) -> Scalar:
        return self._each(self.function.conjugate_value, y)

    def conjugate_prox(self, y: Array, step: Scale) -> Array:
        return self._each(self.function.conjugate_prox, y, step)

    def conjugate_grad(self, y: Array) -> Array:
        return self._each(self.function.conjugate_grad, y)

    def hessian_diagonal(self) -> Scale | None:
        inner = self.function.hessian_diagonal()
        return inner if inner is not None and jnp.ndim(inner) == 0 else None

    def pool(self, sizes: Array) -> Scale:
        return self._each(lambda v: jnp.broadcast_to(self.function.pool(v), v.shape), sizes)

    def recession(self, direction: Array) -> tuple[Array, Scalar]:
        return self._each(self.function.recession, direction)

    def domain_support(self, direction: Array) -> tuple[Array, Scalar]:
        return self._each(self.function.domain_support, direction)
