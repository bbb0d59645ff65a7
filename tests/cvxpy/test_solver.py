# CVXPY types each value as a union with None.
# pyright: reportArgumentType=false, reportCallIssue=false, reportOperatorIssue=false
# pyright: reportAttributeAccessIssue=false, reportOptionalIterable=false
# pyright: reportOptionalSubscript=false

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

import afba_jax.cvxpy.solver
from afba_jax.cvxpy import AFBASolver

GROUPS = ("LPs", "QPs", "SOCPs", "SDPs", "ECPs", "PCPs", "MixedCPs", "InfeasibleProblems")
# Integers, SDPA's multiple precision, and the data layout of solvers that take variable bounds.
OUT_OF_SCOPE = "_mi_", "lp_7", "_bound_attr"
STANDARD = [
    getattr(group, name)
    for group in (getattr(standard, f"StandardTest{kind}") for kind in GROUPS)
    for name in vars(group)
    if name.startswith("test_") and not any(part in name for part in OUT_OF_SCOPE)
]


@pytest.mark.parametrize("check", STANDARD, ids=lambda check: check.__name__)
def test_standard_problems_with_duals(check):
    checked = check(solver=AFBASolver())  # CVXPY asserts the values, and mostly returns the model
    assert checked is None or checked.prob.solver_stats.solver_name == "AFBA"


def test_the_standard_problem_with_variable_bounds():
    case = standard.lp_bound_attr()
    case.solve(AFBASolver())
    case.verify_objective(4)
    case.verify_primal_values(4)
    case.verify_dual_values(4)


def test_new_parameter_values_warm_start_and_do_not_recompile(compilations):
    x, A, b = cp.Variable(2), cp.Parameter((2, 2)), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.norm(x)), [A @ x == b])

    def solve(matrix, rhs, **options):
        A.value, b.value = np.array(matrix), np.array(rhs)
        model.solve(solver=AFBASolver(), **options)
        np.testing.assert_allclose(x.value, np.linalg.solve(matrix, rhs), atol=1e-5)
        return model.solver_stats.num_iters

    solve([[1.0, 2.0], [3.0, 4.0]], [1.0, 2.0])
    compilations.clear()
    cold = solve([[2.0, 0.0], [0.0, 1.0]], [0.0, 3.0], warm_start=False)
    assert solve([[2.0, 0.0], [0.0, 1.0]], [0.0, 3.0], warm_start=True) < cold
    assert not compilations


def test_options_and_verbose(capsys):
    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.norm1(x - 1)), [x[0] + 2 * x[1] <= 1])
    with pytest.warns(UserWarning, match="inaccurate"):
        model.solve(solver=AFBASolver(), max_steps=1, verbose=True)
    assert model.status == cp.USER_LIMIT and "max_steps" in capsys.readouterr().out
    with pytest.raises(ValueError, match=r"`max_iter`.*max_steps"):
        model.solve(solver=AFBASolver(), max_iter=1)


def test_integer_model_is_refused():
    x = cp.Variable(integer=True)
    with pytest.raises(cp.SolverError, match=r"(?i)integer"):
        cp.Problem(cp.Minimize(x), [x >= 1]).solve(solver=AFBASolver())


def test_infinite_bounds_are_absent_rows():
    x = cp.Variable(2)
    rows = [x <= [1, np.inf], x >= -np.inf, cp.norm(x) <= np.inf]
    value = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), rows).solve(solver=AFBASolver())
    np.testing.assert_allclose([value, *x.value], [4, 1, 3], atol=1e-5)
    duals = np.hstack([row.dual_value for row in rows])
    np.testing.assert_allclose(duals, [4, 0, 0, 0, 0], atol=1e-5)


def test_a_parameter_switches_rows_off_and_on_without_recompiling(compilations):
    x, b = cp.Variable(2), cp.Parameter(2, value=[1.0, 2.0])
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [x <= b])
    model.solve(solver=AFBASolver())
    compilations.clear()
    for b.value in np.array([[np.inf, 2], [np.inf, np.inf], [-np.inf, 2], [0, np.inf]]):
        value = model.solve(solver=AFBASolver())
        np.testing.assert_allclose(value, np.sum((np.minimum(b.value, 3) - 3) ** 2), atol=1e-5)
    assert not compilations


