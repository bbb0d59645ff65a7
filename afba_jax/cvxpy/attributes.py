"""A parameter's value, held to its declared attributes, on which convexity may rest."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base.arrays import as_array, is_concrete
from afba_jax.base.internal import one_at_a_time
from afba_jax.base.tree import Flag
from afba_jax.functions.base import slack

_SIGNS = {
    "nonneg": jnp.less,
    "pos": jnp.less_equal,
    "nonpos": jnp.greater,
    "neg": jnp.greater_equal,
}


def checked(parameter: Any, given: Any) -> Array:
    """`given` as an array, with at most one more axis in front. Known numbers are checked now."""
    name = parameter.name()
    value = as_array(given.toarray() if hasattr(given, "toarray") else given, name)
    if parameter.shape not in (value.shape, value.shape[1:]):
        raise ValueError(
            f"The value of `{name}` has shape {value.shape}, but that parameter has shape "
            f"{parameter.shape}. Reshape it; only one batch axis may come in front."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"The value of `{name}` is complex, but that parameter is real.")
    if is_concrete(value):
        with jax.ensure_compile_time_eval():
            for attribute, flag in broken(parameter, value).items():
                if is_concrete(flag) and jax.device_get(flag):
                    raise ValueError(f"`{name}` is declared `{attribute}`, and its value is not.")
    return value


def structured(parameter: Any, value: Array) -> Array:
    """Its symmetric part if declared so. CVXPY reads one triangle, and so would a gradient."""
    is_symmetric = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))
    return (value + value.mT) / 2 if is_symmetric else value


def broken(parameter: Any, value: Array) -> dict[str, Flag]:
    declared, value = parameter.attributes, jax.lax.stop_gradient(value)
    flags = {name: jnp.any(breaks(value, 0)) for name, breaks in _SIGNS.items() if declared[name]}
    for name, sign in ("PSD", 1), ("NSD", -1):
        if declared[name]:
            spectrum = sign * one_at_a_time(jnp.linalg.eigvalsh, value)
            flags[name] = jnp.any(spectrum.min(-1) < -slack(value) * abs(spectrum).max(-1))
    return flags
