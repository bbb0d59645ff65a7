"""Moreau's decomposition characterises a projection onto a cone; membership is by definition."""

import jax
import numpy as np
import pytest

from afba_jax import functions as fn


def exponential_gap(x):
    """An upper bound on the distance to the cone, by moving one entry or onto the flat face."""
    r, s, t = x.T
    with np.errstate(all="ignore"):
        up = np.where(s > 0, s * np.exp(r / s) - t, np.inf)
        left = np.where((s > 0) & (t > 0), r - s * np.log(t / s), np.inf)
    return np.minimum.reduce([up, left, np.maximum.reduce([r, abs(s), -t])])


def dual_exponential_gap(x):
    u, v, w = x.T
    return exponential_gap(np.stack([u - v, -u, w], -1))


def second_order_gap(x):
    return np.linalg.norm(x[:, 1:], axis=1) - x[:, 0]


def rotated_gap(x):
    return np.hypot(x[:, 0] - x[:, 1], np.sqrt(2) * x[:, 2]) - x[:, 0] - x[:, 1]


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-11), (np.float32, 2e-5)])
@pytest.mark.parametrize(
    ("cone", "gap", "dual_gap"),
    [
        (fn.SecondOrderCone(), second_order_gap, second_order_gap),
        (fn.RotatedSecondOrderCone(), rotated_gap, rotated_gap),
        (fn.ExponentialCone(), exponential_gap, dual_exponential_gap),
        (fn.DualExponentialCone(), dual_exponential_gap, exponential_gap),
    ],
)
def test_decomposition_over_many_scales(cone, gap, dual_gap, dtype, tol, rng):
    x = rng.normal(size=(20_000, 3)) * 10 ** rng.uniform(-4, 4, (20_000, 3))
    x[:10_000] = rng.normal(size=(10_000, 3))
    x = (x * (rng.random(x.shape) > 0.05)).astype(dtype)

    @jax.jit
    def run(x):
        near, polar = cone.prox(x), cone.conjugate().prox(x)
        slope = jax.grad(lambda x: cone.prox(x).sum())(x)
        return near, polar, cone(near), cone.conjugate()(polar), slope

    near, polar, value, polar_value, slope = (np.asarray(a, float) for a in run(x))
    size = np.abs(x).max(1).astype(float)
    assert np.all(np.abs(near + polar - x).max(1) <= tol * size)
    assert np.all(np.abs((near * polar).sum(1)) <= tol * size**2)
    assert np.all(gap(near) <= tol * size) and np.all(dual_gap(-polar) <= tol * size)
    assert value == polar_value == 0
    assert np.all(np.linalg.norm(slope, axis=1) <= np.sqrt(3) * 1.01)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 5e-4)])
@pytest.mark.parametrize("is_dual", [False, True])
def test_an_exponential_cone_takes_a_step_for_each_entry(is_dual, dtype, tol, rng):
    cone = fn.DualExponentialCone() if is_dual else fn.ExponentialCone()
    gap, dual_gap = (exponential_gap, dual_exponential_gap)[:: -1 if is_dual else 1]
    steps = (10 ** rng.uniform(-3, 3, (20_000, 3))).astype(dtype)
    x = (np.sqrt(steps) * rng.normal(size=steps.shape) * (rng.random(steps.shape) > 0.05)).astype(
        dtype
    )

    near = np.float64(cone.prox(x, steps))
    normal = np.float64(cone.conjugate().prox(x / steps, 1 / steps))
    size = np.linalg.norm(x / np.sqrt(steps), axis=1)
    assert np.all(np.abs((near + steps * normal - x) / np.sqrt(steps)).max(1) <= tol * size)
    assert np.all(np.abs((near * normal).sum(1)) <= tol * size**2)
    assert np.all(gap(near) <= tol * np.abs(near).max(1))
    assert np.all(dual_gap(-normal) <= tol * np.abs(normal).max(1))
