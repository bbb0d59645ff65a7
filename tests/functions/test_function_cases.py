"""Small inputs with known answers, ordinary data, and errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from afba_jax import functions as fn


@pytest.mark.parametrize(
    ("f", "x", "step", "expected"),
    [
        (fn.L2Ball(), [0.3, 0.4], 1, [0.3, 0.4]),
        (fn.L2Ball(), [0, 0], 1, [0, 0]),
        (fn.L2Ball(), [3, 4], 1, [0.6, 0.8]),
        (fn.Huber(), [2, 5], 2, [2 / 3, 3]),
        (fn.L21(axis=1), [[0, 0], [3, 4]], 1, [[0, 0], [2.4, 3.2]]),
        (fn.SquaredL2(4, 1), 0, 1, 0.8),
        (fn.L1(), 3 + 4j, 1, 2.4 + 3.2j),
        (fn.L1(), [3, 3], [1, 2], [2, 1]),
        (fn.Box(None, [1, np.inf]), [2, 2], 1, [1, 2]),
    ],
)
def test_known_proxes(f, x, step, expected):
    assert_allclose(f.prox(x, step), expected, atol=1e-14)


def test_known_values():
    assert fn.L1().shift([1, -2])([1, -2]) == 0
    assert fn.L21(axis=1)([[3, 4], [5, 12]]) == 18
    assert fn.L2().conjugate()([3, 4]) == np.inf
    assert_allclose((3 * fn.SquaredL2()).grad([1, 2]), [3, 6])


def test_known_derivatives():
    def jacobian(f, x, step=1.0):
        return jax.jit(jax.jacrev(lambda x: f.prox(x, step)))(x)

    assert_allclose(jacobian(fn.L2(), np.zeros(2)), 0)
    assert_allclose(jacobian(fn.L2Ball(), np.zeros(2)), np.eye(2))
    assert_allclose(jacobian(fn.Box(None, [1, np.inf]), np.full(2, 2.0)), np.diag([0, 1]))
    along = jacobian(fn.Nuclear(), 2 * np.eye(2), 0.5)[..., 0, 1]
    assert_allclose(along, [[0, 0.875], [0.125, 0]], atol=1e-14)
    tiny = (1e-20 * fn.Logistic()).grad(np.zeros(1, "f"))
    assert tiny.dtype == np.float32
    assert_allclose(tiny, -0.5e-20, rtol=1e-6)


@pytest.mark.parametrize("convert", [list, np.int64, np.uint8, np.bool_, np.float16, pd.Series])
def test_ordinary_data(convert):
    result = fn.SquaredL2(center=convert([1, 0])).prox(convert([0, 1]))
    assert result.dtype in (np.float32, np.float64)
    assert_allclose(result, [0.5, 0.5])


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: fn.Quadratic([[1, 0], [0, -1]]), "convex|semidefinite"),
        (lambda: fn.SquaredL2(center=np.ones((3, 1)))(np.ones(3)), r"shape \(3, 1\)"),
        (lambda: fn.L1(-1), "negative"),
        (lambda: fn.Box(1, 0), "empty"),
        (lambda: fn.SortedL1([1, 2]), "must not increase"),
        (lambda: fn.ExponentialCone().prox([1, 2]), r"\(\.\.\., 3\)"),
        (lambda: fn.TightComposition(fn.L1(), [[1, 0], [0, 2]]), "multiple of I"),
        (lambda: fn.SmoothComposition(fn.L1(), [[1]]), "not smooth"),
        (lambda: fn.Distance(fn.L1()), "must be a set"),
    ],
)
def test_errors_name_the_cause(mistake, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        mistake()


def test_check_prox_finds_a_missing_step():
    fn.check_prox(fn.Proximable(jnp.abs, lambda x, step: x - jnp.clip(x, -step, step)), 3.0)
    with pytest.raises(AssertionError, match="prox is wrong"):
        fn.check_prox(fn.Proximable(jnp.abs, lambda x, step: x - jnp.clip(x, -1, 1)), 3.0)
