"""A relaxation parameter λₙ: a constant, or a function of the step number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base.arrays import as_scalar
from afba_jax.base.internal import Closure
from afba_jax.base.tree import Scalar

Schedule = Array | Closure


def as_schedule(value: float | Array | Callable[[Array], Any], name: str) -> Schedule:
    if not callable(value):
        return as_scalar(value, name)
    return Closure(value).bind(jax.ShapeDtypeStruct((), jnp.int32))


def value_at(schedule: Schedule, count: Array, dtype: Any) -> Scalar:
    return jnp.asarray(schedule(count) if isinstance(schedule, Closure) else schedule, dtype)


def extremes(schedule: Schedule, dtype: Any) -> tuple[Scalar, Scalar]:
    """The least and greatest λₙ, among the first 1024 steps and at later powers of two."""
    if not isinstance(schedule, Closure):
        return jnp.asarray(schedule, dtype), jnp.asarray(schedule, dtype)
    counts = jnp.concatenate([jnp.arange(1024), 2 ** jnp.arange(10, 30)]).astype(jnp.int32)
    values = jax.vmap(lambda count: value_at(schedule, count, dtype))(counts)
    return jnp.min(values), jnp.max(values)
