"""A parameter's value, held to its declared attributes, on which convexity may rest."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from afba_jax.base.arrays import as_array, is_concrete
from afba_jax.base.tree import Flag
from afba_jax.functions.base import slack
from afba_jax.functions.numerics.decomposition import spectrum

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
    """For each declared attribute, whether `value` breaks it in an entry that is read."""
    declared, value = parameter.attributes, jax.lax.stop_gradient(value)
    wrong: dict[str, Any] = {
        name: breaks(value, 0) for name, breaks in _SIGNS.items() if declared[name]
    }
    if declared["bounds"]:
        lower, upper = (_dense(bound).astype(value.dtype) for bound in declared["bounds"])
        wrong["bounds"] = (value < lower) | (value > upper)
    if declared["integer"]:
        wrong["integer"] = _marked(parameter, parameter.integer_idx) & (value != jnp.round(value))
    if declared["boolean"]:
        wrong["boolean"] = _marked(parameter, parameter.boolean_idx) & (value != 0) & (value != 1)
    flags = {name: jnp.any(entries & _read(parameter)) for name, entries in wrong.items()}
    for name, sign in ("PSD", 1), ("NSD", -1):
        if declared[name]:
            of_each = jnp.vectorize(lambda a: spectrum(a, True), signature="(n,n)->(n)")
            values = sign * of_each(value)
            flags[name] = jnp.any(values.min(-1) < -slack(value) * abs(values).max(-1))
    return flags


def _read(parameter: Any) -> Any:
    if parameter.attributes["diag"]:
        return np.eye(parameter.shape[-1], dtype=bool)
    return True if parameter.sparse_idx is None else _marked(parameter, parameter.sparse_idx)


def _marked(parameter: Any, indices: Any) -> np.ndarray:
    mask = np.zeros(parameter.shape or 1, bool)
    mask[tuple(indices)] = True
    return mask.reshape(parameter.shape)


def _dense(bound: Any) -> np.ndarray:
    return bound.toarray() if scipy.sparse.issparse(bound) else np.asarray(bound)