@pytest.mark.parametrize(
    ("row", "certificate"),
    [
        (lambda x: x <= [np.inf, -np.inf], [0, 1]),
        (lambda x: x >= [np.inf, 0], [1, 0]),
        (lambda x: x == [np.inf, -np.inf], [-1, 1]),
    ],
)
def test_an_infinity_that_no_point_meets_is_infeasible(row, certificate):
    x = cp.Variable(2)
    model = cp.Problem(cp.Maximize(cp.sum(x)), [row(x)])
    assert model.solve(solver=AFBASolver()) == -np.inf and model.status == cp.INFEASIBLE
    np.testing.assert_array_equal(model.constraints[0].dual_value, certificate)


def test_an_infinity_inside_a_cone_is_refused():
    x = cp.Variable(2)
    with pytest.raises(ValueError, match=r"inside a cone.*inequality"):
        cp.Problem(cp.Minimize(cp.norm(x - [0, np.inf]))).solve(solver=AFBASolver())


def test_the_certificate_of_a_conic_model_passes_farkas_test():
    X, C = cp.Variable((2, 2), symmetric=True), np.array([[2.0, 1.0], [1.0, 3.0]])
    cone, row = X >> 0, cp.trace(C @ X) <= -1
    model = cp.Problem(cp.Minimize(X[0, 1]), [cone, row])
    model.solve(solver=AFBASolver())
    assert model.status == cp.INFEASIBLE and row.dual_value > 0.1
    np.testing.assert_allclose(cone.dual_value, row.dual_value * C, atol=1e-6)


def test_an_unbounded_model_has_no_dual_values():
    x = cp.Variable()
    model = cp.Problem(cp.Minimize(x), [x <= 1])
    model.solve(solver=AFBASolver())
    assert model.status == cp.UNBOUNDED and model.constraints[0].dual_value is None


def test_a_hinge_loss_is_not_cut_off_by_bounds_that_cvxpy_infers(rng):
    labels, w, b = np.tile([1.0, -1.0], 12), cp.Variable(4), cp.Variable()
    margins = cp.multiply(labels, (rng.normal(size=(24, 4)) + 0.4 * labels[:, None]) @ w + b)
    model = cp.Problem(cp.Minimize(cp.sum_squares(w) + cp.sum(cp.pos(1 - margins))))
    assert model.solve(solver=AFBASolver()) == pytest.approx(model.solve("CLARABEL"), 1e-6)


def test_variable_bounds_that_cross_are_infeasible():
    lower = cp.Parameter(2)
    x = cp.Variable(2, bounds=[lower, 1])
    model = cp.Problem(cp.Minimize(cp.sum(x)), [x[0] <= 5])
    for lower.value, expected in [([0, 2], np.inf), ([-3, 1], -2), ([np.inf, 0], np.inf)]:
        np.testing.assert_allclose(model.solve(solver=AFBASolver()), expected, atol=1e-5)
        assert model.status == (cp.OPTIMAL if expected == -2 else cp.INFEASIBLE)


@pytest.mark.parametrize("skew", [0.0, 0.1])
def test_psd_wrap_is_taken_on_trust(rng, skew):
    basis = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    covariance = (basis * [-1e-6, 0.5, 1, 2] @ basis.T).astype(np.float32)
    P = covariance + skew * (np.eye(4, k=1) - np.eye(4, k=-1))
    x = cp.Variable(4)
    risk = cp.quad_form(x, cp.psd_wrap(P))
    cp.Problem(cp.Minimize(risk), [x[0] == 1]).solve(solver=AFBASolver())
    expected = np.linalg.solve(covariance[1:, 1:].astype(float), -covariance[1:, 0])
    np.testing.assert_allclose(x.value[1:], expected, rtol=1e-4)


def test_a_stalled_solve_is_inaccurate_only_near_the_answer(rng, monkeypatch):
    A, b, x = rng.normal(size=(8, 3)), rng.normal(size=8), cp.Variable(3)
    model = cp.Problem(cp.Minimize(cp.norm(A @ x - b)))
    options = {"solver": AFBASolver(), "rtol": 1e-20, "atol": 0.0}
    with pytest.warns(UserWarning, match="inaccurate"):
        model.solve(**options)
    assert model.status == cp.OPTIMAL_INACCURATE
    np.testing.assert_allclose(x.value, np.linalg.lstsq(A, b)[0], rtol=1e-9)
    monkeypatch.setattr(afba_jax.cvxpy.solver, "_INACCURATE", 1e-20)
    with pytest.raises(cp.SolverError):
        model.solve(**options)
