"""Data as users hold it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_a_callable_may_close_over_half_precision(dtype):
    def solved(center):
        h = fn.Smooth(lambda x: (x - center.astype(x.dtype)) ** 2, lipschitz=2.0)
        return afba.solve(afba.Problem(h=h), x0=np.float32(0), rtol=jnp.asarray(1e-4, dtype)).x

    center = jnp.asarray(3, dtype)
    assert jax.grad(solved)(center) == 1
    assert afba.learning.check_gradient(solved, center) < 0.1
    with pytest.raises(AssertionError, match="slope"):
        afba.learning.check_gradient(jax.lax.stop_gradient, center)


def test_a_frame_keeps_its_precision():
    frame = pd.DataFrame(np.ones((3, 2), np.float32))
    assert op.Matrix(frame).matrix.dtype == np.float32
    assert op.Matrix(frame.astype({0: bool, 1: "Int64"})).matrix.tolist() == [[1, 1]] * 3


def test_a_boxed_weight_is_its_array():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Param:  # as Flax's
        value: jax.Array

        def __jax_array__(self):
            return self.value

    def shrunk(weight):
        return fn.L1(weight).prox(jnp.array([3.0, -2.0]))[0]

    assert jax.grad(shrunk)(Param(jnp.ones(2))).value.tolist() == [-1, 0]


def test_a_large_matrix_is_checked_where_it_lies(monkeypatch, rng):
    def watched(fetch):
        def fetch_small(value, *arguments, **options):
            assert not isinstance(value, jax.Array) or value.size < 300**2
            return fetch(value, *arguments, **options)

        return fetch_small

    root = rng.normal(size=(300, 300))
    P, q = jnp.asarray(root @ root.T), np.ones(300)
    for module, name in (np, "asarray"), (np, "array"), (jax, "device_get"):
        monkeypatch.setattr(module, name, watched(getattr(module, name)))
    assert (2 * fn.LeastSquares(P, q)).has_grad and afba.quadratic_program(P, q, P, 0, 1).h
    for build, bad, message in (
        (fn.Quadratic, P - 5 * jnp.eye(300), "not positive"),
        (fn.Quadratic, jnp.triu(P), "not symmetric"),
        (fn.L1, P, "negative"),
        (lambda A: afba.quadratic_program(None, q, A, 0, 1), P.at[3, 4].set(np.nan), "NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            build(bad)
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(lambda build=build, bad=bad: build(bad))
