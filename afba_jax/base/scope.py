"""The JAX options under which the library's formulas are traced, whatever the caller's are."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = (
    (jax.numpy_dtype_promotion, "standard"),  # real steps multiply complex variables
    (jax.numpy_rank_promotion, "allow"),  # weights broadcast
    (jax.default_matmul_precision, "highest"),  # under a GPU's default, a solve may never converge
    (jax.debug_nans, False),  # NaN marks what is absent, and a status reports any other
    (jax.debug_infs, False),
    (jax.transfer_guard_host_to_device, "allow"),  # weights and tolerances come as Python numbers
)


def scoped(function: F) -> F:
    """`function`, with these options set during each call alone."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        changes = [option(value) for option, value in _OPTIONS if option.value != value]
        if not changes:
            return function(*arguments, **keywords)
        with contextlib.ExitStack() as stack:
            for change in changes:
                stack.enter_context(change)
            return function(*arguments, **keywords)

    return cast(F, call)
