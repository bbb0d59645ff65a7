"""An error raised from inside a compiled program."""

from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
from jaxtyping import Array

from afba_jax.base.tree import Flag


def raise_where(failed: Flag, value: Array, cause: Array, messages: list[str]) -> Array:
    """`value`, whose use raises messages[cause] if `failed`."""
    if not jax.config.jax_check_tracer_leaks:  # pyright: ignore
        return eqx.branched_error_if(value, failed, cause, messages)

    # Equinox reads the locals of all callers, which keeps their tracers alive before Python 3.13.
    def fail(cause: Any) -> None:
        raise RuntimeError(messages[int(cause)])

    like = jax.ShapeDtypeStruct(value.shape, value.dtype)
    return jax.lax.cond(
        eqxi.unvmap_any(failed),
        lambda: jax.pure_callback(fail, like, eqxi.unvmap_max(cause)),
        lambda: value,
    )
