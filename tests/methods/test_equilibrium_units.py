"""An inclusion needs no scaling by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax.monotone import Lipschitz, Skew


def as_callable(costs, demand):
    M = Lipschitz(lambda z: (costs - z[1], z[0].sum(keepdims=True) - demand))
    return afba.Inclusion((fn.NonNegative(), None), M)


def as_matrix(costs, demand):
    M = np.array([[0, 0, -1], [0, 0, -1], [1, 1, 0]], costs.dtype)
    lower = np.array([0, 0, -np.inf], costs.dtype)
    return afba.Inclusion(fn.Box(lower), M, fn.Linear(jnp.append(costs, -demand)))


def as_saddle(costs, demand):
    A = fn.NonNegative() + fn.Linear(costs), fn.Linear(-demand)
    return afba.Inclusion(A, Skew(-np.ones((1, 2), costs.dtype)))


def market(build, costs, demand):
    """Two quantities and their price."""
    zero = jnp.zeros_like(costs), jnp.zeros(1, costs.dtype)
    start = jnp.concatenate(zero) if build is as_matrix else zero
    solution = afba.solve(build(costs, demand), x0=start, max_steps=1000)
    return jnp.concatenate(jax.tree.leaves(solution.x))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("build", [as_callable, as_matrix, as_saddle])
def test_a_market_clears_in_any_units(build, dtype):
    prices, demands = dtype([1, 1e-4, 1e6, 1e2]), dtype([1e4, 1e6, 1e-6, 1])
    costs = prices[:, None] * dtype([0.03, 0.05])
    found = jax.jit(jax.vmap(lambda *data: market(build, *data)))(costs, demands)
    units = np.c_[demands, demands, costs[:, 0]]
    assert_allclose(found / units, np.tile([1, 0, 1], (4, 1)), atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("build", [as_callable, as_matrix, as_saddle])
def test_its_derivative_needs_no_scaling_either(build, dtype):
    jacobian = jax.jacrev(lambda *data: market(build, *data), (0, 1))
    by_costs, by_demand = jacobian(dtype([0.03, 0.05]), dtype(1e4))
    assert_allclose(by_costs[2], [1, 0], atol=1e-3)
    assert_allclose(by_demand, [1, 0, 0], atol=1e-3)


def test_even_units_keep_one_step(rng):
    S, q = rng.normal(size=(60, 60)), rng.normal(size=60)
    solution = afba.solve(afba.Inclusion(fn.Box(-1.0, 1.0), S - S.T, fn.Linear(q)))
    assert solution.steps > 64 and np.ptp(solution.state.state.steps.primal) == 0


@pytest.mark.parametrize("beta", [None, 0.25])
def test_a_nonlinear_cocoercive_term_beside_a_skew_map(beta):
    C = afba.monotone.Cocoercive(lambda z: (4 * jnp.tanh(z[0]), 0 * z[1]), beta)
    problem = afba.Inclusion((None, fn.Linear([-30.0])), Skew([[-0.01]]), C)
    x, y = afba.solve(problem, x0=(np.zeros(1), np.zeros(1))).x
    assert_allclose([x[0], y[0]], [3000, 400], rtol=1e-4)


def test_a_resumed_state_is_tested_against_the_problem_that_is_given():
    start, costs = (np.zeros(2), np.zeros(1)), np.array([0.03, 0.05])
    first = afba.solve(as_callable(costs, 1e4), x0=start)
    assert_allclose(afba.solve(as_callable(3 * costs, 1e4), resume=first).x[1], 0.09, rtol=1e-5)
