"""The unrolled layer: its step condition, its steps and its derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax.learning import UnrolledAFBA, check_gradient
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.methods.splittings.step_condition import Load, constant_step_converges, load_bound
from afba_jax.problems import Steps

L = np.array([[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]])
B = np.array([0.0, 3.0, 3.5])
coefficients = jax.jit(UnrolledAFBA.coefficients)


def fused(b=B, weight=1.0):
    return afba.Problem(h=fn.SquaredL2(center=b), g=fn.L1(weight), L=L.astype(b.dtype))


def shaken(layer, rng, spread=1.0):
    return jax.tree.map(lambda a: jnp.asarray(spread * rng.normal(size=a.shape)), layer)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_finite_leaves_meet_the_step_condition(dtype, rng):
    count = 100_000
    layer = shaken(UnrolledAFBA(count), rng, rng.choice([0, 1, 3, 10, 1e30], count))
    constants = 10 ** rng.uniform(-6, 6, (4, count))
    constants[:3] *= rng.random((3, count)) < 0.7  # terms may be absent
    geometry = Geometry(*constants.astype(dtype), *np.ones((3, count), dtype))

    def valid(layer, geometry):
        theta, mu, *steps = layer.coefficients(geometry)
        load = load_bound(geometry, Steps(*steps))
        slopes = jax.grad(lambda layer: sum(layer.coefficients(geometry)))(layer)
        finite = jnp.array([jnp.isfinite(a) for a in (*steps, *jax.tree.leaves(slopes))]).all()
        positive = (steps[0] > 0) & (steps[1] > 0) & (theta >= 0) & (mu >= 0) & (mu <= 1)
        return finite & positive & constant_step_converges(load, theta, mu, 1.0)

    assert jax.jit(jax.vmap(valid))(layer, geometry).all()


def test_the_dual_step_reaches_its_limit(rng):
    layer = shaken(UnrolledAFBA(1000), rng)
    layer = eqx.tree_at(lambda layer: layer.raw_gamma2, layer, np.full(1000, 1e3))
    geometry = Geometry(*jnp.array([2.0, 3.0, 0.5, 1.0, 1.0, 1.0, 1.0]))
    theta, mu, gamma1, gamma2 = coefficients(layer, geometry)
    load = Load(*load_bound(geometry, Steps(1.0, 1.0))).scaled(gamma1, 1.02 * gamma2)
    assert not jax.jit(constant_step_converges)(load, theta, mu, 1.0).any()


def test_untrained_steps_are_nearly_the_automatic_ones():
    layer, geometry = UnrolledAFBA(3, shared=True), UnrolledAFBA.measure(fused())
    automatic = jax.jit(lambda: afba.AFBA(alpha=1.0).start(fused(), B, B[:2], geometry).steps)()
    theta, _, *steps = coefficients(layer, geometry)
    assert theta == 2
    np.testing.assert_allclose(steps, automatic, rtol=0.08)


def test_steps_follow_the_formula(rng):
    layer, x, y = shaken(UnrolledAFBA(4), rng), rng.normal(size=3), rng.normal(size=2)
    result = layer(fused(), x, y)
    rows = np.transpose(coefficients(layer, layer.measure(fused(), x, y)))
    for theta, mu, gamma1, gamma2 in rows:
        dx = -gamma1 * (L.T @ y + x - B)
        dy = np.clip(y + gamma2 * L @ (x + theta * dx), -1, 1) - y
        x = x + dx - mu * (2 - theta) * gamma1 * L.T @ dy
        y = y + dy + (1 - mu) * (2 - theta) * gamma2 * L @ dx
    np.testing.assert_allclose(np.concatenate(result), np.concatenate([x, y]), atol=1e-12)


def test_a_deep_layer_solves_in_the_precision_of_the_problem(rng):
    layer = shaken(UnrolledAFBA(500, shared=True), rng)
    x, y = layer(fused(B.astype(np.float32)))
    assert x.dtype == y.dtype == np.float32
    np.testing.assert_allclose(x, [1.0, 2.75, 2.75], atol=1e-4)
    x, y = layer(afba.Problem(f=fn.L1(), h=fn.SquaredL2(center=[3j, 0.5])))
    assert y is None
    np.testing.assert_allclose(x, [2j, 0], atol=1e-8)


def test_derivatives_in_the_leaves_the_data_and_the_start(rng):
    geometry = UnrolledAFBA.measure(fused())
    point = {"layer": shaken(UnrolledAFBA(3), rng), "b": B, "weight": 0.7, "x0": np.ones(3)}
    check_gradient(
        jax.jit(lambda p: p["layer"](fused(p["b"], p["weight"]), p["x0"], geometry=geometry)), point
    )


def test_invalid_traced_data_gives_nan():
    weights = jnp.array([1.0, -1.0])
    x = jax.vmap(lambda weight: UnrolledAFBA(2)(afba.Problem(f=fn.L1(weight)), B).x)(weights)
    assert np.isfinite(x[0]).all() and np.isnan(x[1]).all()


def test_errors_name_the_argument():
    with pytest.raises(ValueError, match="`depth`"):
        UnrolledAFBA(0)
    with pytest.raises(TypeError, match="`problem`"):
        UnrolledAFBA(1)(B)
    with pytest.raises(ValueError, match="`h` has no known smoothness"):
        UnrolledAFBA(1)(afba.Problem(h=fn.Smooth(lambda x: jnp.sum(x**4))), B)
