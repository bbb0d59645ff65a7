"""`check_gradient` passes right derivatives and fails wrong ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from afba_jax.learning import check_gradient


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("unit", [1e-8, 1.0])
def test_it_tells_right_from_slightly_wrong(dtype, unit):
    x = (unit * np.array([0.3, -1.0, 2.0])).astype(dtype)
    leak = 0.1 if dtype == np.float32 else 1e-3
    assert check_gradient(lambda x: jnp.sin(x / unit), x) < leak / 10
    with pytest.raises(AssertionError, match="central differences"):
        check_gradient(lambda x: jnp.sin((x + leak * jax.lax.stop_gradient(x)) / unit), x)


def test_a_large_leaf_does_not_hide_a_wrong_one():
    with pytest.raises(AssertionError, match=r"parameters\['b'\]"):
        check_gradient(lambda p: 1e6 * p["a"] + jax.lax.stop_gradient(p["b"]), {"a": 1.0, "b": 1.0})


def test_nan_fails():
    with pytest.raises(AssertionError, match="not finite"):
        check_gradient(jnp.linalg.norm, np.zeros(2))
    with pytest.raises(AssertionError, match="give nan"):
        check_gradient(lambda x: jnp.where(x == 1, x, jnp.nan), 1.0)


def test_vanishing_gradients():
    assert check_gradient(lambda p: p[0] ** 2, (1.0, 2.0)) < 1e-8
    assert check_gradient(lambda x: x**3, 0.0, atol=1e-6) == 0


def test_errors_name_the_argument():
    with pytest.raises(TypeError, match="`parameters`"):
        check_gradient(jnp.sin, 1)
    with pytest.raises(TypeError, match="`fun`"):
        check_gradient(lambda x: x > 0, 1.0)
    with pytest.raises(ValueError, match="`step`"):
        check_gradient(jnp.sin, 1.0, step=0)
