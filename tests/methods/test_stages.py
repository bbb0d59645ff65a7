"""Problems that are banded once their unknowns are reordered."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.base.linalg import banded
from afba_jax.base.linalg.stages import Pattern, found_in
from afba_jax.base.scope import scoped
from afba_jax.cvxpy import AFBASolver

STATES, FORCES, STAGES = 4, 2, 100
RNG = np.random.default_rng(0)
F = np.linalg.qr(RNG.normal(size=(STATES, STATES)))[0]
G = 0.3 * RNG.normal(size=(STATES, FORCES))
DYNAMICS = sparse.hstack(
    [
        sparse.eye(STATES * STAGES) - sparse.kron(sparse.eye(STAGES, k=-1), F, "csr"),
        -sparse.kron(sparse.eye(STAGES), G, "csr"),
    ],
    "csr",
)
IS_STATE = np.arange(DYNAMICS.shape[1]) < STATES * STAGES
COSTS, BOUND = np.where(IS_STATE, 1, 0.1), np.where(IS_STATE, 9, 0.2)
START = np.array([2.0, -1.0, 1.5, 0.5])


def pattern(matrix):
    matrix = sparse.coo_array(matrix)
    return Pattern(matrix.row, matrix.col, matrix.shape)


def control(start, units=1.0, bound=BOUND):
    """All states, and then all forces, each divided by its unit."""
    side = jnp.pad(F.astype(start.dtype) @ start, (0, STATES * (STAGES - 1)))
    P, A = sparse.diags(COSTS * units**2), DYNAMICS @ sparse.diags(units + 0 * COSTS)
    parts = P, 0 * COSTS, A, side, side, -bound / units, bound / units
    return afba.quadratic_program(*(part.astype(start.dtype) for part in parts))


def model(start, penalty=lambda x, u: 0):
    x, u = cp.Variable((STAGES, STATES)), cp.Variable((STAGES, FORCES))
    before = cp.vstack([start[None], x[:-1]])
    rules = [x == before @ F.T + u @ G.T, x <= 9, x >= -9, u <= 0.2, u >= -0.2]
    cost = (cp.sum_squares(x) + 0.1 * cp.sum_squares(u)) / 2 + penalty(x, u)
    return cp.Problem(cp.Minimize(cost), rules), x, u


def reference(start, **options):
    problem, x, u = model(start, **options)
    problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return np.append(x.value, u.value)


def test_the_stages_are_found_in_any_order(rng):
    shuffled = DYNAMICS[:, rng.permutation(DYNAMICS.shape[1])]
    with_others = sparse.block_diag([shuffled, shuffled, sparse.csr_array((1, 7))])
    stages = found_in(pattern(with_others))
    assert stages.width == STATES + FORCES and stages.count <= 2 * STAGES + 4
    gram, blocks = sparse.coo_array(with_others.T @ with_others), stages.places // stages.width
    assert abs(blocks[gram.row] - blocks[gram.col]).max() == 1
    assert len(set(stages.places)) == with_others.shape[1]


def test_only_a_narrow_pattern_gets_a_program_of_its_own():
    first, second = (op.Sparse(sparse.random(600, 900, 0.01, random_state=k)) for k in (0, 1))
    assert first.pattern is second.pattern is None
    same = [jax.tree.structure(op.Sparse(factor * DYNAMICS)) for factor in (1, 2)]
    assert same[0] == same[1] and op.Sparse(DYNAMICS).pattern is not None


@pytest.mark.parametrize("width", [3, 14])
def test_the_reordered_inverse_is_that_of_the_matrix(rng, width):
    rows = sparse.kron(sparse.eye(40) + sparse.eye(40, k=1), np.ones((width, width)), "csr")
    rows.data = rng.normal(size=rows.nnz)
    rows = rows[:, rng.permutation(40 * width)]
    matrix, b = (rows.T @ rows).toarray() + np.eye(40 * width), rng.normal(size=40 * width)
    stages = found_in(pattern(rows))
    found = jax.jit(scoped(lambda b: banded.inverse(lambda v: jnp.dot(matrix, v), b, stages)(b)))(b)
    np.testing.assert_allclose(matrix @ found, b, atol=1e-9)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_a_long_horizon_takes_no_steps_in_any_units(rng, dtype, error):
    expected = reference(START)
    assert 20 < np.sum(abs(expected) > BOUND - 1e-7) < FORCES * STAGES
    for spread in 0, 2:
        units = 10 ** rng.uniform(-spread, spread, len(COSTS))
        solution = afba.solve(control(dtype(START), units))
        assert solution.steps == 0 and solution.x.dtype == dtype
        np.testing.assert_allclose(units * np.asarray(solution.x), expected, atol=error)


def test_a_horizon_that_cannot_be_kept_is_proved_infeasible():
    solution = afba.solve(control(START, bound=np.where(IS_STATE, 1.0, 0.2)), throw=False)
    assert solution.status == afba.Status.primal_infeasible


def test_a_batch_shares_the_factor_of_its_steps(rng):
    starts = np.outer([0.01, 1, 2, np.nan, -1], START)
    batched = jax.jit(jax.vmap(lambda start: afba.solve(control(start), throw=False)))
    batch = batched(starts)
    assert batch.converged.tolist() == [True, True, True, False, True]
    for index in 0, 1, 2, 4:
        np.testing.assert_allclose(batch.x[index], reference(starts[index]), atol=1e-4)

    def steps(start):
        return afba.solve(control(start), rtol=0, max_steps=8, throw=False).x

    text = jax.jit(jax.vmap(steps)).trace(starts).lower(lowering_platforms=("cuda",)).as_text()
    assert "<6x6x101xf64>" in text and "5x6x6x" not in text


def test_the_derivative_is_that_of_the_active_rows(rng):
    weights, is_free = rng.normal(size=len(COSTS)), abs(reference(START)) < BOUND - 1e-7
    A = DYNAMICS[:, is_free]
    K = sparse.bmat([[sparse.diags(COSTS[is_free]), A.T], [A, None]], "csc")
    adjoint = spsolve(K, np.append(weights[is_free], np.zeros(A.shape[0])))[A.shape[1] :]
    found = jax.grad(lambda start: weights @ afba.solve(control(start)).x)(START)
    np.testing.assert_allclose(found, adjoint[:STATES] @ F, rtol=1e-6)


def test_a_cvxpy_model_gets_it_with_no_hint():
    def jerks(x, u):
        return cp.sum_squares(cp.diff(u)) + cp.norm1(x[:, 0] + x[:, 1])

    problem, x, u = model(START, jerks)
    problem.solve(solver=AFBASolver())
    assert problem.status == "optimal" and problem.solver_stats.num_iters == 0
    np.testing.assert_allclose(
        np.append(x.value, u.value), reference(START, penalty=jerks), atol=1e-5
    )


def test_a_store_against_prices_is_an_lp_in_stages(rng):
    hours = 400
    price, eye = 50 + 20 * rng.normal(size=hours), sparse.eye(hours)
    A = sparse.hstack([-0.9 * eye, eye / 0.9, eye - sparse.eye(hours, k=-1)])
    q, most = np.r_[price, -price, 0 * price], np.repeat([5.0, 5.0, 30.0], hours)
    solution = afba.solve(afba.quadratic_program(None, q, A, 0, 0, 0, most))
    best = optimize.linprog(q, A_eq=A, b_eq=0 * price, bounds=np.c_[0 * most, most]).fun
    assert solution.steps == 0 and solution.objective == pytest.approx(best, 1e-8)


def test_newton_steps_use_the_stages_for_other_terms():
    side = np.pad(F @ START, (0, STATES * (STAGES - 1)))
    f, h = fn.L1(np.where(IS_STATE, 0, 0.5)), fn.Quadratic(sparse.diags(COSTS))
    problem = afba.Problem(f=f, h=h, g=fn.Point(side), L=DYNAMICS)
    x = cp.Variable(len(COSTS))
    cost = COSTS @ x**2 / 2 + cp.norm1(x[STATES * STAGES :]) / 2
    best = cp.Problem(cp.Minimize(cost), [DYNAMICS @ x == side]).solve("CLARABEL")
    assert afba.solve(problem, afba.Newton()).objective == pytest.approx(best, 1e-5)
    solution = afba.solve(problem)
    assert "banded" in solution.method and solution.objective == pytest.approx(best, 1e-5)
