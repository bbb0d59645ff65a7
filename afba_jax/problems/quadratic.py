"""Linear and quadratic programs as a `Problem`."""

import math
from typing import Any

import jax
import numpy as np

from afba_jax.base.arrays import as_array, is_concrete, is_inexact, readable
from afba_jax.base.scope import scoped
from afba_jax.functions import Box, Linear, Quadratic
from afba_jax.operators import as_operator
from afba_jax.problems.base import prefixing_errors
from afba_jax.problems.composite import Problem


@scoped
def quadratic_program(
    P: Any,
    q: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    x_lower: Any = None,
    x_upper: Any = None,
) -> Problem:
    """minimize ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper and x_lower ≤ x ≤ x_upper.

    Matrices may be dense or sparse. `P=None` gives an LP, `A=None` no rows, and equal bounds an
    equality. A bound that is `None`, infinite, or 1e20 and beyond is absent. `Solution.y` is
    positive on rows at their upper bound and negative on rows at their lower bound.

    Example:
        >>> lp = afba.quadratic_program(None, [1.0, 2.0], [[1.0, 1.0]], [1.0], [1.0], x_lower=0.0)
        >>> afba.solve(lp).x.round(4).tolist()
        [1.0, 0.0]
    """
    q = _finite(as_array(q, "q"), "q")
    if q.ndim != 1:
        raise ValueError(f"`q` must be a vector, but has shape {q.shape}. Flatten it.")
    if P is not None:
        P = _finite(as_operator(P, name="P"), "P")
    h = Linear(q) if P is None else Quadratic(P, q)
    unbounded = x_lower is None and x_upper is None
    f = None if unbounded else _box(x_lower, x_upper, "x_lower", "x_upper", q.shape)
    if A is None:
        if lower is not None or upper is not None:
            raise ValueError(
                "`lower` and `upper` bound Ax. Without `A`, use `x_lower` and `x_upper`."
            )
        return Problem(f=f, h=h)
    A = _finite(as_operator(A, name="A"), "A")
    with prefixing_errors("`A` does not fit `q`."):
        A = A.bind(jax.ShapeDtypeStruct(q.shape, q.dtype))
    return Problem(f=f, g=_box(lower, upper, "lower", "upper", A.codomain.shape), L=A, h=h)


@jax.ensure_compile_time_eval()
def _box(lower: Any, upper: Any, lower_name: str, upper_name: str, shape: tuple[int, ...]) -> Box:
    def bound(values: Any, name: str, absent: float) -> Any:
        values = as_array(absent if values is None else values, name)
        if values.shape not in ((), shape):
            raise ValueError(f"`{name}` has shape {values.shape}. Pass a scalar, or shape {shape}.")
        if not is_concrete(values):
            return jax.numpy.where(values * math.copysign(1, absent) >= 1e20, absent, values)
        known = readable(values)
        if (known != known).any():
            raise ValueError(f"`{name}` holds NaN. Use ±inf for an absent bound.")
        huge = (known * math.copysign(1, absent) >= 1e20) & (known != absent)
        return jax.numpy.where(huge, absent, values) if huge.any() else values

    lower, upper = bound(lower, lower_name, -np.inf), bound(upper, upper_name, np.inf)
    with prefixing_errors(f"`{lower_name}` and `{upper_name}` conflict."):
        return Box(lower, upper)


@jax.ensure_compile_time_eval()
def _finite(data: Any, name: str) -> Any:
    for leaf in jax.tree.leaves(data):
        if is_inexact(leaf) and is_concrete(leaf) and not (abs(readable(leaf)) < np.inf).all():
            raise ValueError(f"`{name}` holds NaN or infinity. Only bounds may be infinite.")
    return data
