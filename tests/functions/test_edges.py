"""Zero weights, misfitting variables, and points on the boundary of a domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from afba_jax import functions as fn

MASK = np.array([0.0, 1.0])


@pytest.mark.parametrize("loss", [fn.Logistic, fn.SquaredHinge])
def test_a_masked_entry_has_the_conjugate_of_zero(loss):
    masked = loss(weight=MASK).conjugate()
    assert masked([0.0, -0.3]) == pytest.approx(loss().conjugate()(-0.3))
    assert masked([-0.3, -0.3]) == masked([0.3, -0.3]) == np.inf
    assert np.isfinite(masked(jax.vmap(masked.prox)(np.array([[0.7, 0.7]]), np.array([0.3]))[0]))


def test_cross_entropy_without_weight_has_the_conjugate_of_zero():
    conjugate = fn.SoftmaxCrossEntropy([1.0, 0.0], 0.0).conjugate()
    assert conjugate([0.0, 0.0]) == 0
    assert conjugate([-0.3, 0.3]) == np.inf


@pytest.mark.parametrize("f", [fn.NegativeEntropy(0.0), fn.LogBarrier(0.0)])
def test_a_barrier_without_weight_is_the_orthant(f):
    assert f.prox([-1.0, 2.0]).tolist() == [0, 2]
    assert f([0.0, 2.0]) == f.conjugate()([0.0, -2.0]) == 0
    assert f([-1.0, 2.0]) == f.conjugate()([1.0, -2.0]) == np.inf


def test_entropy_scaled_by_zero_projects():
    assert (0 * fn.NegativeEntropy()).prox([-1.0, 0.0, 2.0]).tolist() == [0, 0, 2]


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: fn.L1(np.ones(3)).conjugate().prox(np.ones((3, 1))), "`weight` of L1"),
        (lambda: (2 * fn.Box(np.zeros(3))).conjugate()(np.ones((3, 1))), "`lower` of Box"),
        (lambda: fn.SeparableSum((fn.L1(), fn.L2())).prox(np.ones(2)), "variable of SeparableSum"),
        (lambda: fn.AffineSet(jnp.cumsum, np.ones((3, 1))).bind(np.ones(3)), "`b`"),
        (lambda: fn.Nuclear().bind((np.eye(2), np.eye(2))), "must be a matrix"),
        (lambda: fn.Distance(fn.Nuclear()), "must be a set"),
        (lambda: fn.Distance(fn.SeparableSum((fn.Box(), fn.L1()))), "must be a set"),
    ],
)
def test_misfits_are_refused(mistake, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        mistake()


def test_distance_to_derived_sets():
    assert_allclose(fn.Distance(fn.NuclearBall())(np.diag([4.0, 4.0])), 3.5 * 2**0.5)
    product = fn.SeparableSum((fn.Point(), fn.NonNegative().shift(1.0)))
    assert_allclose(fn.Distance(product)((np.array([3.0]), np.array([-3.0]))), 5)


def test_spectral_support_is_finite_at_its_own_prox(rng):
    polar = fn.Spectral(fn.NonNegative(), symmetric=True).conjugate()
    values = jax.jit(jax.vmap(lambda y: polar(polar.prox(y))))(rng.normal(size=(8, 4, 4)))
    assert not values.any()
    assert polar(np.diag([1e-6, -1.0])) == np.inf


def test_shift_of_a_function_with_no_prox():
    f = fn.SquaredL2().conjugate() + fn.Huber()
    assert f.shift(1.0)(1.5) == 0.25
    assert not fn.Spectral(fn.Smooth(jnp.sum)).has_prox


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_compiled_projection_keeps_points_on_the_sphere(dtype, rng):
    # Dual iterates of total variation sit there, where fused loops may disagree on the side.
    angles = rng.uniform(0, 2 * np.pi, (64, 64))
    y = (0.1 * np.cos(angles)).astype(dtype), (0.1 * np.sin(angles)).astype(dtype)
    projected = jax.jit(lambda g, y: g.conjugate_prox(y, 1.0))(fn.L21(dtype(0.1)), y)
    assert_allclose(projected, y, atol=np.finfo(dtype).eps)


@pytest.mark.parametrize("f, inside", [(0 * fn.L1(), 0.0), (fn.ElasticNet(1.0, 0.0), 0.5)])
def test_a_vanishing_factor_leaves_the_conjugate_of_the_rest(f, inside):
    assert f.conjugate()(inside) == 0
    assert f.conjugate()(2.0) > 1e30
