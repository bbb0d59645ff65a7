"""Small inputs on which solvers of this kind tend to go wrong."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import afba_jax as afba
from afba_jax import functions as fn


def shrinkage(b, weight=1.0, **options):
    return afba.solve(afba.Problem(f=fn.L1(weight), h=fn.SquaredL2(center=b)), **options)


def shrink(b):
    return shrinkage(b).x


def test_precision_follows_the_data():
    single, whole = shrink(np.float32(3)), shrink(np.array([3]))
    assert (single.dtype, whole.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose([single, whole[0]], 2, rtol=1e-4)


def test_complex_minimum():
    solution = afba.solve(afba.Problem(h=fn.SquaredL2(center=1 + 2j)))
    np.testing.assert_allclose(solution.x, 1 + 2j, rtol=1e-6)


def test_derivative_with_one_inactive_entry():
    h = fn.Quadratic([[2, 1], [1, 2]], [-3, -1])
    slope = jax.jacrev(lambda weight: afba.solve(afba.Problem(f=fn.L1(weight), h=h)).x)(1.0)
    np.testing.assert_allclose(slope, [-0.5, 0], atol=1e-6)


def test_derivative_along_a_flat_direction():
    def solved(theta):
        return afba.solve(afba.Problem(h=fn.SquaredL2([1, 1e-3], theta))).x

    np.testing.assert_allclose(jax.jacrev(solved)(2.0), [1, 1], rtol=1e-5)


def test_infinite_bounds_have_finite_derivatives():
    def solved(upper):
        return afba.solve(afba.Problem(g=fn.Box(None, upper), f=fn.SquaredL2(center=[2, 2]))).x

    slope = jax.jit(jax.jacrev(solved))(jnp.array([1.0, jnp.inf]))
    np.testing.assert_allclose(slope, [[1, 0], [0, 0]], atol=1e-6)


def test_numpy_data_under_jit_jacrev_and_vmap():
    A, b = np.array([[2.0, 0.0], [1.0, 1.0]]), np.array([1.0, 3.0])

    def solved(scale):
        h = fn.Smooth(lambda x: jnp.sum((A @ x - scale * b) ** 2))
        return afba.solve(afba.Problem(f=fn.Box(np.full(2, -9.0), 9.0), h=h)).x

    slopes = jax.jit(jax.vmap(jax.jacrev(solved)))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(slopes, [np.linalg.solve(A, b)] * 2, rtol=1e-5)


def test_gradient_in_a_large_sparse_operator():
    size = 200_000  # a dense matrix of this side would not fit in memory
    indices = np.stack([np.arange(size)] * 2, axis=1)

    def total(values):
        L = sparse.BCOO((values, indices), shape=(size, size))
        return afba.solve(afba.Problem(f=fn.SquaredL2(center=3.0), g=fn.L1(), L=L)).x.sum()

    np.testing.assert_allclose(jax.grad(total)(jnp.ones(size)), -1, rtol=1e-4)


def test_rebuilt_problems_leave_nothing_behind():
    def live_after(count):
        results = [float(shrink(np.full(3, 2.0 + i))[0]) for i in range(count)]
        assert results[-1] == pytest.approx(count, rel=1e-5)
        gc.collect()
        return len(jax.live_arrays())

    before = live_after(2)
    assert live_after(200) <= before


def test_derivative_in_the_curvature():
    slope = jax.grad(lambda a: afba.solve(afba.Problem(h=fn.SquaredL2(a), f=fn.Linear(-1)), x0=0).x)
    assert slope(2.0) == pytest.approx(-1 / 4, rel=1e-5)


def test_nan_neither_stalls_nor_spoils_its_batch():
    batch = jax.vmap(lambda b: shrinkage(b, throw=False))(jnp.array([3.0, jnp.nan]))
    assert batch.status.name == ["converged", "nonfinite"] and batch.steps.max() <= 32
    assert batch.x[0] == pytest.approx(2)


def test_python_weights_and_a_restart_share_one_compilation(compilations):
    solution = shrinkage(3.0)
    compilations.clear()
    found = [shrinkage(3.0, tenths / 10).x for tenths in range(10)]
    restarted = shrinkage(3.0, x0=solution.x, y0=solution.y)
    assert not compilations and restarted.steps == 0
    np.testing.assert_allclose(found, 3 - np.arange(10) / 10, rtol=1e-5)


def test_gradient_with_a_million_entries():
    b = np.tile([3.0, 0.5], 500_000)
    gradient = jax.jit(jax.grad(lambda b: shrink(b).sum())).lower(b).compile()
    assert gradient.memory_analysis().temp_size_in_bytes <= 30 * b.nbytes
    np.testing.assert_allclose(gradient(b), b > 1, atol=1e-6)
