"""The interface of a closed convex function."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import as_real, as_scalar, as_vector, in_precision_of, is_concrete
from afba_jax.base.spaces import Space, require_broadcasts, require_same_shapes, space_of, widest
from afba_jax.base.tree import Flag, Scalar, Scale, Vector
from afba_jax.functions.hints import Hints

UNEVEN_STEPS = (
    "differs between entries that the prox of {} couples, as within a group, ball or cone. "
    "Pass a scalar, or make it equal there."
)


class Function(Hints):
    """A closed convex function on a pytree of real or complex arrays.

    A subclass gives `_value`, and `_prox` or `_grad` or both. The public methods convert and
    check their input, then call these. The structure that solvers exploit is optional,
    and is in `Hints`.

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

    needs_real: ClassVar[bool] = False
    """Whether f rests on the order of numbers, and so has no meaning for complex x."""

    def __call__(self, x: Vector) -> Scalar:
        """f(x), which is +∞ outside the domain."""
        x = self._checked(x)
        return in_precision_of(self._value(x), x)

    def prox(self, x: Vector, step: Scale = 1.0) -> Vector:
        """argmin_z f(z) + ‖z − x‖² / (2 step). Steps may vary by entry as far as `pool` allows."""
        x, step = self._checked(x), as_real(step, "step")
        if tree.is_entrywise(step):
            if not self.takes_entrywise_steps:
                raise ValueError(f"`step` must be a scalar for {type(self).__name__}.")
            require_broadcasts(step, x, "`step`")
        if tree.size(step) > 1 and is_concrete(step) and not self.is_separable:
            with jax.ensure_compile_time_eval():
                fits = is_pooled(step, x, self.pool)
            if is_concrete(fits) and not fits:
                raise ValueError(f"`step` {UNEVEN_STEPS.format(type(self).__name__)}")
        return in_precision_of(self._prox(x, step), x)

    def grad(self, x: Vector) -> Vector:
        """∇f(x); for complex x, the direction of steepest ascent."""
        x = self._checked(x)
        return in_precision_of(self._grad(x), x)

    # The calculus is built on this class, so it is imported late.

    def conjugate(self) -> "Function":
        """f*(y) = sup_x ⟨x, y⟩ − f(x)."""
        return _calculus().Conjugate(self)

    def shift(self, offset: Any) -> "Function":
        """x ↦ f(x − offset)."""
        return _calculus().Shifted(self, offset)

    def __mul__(self, factor: Any) -> "Function":
        return _calculus().Scaled(self, factor)

    def __truediv__(self, divisor: Any) -> "Function":
        return self * (1 / divisor)

    def __neg__(self) -> "Function":
        raise TypeError(
            f"{type(self).__name__} cannot be negated: the objective must be convex. "
            "For a linear term, put the sign in the `q` of `Linear`."
        )

    def __sub__(self, other: "Function") -> "Function":
        return self + -other

    __rmul__ = __mul__
    __array_ufunc__ = None  # NumPy then leaves `number * f` to this class

    def __add__(self, other: "Function") -> "Function":
        """The sum. It keeps a prox or a gradient where it can, and `minimize` takes any."""
        return _calculus().add(self, other)

    def __radd__(self, other: Any) -> "Function":
        is_start = isinstance(other, int) and other == 0  # that of `sum`
        return self if is_start else _calculus().add(self, other)

    def __matmul__(self, L: Any) -> "Function":
        """x ↦ f(Lx), for an operator, a matrix or a linear callable."""
        return _calculus().Composed(self, L)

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

    @property
    def has_prox(self) -> bool:
        return self._overrides("prox", "_prox")

    @property
    def has_grad(self) -> bool:
        return self._overrides("grad", "_grad")

    @property
    def has_conjugate_grad(self) -> bool:
        return self._overrides("conjugate_grad")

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
        if self.needs_real:
            require_real(x, self)
        return x


