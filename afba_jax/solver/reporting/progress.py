"""A progress bar fed from inside the compiled loop."""

import functools
import threading
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from afba_jax.base.tree import Count, Flag

_lock = threading.Lock()
_bars: list[Any] = []


def report(steps: Count, residuals: Any, running: Flag) -> None:
    """Send the slowest member's step number and the largest residuals to the bar."""
    primal, dual = (eqxi.unvmap_max(jnp.nan_to_num(residual)) for residual in residuals)
    jax.debug.callback(_update, eqxi.unvmap_max(steps), primal, dual, eqxi.unvmap_any(running))


def close() -> None:
    with _lock:
        while _bars:
            _bars.pop().close()


def _update(step: Any, primal: Any, dual: Any, running: Any) -> None:
    with _lock:
        if not _bars:
            _bars.append(_bar_class()(desc="solve", unit=" steps", initial=int(step)))
        bar = _bars[-1]
        bar.set_postfix_str(f"primal {float(primal):.1e}, dual {float(dual):.1e}", refresh=False)
        bar.update(max(int(step) - bar.n, 0))
    if not running:
        close()


@functools.cache
def _bar_class() -> Any:
    from tqdm.auto import tqdm  # imported late: in a notebook it loads the widget machinery

    return tqdm
