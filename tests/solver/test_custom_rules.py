"""A compiled solve is reused only by callables whose custom derivatives agree too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn


def with_jvp(centre):
    distance = jax.custom_jvp(lambda x: jnp.sum((x - centre) ** 2) / 2)
    distance.defjvps(lambda tangent, _, x: jnp.sum((x - centre) * tangent))
    return distance


def with_vjp(centre):
    distance = jax.custom_vjp(lambda x: jnp.sum((x - centre) ** 2) / 2)
    distance.defvjp(lambda x: (distance(x), x), lambda x, weight: (weight * (x - centre),))
    return distance


def minimiser(fun):
    return afba.solve(afba.Problem(h=fn.Smooth(fun, lipschitz=1.0)), x0=np.zeros(2)).x


@pytest.mark.parametrize("distance", [with_jvp, with_vjp])
def test_a_rule_rebuilt_around_new_data_uses_it(distance, compilations):
    for centre in ([1.0, 2.0], [3.0, -1.0]):
        np.testing.assert_allclose(minimiser(distance(np.array(centre))), centre, rtol=1e-5)
    compilations.clear()
    minimiser(distance(np.array([3.0, -1.0])))
    assert not compilations


def test_a_rule_that_refuses_is_harmless_where_no_derivative_is_taken():
    @jax.custom_jvp
    def shrink(x, step):
        return x - jnp.clip(x, -step, step)

    @shrink.defjvp
    def refuse(primals, tangents):
        raise NotImplementedError

    problem = afba.Problem(f=fn.Proximable(jnp.abs, shrink), h=fn.SquaredL2(center=3.0))
    np.testing.assert_allclose(afba.solve(problem).x, 2.0, rtol=1e-5)


def test_rules_on_a_function_of_jax_are_told_apart():
    for slope in 1, 5:
        floor = jax.custom_jvp(jnp.floor)
        floor.defjvps(lambda tangent, *_, slope=slope: slope * tangent)
        x = minimiser(lambda x, floor=floor: jnp.sum(x**2 / 2 - floor(x)))
        np.testing.assert_allclose(x, slope, rtol=1e-5)
