"""Second derivatives of proxes that have their own derivative rules, against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from afba_jax import functions as fn
from tests.functions.catalogue import QUICK

SPECTRA = [
    [3.0, 2.0, 1.2, 0.3],
    [2.0, 2.0, 2.0, 0.3],
    [2.0, 2.0 + 1e-9, 2.0 + 1e-7, 0.3],
    [3.0, 3.0, 0.0, 0.0],
    [3.0, 2.0, 1e-9, 0.0],
    [0.0, 0.0, 0.0, 0.0],
]


@pytest.mark.parametrize(
    ("f", "shape", "unit"),
    [
        (fn.Nuclear(), (4, 5), 1j),
        (fn.Spectral(fn.L2() + fn.SquaredL2()), (6, 4), 0),  # it couples the values
        (fn.NegativeLogDet(), (4, 4), 0),
    ],
)
def test_spectral_prox_at_ties_and_zero(f, shape, unit, rng):
    def draw(*shape):
        return rng.normal(size=shape) + unit * rng.normal(size=shape)

    u, v = (np.linalg.qr(draw(side, 4))[0] for side in shape)
    points = np.stack([u * s @ (u if f.symmetric else v).conj().T for s in SPECTRA])
    weights, directions = draw(*shape), draw(2, *shape)

    def loss(t, x):
        prox = f.prox(x + jnp.tensordot(t[:2].astype(directions.dtype), directions, 1), 0.7 + t[2])
        return jnp.sum(jnp.sin((prox * weights).real))

    along = np.array([1.0, 0.5, 0.3])
    run = jax.vmap(lambda t, x: jax.jvp(lambda t: jax.grad(loss)(t, x), (t,), (along,)), (None, 0))
    run = jax.jit(run, compiler_options=QUICK)
    expected = (run(1e-5 * along, points)[0] - run(-1e-5 * along, points)[0]) / 2e-5
    assert_allclose(run(0 * along, points)[1], expected, rtol=1e-5, atol=1e-5)


def test_conjugate_gradients_with_a_constant_cotangent(rng):
    f, x = fn.Quadratic([[2.0, 1.0], [1.0, 2.0]]), rng.normal(size=(3, 2))

    def curvature(x):
        return jax.jvp(jax.grad(lambda x: f.prox(x).sum()), (x,), (x,))

    slope, bend = jax.jit(jax.vmap(curvature), compiler_options=QUICK)(x)
    assert_allclose(slope, 1 / 4)
    assert_allclose(bend, 0)
