"""Agents on a graph, against the same problem solved in one place."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op

_rng = np.random.default_rng(0)
COUNT, UNITS = 20, np.array([0.1, 1.0, 3.0, 30.0])
A = _rng.normal(size=(COUNT, 3, 4)) * UNITS * _rng.uniform(0.3, 3, (COUNT, 1, 1))
B = A @ (np.array([1.0, -1.0, 2.0, 0.5]) / UNITS) + _rng.normal(size=(COUNT, 3))
ROWS = _rng.normal(size=(COUNT, 2, 4)) * UNITS

RING = [(i, (i + 1) % COUNT) for i in range(COUNT)]
GRID = [(i, i + 1) for i in range(COUNT) if i % 5 < 4] + [(i, i + 5) for i in range(COUNT - 5)]
RANDOM = [(i, _rng.integers(i)) for i in range(1, COUNT)] + _rng.choice(COUNT, (25, 2)).tolist()


def local(own):
    A, b, rows = own
    return afba.Problem(f=fn.NonNegative(), h=fn.LeastSquares(A, b), g=fn.L1(0.3), L=rows)


@pytest.mark.parametrize(
    "edges, dtype",
    [(RING, "float32"), (GRID, "float64"), (RANDOM, "float64")],
    ids=["ring", "grid", "random"],
)
def test_the_agents_agree_on_the_central_answer(edges, dtype):
    x = cp.Variable(4, nonneg=True)
    fit = cp.sum_squares(A.reshape(-1, 4) @ x - B.ravel()) / 2
    central = cp.Problem(cp.Minimize(fit + 0.3 * cp.norm1(ROWS.reshape(-1, 4) @ x)))
    central.solve("CLARABEL")
    problem = afba.consensus(local, tuple(a.astype(dtype) for a in (A, B, ROWS)), edges)
    solution, tolerance = afba.solve(problem), {"float32": 1e-3, "float64": 1e-5}[dtype]
    assert (problem.graph.ends is None) == (edges is not RANDOM) and solution.x.dtype == dtype
    assert_allclose(
        np.asarray(solution.x) * UNITS, np.tile(x.value * UNITS, (COUNT, 1)), atol=tolerance
    )
    assert_allclose(solution.objective, central.value, rtol=tolerance)


@pytest.mark.parametrize(
    "method", [None, afba.VuCondat(precondition=True)], ids=["default", "local"]
)
def test_agents_without_data_neither_block_the_others_nor_hide_their_quarrel(method):
    weights = np.float32(1e4 * (np.arange(6) % 3 > 0))
    rows, targets = np.float32(weights * (A[:6] / UNITS).T).T, np.float32(weights * B[:6].T).T
    problem = afba.consensus(
        lambda own: afba.Problem(g=fn.SquaredL2(center=own[1]), L=own[0]),
        (rows, targets),
        [*RING[:5], (5, 0)],
    )
    solution = afba.solve(problem, method, max_steps=3000, throw=method is None)
    exact = np.linalg.lstsq(rows.reshape(-1, 4), targets.ravel())[0]
    assert not solution.converged or np.allclose(solution.x, exact, atol=2e-3)


def test_news_travels_one_edge_in_a_step():
    @jax.jit
    def after_four_steps(data):
        problem, method = afba.consensus(local, data, RING), afba.VuCondat(precondition=True)
        state = method.init(problem, jnp.zeros((COUNT, 4)))
        return jax.lax.fori_loop(0, 4, lambda _, state: method.step(problem, state), state).x

    changed = [np.concatenate([50 * a[:1] + 1, a[1:]]) for a in (A, B, ROWS)]
    first, second = after_four_steps((A, B, ROWS)), after_four_steps(tuple(changed))
    assert_allclose(first[4:-3], second[4:-3], rtol=1e-12)
    assert np.all(np.abs(first - second)[[0, 1, 2, -1, -2]].max(axis=1) > 1e-6)


def test_a_pytree_variable_and_callables_have_the_central_derivative():
    def fit(own, weight):
        A, b = own
        return fn.Smooth(
            lambda x: jnp.sum(jnp.logaddexp(0, A @ x["w"] + x["b"] - b))
        ) + fn.SquaredL2(weight)

    x0, data = {"w": np.zeros(4), "b": np.zeros(())}, (A[:4] / UNITS, B[:4])

    def spread(weight):
        problem = afba.consensus(lambda own: fit(own, weight), data, RING[:3], x0=x0)
        return afba.solve(problem).x["b"][2]

    def central(weight):
        whole = data[0].reshape(-1, 4), data[1].ravel()
        return float(afba.minimize(fit(whole, 4 * weight), x0=x0, rtol=1e-11).x["b"])

    assert_allclose(jax.grad(spread)(0.5), (central(0.501) - central(0.499)) / 0.002, rtol=1e-4)


def test_agents_that_cannot_agree_get_a_proof():
    def within(bounds):
        return afba.Problem(f=fn.Box(*bounds), h=fn.SquaredL2(center=np.zeros(2)))

    problem = afba.consensus(within, [(0.0, 1.0), (0.0, 3.0), (2.0, 3.0)], [(0, 1), (1, 2)])
    assert afba.solve(problem, throw=False).status == afba.Status.primal_infeasible


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"edges": RING[:7] + RING[8:-1]}, "disconnected.* agent 8"),
        ({"edges": [*RING, (3, 20)]}, r"\(3, 20\) leads to agent 20"),
        ({"edges": np.ones((COUNT, COUNT))}, "pairs"),
        ({"data": (A, B[1:], ROWS)}, "same first axis"),
        ({"data": [np.ones(2), np.ones(3)]}, "same shapes"),
        ({"local": lambda own: fn.L1(own[1] ** 2 * -1)}, "Agent 0.*`weight`"),
        ({"local": lambda own: op.Matrix(own[0])}, "`local`"),
    ],
)
def test_a_bad_graph_or_bad_data_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        afba.consensus(**{"local": local, "data": (A, B, ROWS), "edges": RING} | arguments)
