import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

from afba_jax.cvxpy import AFBASolver

GROUPS = ("LPs", "QPs", "SOCPs", "SDPs", "ECPs", "MixedCPs")
# Integers, power cones, SDPA's multiple precision, and the data layout of CVXPY's QP interface.
OUT_OF_SCOPE = "_mi_", "_pcp_", "lp_7", "qp_bound_attr"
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


def test_new_parameter_values_warm_start_and_do_not_recompile(compilations):
    x, A, b = cp.Variable(2), cp.Parameter((2, 2)), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.norm1(x)), [A @ x == b])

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