class Entrywise(Function):
    """A sum over the entries of x, with parameters in `entrywise_fields`."""

    @property
    def is_separable(self) -> bool:
        return True

    def _map(self, formula: Callable[..., Any], x: Vector, *extra: Scale) -> Vector:
        """formula(x, *extra, *parameters) on each leaf."""
        parameters = (getattr(self, name) for name in self.entrywise_fields)
        return tree.apply(formula, x, *extra, *(0 if p is None else p for p in parameters))

    def _at(self, indices: Array) -> Self:
        """The same sum over these entries of a vector."""
        parameters = {name: getattr(self, name) for name in self.entrywise_fields}
        return self.replace(**jax.tree.map(lambda p: p[indices] if p.size > 1 else p, parameters))

    def _sum(self, formula: Callable[..., Any], x: Vector) -> Scalar:
        return tree.total(self._map(formula, x))


class Indicator(Function):
    """0 on a closed convex set and +∞ outside it. A subclass gives `_project`."""

    is_indicator = True  # pyright: ignore

    def _project(self, x: Vector) -> Vector:
        raise NotImplementedError

    def _prox(self, x: Vector, step: Scale) -> Vector:
        return self._project(x)

    def _value(self, x: Vector) -> Scalar:
        x, frozen = tree.stop_gradient((x, self))
        distance = tree.largest(tree.subtract(frozen._project(x), x))
        return indicator(distance <= slack(x) * tree.largest(x), x)


class Sublinear(Function):
    """A weight times a function with f(tx) = t f(x) for t ≥ 0, such as a norm."""

    is_norm_like = True  # pyright: ignore
    weight: Array

    def __init__(self, weight: Any = 1.0):
        self.weight = as_scalar(weight, "weight")

    def violations(self) -> dict[str, Any]:
        return nonnegative(weight=self.weight)

    def recession(self, direction: Vector) -> tuple[Vector, Scalar]:
        return direction, self(direction)


def is_pooled(step: Scale, like: Vector, pool: Callable[[Vector], Scale]) -> Flag:
    """Whether `step` is equal, up to rounding, on all entries of `like` that `pool` couples."""
    steps = tree.broadcast_to(step, like)
    tolerance = 1 + 4 * jnp.finfo(tree.real_dtype(like)).eps
    excess = tree.apply(lambda step, pooled: jnp.any(pooled > tolerance * step), steps, pool(steps))
    return ~jnp.any(jnp.array(jax.tree.leaves(excess), bool))


def slack(x: Vector) -> float:
    """The relative violation that counts as rounding in a test of membership."""
    return float(jnp.finfo(tree.real_dtype(x)).eps) ** 0.65


def indicator(inside: Any, like: Vector) -> Scalar:
    """0 if every flag in the pytree `inside` is true, else +∞."""
    every: Flag = jnp.all(jnp.array([jnp.all(flags) for flags in jax.tree.leaves(inside)], bool))
    return jnp.where(every, 0, jnp.inf).astype(tree.real_dtype(like))


def value_near(f: Function, x: Vector, rounding: Scalar) -> Scalar:
    """f(x), or its value at the nearest point of the domain if only `rounding` put x outside."""
    value = f(x)
    if not f.has_known_domain:
        return value
    nearest = f.prox(x, jnp.finfo(value.dtype).eps ** 2)
    is_near = tree.norm(tree.subtract(nearest, x)) <= rounding
    return jnp.where(jnp.isinf(value) & is_near, f(nearest), value)


def nonnegative(**parameters: Any) -> dict[str, Any]:
    """`violations` for parameters that a negative value would make meaningless or non-convex."""
    return {
        f"`{name}` must not be negative. Pass 0 or more.": [v < 0 for v in jax.tree.leaves(values)]
        for name, values in parameters.items()
    }


def inner_product(parameter: Scale, x: Vector) -> Scalar:
    """⟨parameter, x⟩, for a parameter that broadcasts over x."""
    return tree.dot(tree.broadcast(parameter, x), x)


def require_real(x: Vector, owner: Function) -> None:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)):
        raise TypeError(
            f"{type(owner).__name__} needs a real variable, but x is complex. "
            "Keep x real with `A @ op.Real()`."
        )


def _calculus() -> Any:
    from afba_jax.functions import calculus

    return calculus
