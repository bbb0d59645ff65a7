"""The exact finish for small QPs, on problems that are built around a known solution."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn

N, M = 8, 14
FEASIBLE = "plain", "repeated", "parallel", "zero", "crowded", "equalities", "weak", "flat"
FEASIBLE += ("nearly flat",)
INFEASIBLE = "conflicting", "three conflicting", "impossible zero"


class Case(NamedTuple):
    qp: tuple
    """P, q, A, lower, upper and the bounds on x."""
    x: np.ndarray


def case(rng, kind="plain", spread=0.0, n=N, m=M, matrices=None):
    """Rows and columns have units within 10^±spread."""
    root, A = matrices or (rng.normal(size=(n, n)), rng.normal(size=(m, n)))
    P = root[:, :3] @ root[:, :3].T if kind == "flat" else root @ root.T + 0.1 * np.eye(n)
    if kind == "nearly flat":
        P = P * np.outer(*2 * [np.where(np.arange(n) < n // 2, 1, 1e-7)])
    x, y = rng.normal(size=n), rng.normal(size=m) * (np.arange(m) < n // 2)
    below, above = rng.uniform(0.1, 1, (2, m))
    if kind in ("repeated", "parallel", "conflicting"):
        A[-2:], y[-2:] = A[:2] * (1 if kind == "repeated" else -3), rng.normal(size=2)
    if kind in ("zero", "impossible zero"):
        A[-2:], above[-1] = 0, 0
    if kind == "crowded":
        y = rng.normal(size=m)
    if kind == "weak":
        above[n // 2 :] = 0
    if kind == "equalities":
        A[2], below[:3], above[:3] = A[0] - A[1], 0, 0
    if kind == "three conflicting":
        A[2] = A[0] + A[1]
    lower, upper = A @ x - below * (y >= 0), A @ x + above * (y <= 0)
    if kind == "conflicting":
        lower[-1], upper[-1] = -np.inf, -3 * upper[1] - 0.1
    if kind == "three conflicting":
        lower[2], upper[2] = upper[0] + upper[1] + 0.01, np.inf
    if kind == "impossible zero":
        lower[-1], upper[-1] = 0.5, 1
    u = np.eye(n)[0] * rng.uniform(0.5, 1)
    box = x - 2, x + 2 * (u == 0)
    columns, rows = (10 ** rng.uniform(-spread, spread, size) for size in (n, m))
    costs = columns[:, None] * P * columns, columns * (-P @ x - y @ A - u)
    sides = rows * lower, rows * upper, box[0] / columns, box[1] / columns
    return Case((*costs, rows[:, None] * A * columns, *sides), x / columns)


def stacked(cases, dtype=np.float64):
    return jax.tree.map(lambda *arrays: np.array(arrays, dtype), *cases)


def solve(*qp, **options):
    return afba.solve(afba.quadratic_program(*qp), throw=False, **options)


own_matrices = jax.jit(jax.vmap(solve))


def objective(P, q, x):
    return x @ P @ x / 2 + q @ x


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 2e-3)])
@pytest.mark.parametrize("spread", [0, 2])
def test_each_member_is_right_or_says_why_not(rng, dtype, error, spread):
    kinds = 8 * (FEASIBLE + INFEASIBLE)
    cases = [case(rng, kind, spread) for kind in kinds]
    batch = jax.device_get(own_matrices(*stacked(cases, dtype).qp))
    assert batch.x.dtype == dtype
    for index, (kind, ((P, q, A, lower, upper, *_), x)) in enumerate(
        zip(kinds, cases, strict=True)
    ):
        found, status = batch.x[index].astype(float), batch.status.code[index]
        if kind in INFEASIBLE:
            assert status == afba.Status.primal_infeasible.code, kind
            continue
        assert status == afba.Status.converged.code, kind
        slack = error * abs(A) @ abs(x)
        assert np.all((lower - slack <= A @ found) & (A @ found <= upper + slack)), kind
        assert abs(objective(P, q, found) - objective(P, q, x)) <= error * abs(q) @ abs(x), kind
        units = np.sqrt(np.diag(P))
        assert "flat" in kind or np.linalg.norm(units * (found - x)) <= error * units @ abs(x), kind
    assert dtype == np.float32 or not batch.steps[np.isin(kinds, FEASIBLE)].any()


def test_a_margin_on_raw_features_takes_no_steps(rng):
    """At the optimum, w = Σ yᵢ(label · features)ᵢ for multipliers between 0 and the price."""
    labels, P = np.tile([1.0, -1.0], 12), np.diag(np.r_[np.ones(4), np.zeros(25)])
    floor = np.r_[np.full(5, -np.inf), np.zeros(24)]
    for top, price in (1e2, 100), (1e3, 1), (1e5, 100):
        X = (rng.normal(size=(24, 4)) + 0.4 * labels[:, None] + 3) * np.geomspace(1, top, 4)
        A, q = np.c_[labels[:, None] * X, labels, np.eye(24)], np.r_[np.zeros(5), [price] * 24]
        solution = solve(P, q, A, 1.0, None, floor)
        x, shares = np.asarray(solution.x), -np.asarray(solution.y)
        assert solution.converged and solution.steps == 0
        assert (A @ x).min() > 1 - 1e-8 and shares.min() >= 0 and shares.max() < price + 1e-6
        dual = shares.sum() - np.sum((shares @ A[:, :4]) ** 2) / 2
        assert objective(P, q, x) == pytest.approx(dual, 1e-6) and abs(shares @ labels) < 1e-6


def test_equalities_that_conflict_only_by_rounding_are_met(rng):
    A = np.float32(np.r_[np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])
    marginals = np.float32(np.c_[rng.dirichlet(np.ones(3), 40), rng.dirichlet(np.ones(4), 40)])

    def loss(costs, b):
        solution = solve(np.eye(12, dtype=A.dtype), costs, A, b, b, A.dtype.type(0))
        return solution.x[0], solution

    costs = rng.random((40, 12), np.float32)
    slopes, batch = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(costs, marginals)
    assert batch.converged.all() and np.all((slopes[:, 0] < 1e-6) & (slopes[:, 0] > -1))
    np.testing.assert_allclose(batch.x @ A.T, marginals, atol=1e-6)


@pytest.fixture(scope="module")
def wide():
    """A batch that is large enough to start with few slots, and whose members outgrow them."""
    rng = np.random.default_rng(1)
    matrices = rng.normal(size=(24, 24)), rng.normal(size=(30, 24))
    qp, x = stacked([case(rng, n=24, m=30, matrices=matrices) for _ in range(64)])
    return Case((qp[0][0], qp[1], qp[2][0], *qp[3:]), x)


SHARED = None, 0, None, 0, 0, 0, 0


def test_any_start_gives_the_solution_with_no_steps(rng, wide):
    started = jax.jit(jax.vmap(lambda x, y, *qp: solve(*qp, x0=x, y0=y), (0, 0, *SHARED)))
    cold = started(0 * wide.x, np.zeros((64, 30)), *wide.qp)
    wrong = rng.normal(size=wide.x.shape), rng.normal(size=(64, 30))
    for batch in cold, started(cold.x, cold.y, *wide.qp), started(*wrong, *wide.qp):
        assert batch.converged.all() and not batch.steps.any()
        np.testing.assert_allclose(batch.x, wide.x, atol=1e-9)


def test_a_batch_has_one_factor_and_no_eigendecomposition(wide):
    traced = jax.jit(jax.vmap(lambda *qp: solve(*qp).x, SHARED)).trace(*wide.qp)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    factors = [line for line in text.splitlines() if "potrf" in line or "cholesky" in line]
    assert factors and not any("64x24x24" in line for line in factors) and "syevd" not in text


def by_active_rows(qp, weights):
    """The gradient of ⟨weights, x⟩, through the equations of the rows that `case` makes active."""
    pressed = solve(*qp)
    y, held = np.asarray(pressed.y, float), np.flatnonzero(pressed.y)

    def loss(P, q, A, lower, upper, _, x_upper):
        G = jnp.vstack([A[held], jnp.eye(N)[:1]])
        sides = jnp.append(jnp.where(y > 0, upper, lower)[held], x_upper[0])
        K = jnp.block([[P, G.T], [G, jnp.zeros((len(G), len(G)))]])
        return weights @ jnp.linalg.solve(K, jnp.append(-q, sides))[:N]

    assert held.tolist() == list(range(N // 2))
    return loss


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_the_gradient_is_that_of_the_active_rows(rng, dtype, error):
    cases, weights = [case(rng, spread=1) for _ in range(3)], rng.normal(size=N)
    gradient = functools.partial(jax.grad, argnums=range(7))
    found = jax.jit(jax.vmap(gradient(lambda *qp: dtype(weights) @ solve(*qp).x)))(
        *stacked(cases, dtype).qp
    )
    expected = stacked([gradient(by_active_rows(c.qp, weights))(*c.qp) for c in cases])
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=error * abs(theirs).max())


def test_second_derivatives_are_those_of_the_active_rows(rng):
    (P, q, A, *sides), weights = case(rng).qp, rng.normal(size=N)
    exact = by_active_rows((P, q, A, *sides), weights)

    def curvature(loss):
        along = jax.hessian(lambda t: loss(P + t * np.eye(N), q, A * (1 + t), *sides))
        return float(jax.jit(along)(0.0))

    assert curvature(lambda *qp: weights @ solve(*qp).x) == pytest.approx(curvature(exact), 1e-7)


def test_a_repeated_row_leaves_the_gradient_in_q_as_it_is(rng):
    (P, q, A, lower, upper, *box), weights = case(rng).qp, rng.normal(size=N)
    expected = jax.grad(by_active_rows((P, q, A, lower, upper, *box), weights), 1)
    twice = (np.concatenate([part, part[:2]]) for part in (A, lower, upper))
    found = jax.grad(lambda q: weights @ solve(P, q, *twice, *box).x)(q)
    np.testing.assert_allclose(found, expected(P, q, A, lower, upper, *box), atol=1e-8)


def test_a_sum_of_terms_gets_it_too(rng):
    centre, A = 3 * rng.normal(size=N), rng.normal(size=(1, N))
    terms = fn.SquaredL2(center=centre) + fn.Box(-9.0, 9.0) + fn.Point(np.ones(1)) @ A
    solution = afba.minimize(terms)
    assert "active-set" in str(afba.explain(terms)) and solution.steps == 0
    np.testing.assert_allclose(solution.x, centre - (A @ centre - 1) @ A / np.sum(A**2), atol=1e-12)
