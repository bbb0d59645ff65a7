"""`converged` means right, and a solve with no digits left says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import sklearn.datasets

import afba_jax as afba
from afba_jax import Status
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.base.arrays import with_precision
from bench import trust
from tests import models

PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def in_precision(problem, dtype):
    return with_precision(problem, np.dtype(dtype))


@PRECISIONS
@pytest.mark.parametrize("family", trust.FAMILIES)
def test_a_problem_in_any_units_is_solved_or_not_claimed(family, dtype):
    found = list(trust.trials(family, dtype, range(60), max_steps=3000))
    errors = [error for _, status, error in found if status == "converged"]
    assert max(errors) <= trust.TOLERATED[dtype]
    assert not any("infeasible" in status for _, status, _ in found)
    # Only stored entries are equilibrated, so the other families solve the mild cases alone.
    is_equilibrated = "callable" not in family and family != "logistic"
    assert len(errors) >= (52 if is_equilibrated else 3)


@PRECISIONS
@pytest.mark.parametrize(
    "family",
    [
        "lasso",
        "logistic",
        "LP",
        "LP, callable",
        "QP",
        "QP at rest",
        "inclusion",
        "nonlinear inclusion",
    ],
)
def test_a_right_answer_in_any_units_never_fails(family, dtype):
    for seed, status, error in trust.trials(family, dtype, range(60), 3000, from_solution=True):
        assert status == "converged" and error <= trust.TOLERATED[dtype], seed


@pytest.mark.parametrize(
    ("family", "seeds"),
    [("LP", [5699, 7058, 5872, 3885, 6164]), ("LP, callable", [8837]), ("QP", [92, 7196, 2428])],
)
def test_a_hard_draw_is_solved_or_not_claimed(family, seeds):
    # They end far along a ray of solutions or multipliers, or the metric hides one of their rows.
    for _, status, error in trust.trials(family, np.float32, seeds, max_steps=3000):
        assert status != "converged" or error <= trust.TOLERATED[np.float32]


@PRECISIONS
def test_an_x_in_the_null_space_of_L_does_not_pass_for_zero(dtype, rng):
    def median(readings):
        f = fn.L1().shift(readings)
        return afba.solve(afba.Problem(f=f, g=fn.Point(0.0), L=op.Difference(5))).x

    readings = rng.normal(20, 5, (400, 5)).astype(dtype)
    expected = np.tile(np.median(readings, axis=1), (5, 1)).T
    np.testing.assert_allclose(jax.jit(jax.vmap(median))(readings), expected, atol=0.02)


@pytest.mark.parametrize(
    "method", [None, afba.Halpern(afba.ChambollePock())], ids=["default", "named"]
)
def test_a_cost_in_f_with_slack_bounds(method):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A, x = rng.integers(-4, 5, (12, 8)), rng.integers(0, 5, 8)
        y = rng.integers(1, 4, 12) * (np.arange(12) < 4)
        f = fn.Box(-1e6, 1e6) + fn.Linear(-A.T @ y)
        problem = in_precision(afba.Problem(f=f, g=fn.Box(upper=A @ x + (y == 0)), L=A), "float32")
        far = None if method is None else np.float32(1e6 * rng.uniform(-1, 1, 8))
        solution = afba.solve(problem, method, x0=far, max_steps=20_000, throw=method is None)
        assert not solution.converged or solution.objective == pytest.approx(-y @ A @ x, rel=2e-3)


@PRECISIONS
def test_a_quadratic_form_whose_least_value_is_zero(dtype, rng):
    B, A = rng.integers(-4, 5, (3, 8)), rng.integers(-4, 5, (2, 8))
    for h in fn.Quadratic(B.T @ B), fn.LeastSquares(B, np.zeros(3)):
        x = afba.solve(in_precision(afba.Problem(h=h, g=fn.Box(lower=1.0), L=A), dtype)).x
        assert np.abs(B @ np.asarray(x)).max() < 1e-3 and np.all(A @ np.asarray(x) > 0.999)


def test_logistic_regression_on_raw_data_is_not_claimed_early():
    X, labels = sklearn.datasets.load_breast_cancer(return_X_y=True)
    h = fn.SmoothComposition(fn.Logistic(2 * labels - 1), np.c_[X, np.ones(len(X))])
    problem = afba.Problem(f=fn.L1(np.r_[np.ones(30), 0]), h=h)
    solution = afba.solve(in_precision(problem, np.float32), max_steps=3000, throw=False)
    assert not solution.converged or solution.objective == pytest.approx(56.1186, rel=1e-3)


def test_a_fit_of_rank_two_with_huge_entries():
    M = np.arange(300.0**2).reshape(300, 300)
    problem = afba.Problem(h=fn.LeastSquares(np.float32(M), np.full(300, -1, np.float32)))
    solution = afba.solve(problem, max_steps=5000, throw=False)
    assert not solution.converged or np.abs(M @ np.asarray(solution.x) + 1).max() < 0.02


def correlated_lasso():
    rng = np.random.default_rng(0)
    A = np.cumsum(rng.normal(size=(60, 80)), axis=1) / 50
    b = A[:, ::20].sum(1) + 0.1 * rng.normal(size=60)
    return in_precision(afba.Problem(f=fn.L1(0.02), h=fn.LeastSquares(A, b)), np.float32)


def test_a_tighter_tolerance_gives_more_digits_until_there_are_none():
    problem = correlated_lasso()
    exact = afba.solve(in_precision(problem, float), rtol=1e-12).x
    found = [afba.solve(problem, rtol=rtol, throw=False) for rtol in (1e-2, 1e-4, 1e-6, 1e-10)]
    errors = [np.linalg.norm(np.subtract(solution.x, exact)) for solution in found]
    assert found[0].steps < found[1].steps < found[2].steps <= found[3].steps
    assert errors[0] > errors[1] > max(errors[2:])
    assert found[1].converged and found[1].accuracy <= 1e-4
    assert found[3].status == Status.stalled and found[3].steps <= 10 * found[1].steps


def test_a_stalled_solve_keeps_its_best_iterate_and_gives_advice():
    problem = correlated_lasso()
    with pytest.raises(afba.SolveError, match=r"`stalled`.*accuracy \d.*float64") as caught:
        afba.solve(problem, rtol=1e-10, history=True)
    stalled = caught.value.solution
    assert 1e-10 < stalled.accuracy < 1e-4 and "accuracy" in repr(stalled)
    history = stalled.history.trimmed()
    assert stalled.dual_residual in history.dual_residual[:-1]
    assert afba.solve(problem, rtol=1.01 * float(stalled.accuracy)).converged


def test_a_stall_ends_only_its_own_member_and_survives_a_pause():
    problem = correlated_lasso()
    batch = jax.vmap(lambda rtol: afba.solve(problem, rtol=rtol, throw=False))(
        np.float32([1e-3, 1e-10])
    )
    assert batch.status.name == ["converged", "stalled"]
    whole = afba.solve(problem, rtol=1e-10, throw=False)
    part = afba.solve(problem, rtol=1e-10, max_steps=int(whole.steps) - 64, throw=False)
    resumed = afba.solve(problem, rtol=1e-10, resume=part, throw=False)
    assert resumed.status == Status.stalled and resumed.steps == whole.steps


def test_no_tolerance_means_every_step():
    solution = afba.solve(correlated_lasso(), rtol=0, max_steps=20_000, throw=False)
    assert solution.status == Status.max_steps and solution.steps == 20_000
    assert np.isnan(solution.accuracy)


def test_a_slope_that_the_step_rounds_away_is_still_seen():
    problem = afba.Problem(f=fn.NonNegative() + fn.Linear(np.float32([1])))
    method = afba.ProximalPoint(1e-9)
    assert not afba.solve(problem, method, x0=np.float32([5]), max_steps=500, throw=False).converged


@PRECISIONS
def test_a_solution_at_the_origin(dtype):
    problem = afba.Problem(h=fn.SquaredL2(center=[1.0, -2.0]), g=fn.L1(5.0), L=[[1, 0.3], [0, 1]])
    for method in None, afba.ChambollePock():
        np.testing.assert_allclose(afba.solve(in_precision(problem, dtype), method).x, 0, atol=1e-6)


def trading(sign, is_dual):
    """An LP whose last row is felt only far from the origin, or its dual."""
    cost, weights = sign * np.array([1, -0.15, 0.5]), np.array([4e-4, 3e-4, 0.2])
    cost, floors = np.r_[cost, -cost], np.array([-75, -25, 0, -1])
    A = np.vstack([np.c_[np.eye(3), -np.eye(3)], -np.r_[weights, weights]])
    if is_dual:
        return afba.quadratic_program(None, -floors, A.T, None, cost, x_lower=0)
    return afba.quadratic_program(None, cost, A, floors, None, x_lower=0)


@PRECISIONS
@pytest.mark.parametrize("is_dual", [False, True])
def test_the_balance_does_not_feed_on_an_overshoot(is_dual, dtype):
    for sign, optimum in (1, -560), (-1, -2500), (-1e6, -2.5e9):
        problem, solution, peak = in_precision(trading(sign, is_dual), dtype), None, 0
        while solution is None or solution.status == Status.max_steps:
            steps = 0 if solution is None else int(solution.steps) + 32
            solution = afba.solve(problem, max_steps=steps, throw=False, resume=solution)
            peak = max(peak, np.abs(solution.y if is_dual else solution.x).max())
            assert steps < 5000
        assert solution.converged and peak < 1e7
        assert solution.objective == pytest.approx(-optimum if is_dual else optimum, rel=1e-3)


@PRECISIONS
def test_a_barrier_is_no_landmark(dtype):
    for weight in 1e-1, 1e-3, 1e-5:
        g = fn.LogBarrier(weight).shift([-1.0, -1.0])
        problem = afba.Problem(h=fn.Linear([-1.0]), g=g, L=[[-1.0], [1.0]])
        solution = afba.solve(in_precision(problem, dtype), max_steps=2000)
        assert solution.x[0] == pytest.approx(np.hypot(1, weight) - weight, abs=2e-4)


@PRECISIONS
def test_a_bad_warm_start_costs_little(dtype, rng):
    def program(root, q, A, middle):
        qp = afba.quadratic_program(root @ root.T + 0.1 * np.eye(8), q, A, middle - 1, middle + 1)
        return in_precision(qp, dtype)

    for _ in range(4):
        data = rng.normal(size=(8, 8)), rng.normal(size=8), rng.normal(size=(12, 8))
        problem, cold = program(*data, 0), afba.solve(program(*data, 0))
        lost = afba.solve(program(*data, 5), max_steps=2000, throw=False)
        starts = [(lost.x, lost.y), (cold.x + 1, 1e-12 * cold.y)]
        for size in 1e1, 1e3, 1e9:
            x, y = (size * rng.normal(size=n).astype(dtype) for n in (8, 12))
            starts += [(x, None), (None, y), (x, y), (cold.x, y)]
        for x0, y0 in starts:
            warm = afba.solve(problem, x0=x0, y0=y0)
            assert warm.steps <= 2 * cold.steps
            assert warm.objective == pytest.approx(float(cold.objective), rel=1e-3)
        assert 4 * afba.solve(problem, x0=cold.x, y0=cold.y).steps <= cold.steps


def test_a_start_is_kept_for_a_fixed_number_of_steps():
    problem = models.lasso()[0]
    far = np.full(100, 1e6)
    assert np.abs(afba.solve(problem, x0=far, rtol=0, max_steps=1, throw=False).x).max() > 1e5


UNEVEN = {
    "group": fn.L21(1.0, axis=0),
    "norm": fn.L2(),
    "ball": fn.L2Ball(),
    "cone": fn.SecondOrderCone(),
    "shifted conjugate": 2 * fn.L21(groups=[0, 0]).conjugate().shift(1.0),
    "along an axis": fn.AlongAxis(fn.Simplex()),
}


@pytest.mark.parametrize("name", UNEVEN)
def test_steps_that_split_a_group_are_refused(name):
    function, fit, steps = UNEVEN[name], fn.SquaredL2(center=[3.0, 4.0]), np.array([0.5, 0.1])
    with pytest.raises(ValueError, match="`step`"):
        function.prox([3.0, 4.0], steps)
    for method in (
        afba.ChambollePock(1, steps, check=False),
        afba.Halpern(afba.AFBA(1, 1, 1, steps)),
    ):
        with pytest.raises(ValueError, match=r"`gamma2` differs|must be a scalar"):
            afba.solve(afba.Problem(f=fit, g=function), method)
    with pytest.raises(ValueError, match=r"`gamma1` differs|must be a scalar"):
        afba.solve(afba.Problem(f=function, h=fit), afba.VuCondat(steps))


def test_traced_steps_that_split_a_group_are_invalid():
    problem = afba.Problem(f=fn.SquaredL2(center=[3.0, 4.0]), g=fn.L21(1.0, axis=0))
    batch = jax.vmap(lambda steps: afba.solve(problem, afba.ChambollePock(1, steps), throw=False))(
        jnp.array([[0.5, 0.1], [0.5, 0.5]])
    )
    assert batch.status.name == ["invalid", "converged"]
    np.testing.assert_allclose(batch.x[1], [2.4, 3.2], rtol=1e-5)


def test_steps_that_differ_across_a_tuple_are_refused():
    with pytest.raises(ValueError, match="within a group"):
        fn.L21().prox((jnp.ones(2), jnp.ones(2)), (jnp.array(1.0), jnp.array(2.0)))


@pytest.mark.parametrize("dtype, offset", [(np.float32, 1e4), (np.float64, 1e6)])
def test_an_offset_does_not_hide_a_violation(dtype, offset):
    def meeting(distance):
        first, second = (fn.L2Ball().shift(dtype([offset + d, offset])) for d in (0, distance))
        return afba.minimize(first + second, throw=False)

    assert meeting(1.5).converged and meeting(1.5).primal_residual < 0.05
    assert meeting(3.0).status == Status.primal_infeasible


@PRECISIONS
def test_a_fit_that_is_zero_but_for_rounding(dtype, rng):
    A, data = rng.normal(size=(8, 4)), rng.normal(size=(20, 8))
    residuals = (data - data @ A @ np.linalg.pinv(A)).astype(dtype)
    for ridge in 0, fn.SquaredL2(0.1):
        fits = jax.vmap(
            lambda b, ridge=ridge: afba.minimize(
                ridge + fn.LeastSquares(dtype(A), b), max_steps=500
            )
        )
        assert abs(fits(residuals).x).max() < 100 * np.finfo(dtype).eps


def test_a_slow_drift_is_no_stall():
    rng = np.random.default_rng(0)
    A, b = np.float32(rng.normal(size=(10, 30))), np.float32(rng.normal(size=10))
    problem = afba.Problem(f=fn.L1(0.01), h=fn.LeastSquares(A, b))
    optimum = float(afba.solve(in_precision(problem, float)).objective)
    fitted = np.linalg.pinv(A) @ b
    for x0 in None, fitted, fitted + 100 * np.linalg.svd(A)[2][-1]:
        assert afba.solve(problem, x0=x0).objective == pytest.approx(optimum, rel=1e-3)


def test_least_absolute_deviations_converge_in_float32():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(30, 10))
        b = A @ rng.normal(size=10) + 0.1 * rng.normal(size=30)
        problem = in_precision(afba.Problem(g=fn.L1().shift(b), L=A), np.float32)
        parts, costs = np.c_[A, -A, np.eye(30), -np.eye(30)], np.repeat([0, 1], [20, 60])
        optimum = scipy.optimize.linprog(costs, A_eq=parts, b_eq=b).fun
        assert afba.solve(problem).objective == pytest.approx(optimum, rel=1e-3)


@PRECISIONS
def test_an_objective_that_cancels_to_zero(dtype):
    A, lower, upper = [[0.7, -0.7], [0.3, 0.0]], [0.0, 0.9], [np.inf, 0.9]
    problem = in_precision(afba.quadratic_program(None, [1.1, -1.1], A, lower, upper), dtype)
    np.testing.assert_allclose(afba.solve(problem).x, 3, rtol=1e-4)


def test_the_noise_of_an_eigendecomposition_is_no_stall():
    S = np.corrcoef(sklearn.datasets.load_breast_cancer().data.T)
    weights = 0.05 * (1 - np.eye(30))
    problem = afba.Problem(f=fn.NegativeLogDet() + fn.Linear(S), g=fn.L1(weights))
    X = np.asarray(afba.solve(in_precision(problem, np.float32)).x, float)
    assert np.max(np.abs(np.linalg.inv(X) - S) - weights) < 1e-3


def test_huge_multipliers_do_not_make_x_pass_for_zero(rng):
    t = np.linspace(0, 1, 3000)
    data = np.float32(np.sin(6 * t) + 3 * abs(t - 0.4) + 0.2 * rng.normal(size=len(t)))
    # So heavy a penalty leaves the best parabola.
    total = fn.SquaredL2(center=data) + fn.L1(np.float32(1e9)) @ op.Difference(len(t), order=3)
    solution = afba.minimize(total, max_steps=8192, throw=False)
    parabola = np.polyval(np.polyfit(t, np.float64(data), 2), t)
    assert not solution.converged or abs(solution.x - np.float32(parabola)).max() < 1e-2
