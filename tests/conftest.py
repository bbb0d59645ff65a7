import gc
import os
from pathlib import Path

import pytest

from tests.compiler import known_flags

# Through the environment, so that the processes which tests start get them too.
os.environ |= {
    "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    "JAX_NUMPY_RANK_PROMOTION": "raise",
    "JAX_COMPILATION_CACHE_DIR": str(Path(__file__).parents[1] / ".pytest_cache" / "jax"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "XLA_FLAGS": os.environ.get("XLA_FLAGS") or known_flags(),
    "OPENBLAS_NUM_THREADS": "1",  # the workers fill the cores, and idle BLAS threads spin
}

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
# Compiled programs pile up, and each full collection walks them all.
gc.set_threshold(100_000, 50, 100)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def compilations():
    """A list that grows by the name of each program that XLA compiles."""
    events = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            events.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="module", autouse=True)
def _free_programs():
    """Each compiled solve holds hundreds of memory maps, and Linux allows a process 65,530."""
    yield
    jax.clear_caches()
    gc.collect()
