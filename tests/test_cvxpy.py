import cvxpy as cp
import pytest
from cvxpy.tests import solver_test_helpers as standard

from afba_jax.cvxpy import AFBASolver


@pytest.mark.parametrize(
    "check",
    [
        standard.StandardTestLPs.test_lp_1,
        standard.StandardTestLPs.test_lp_3,
        standard.StandardTestLPs.test_lp_4,
        standard.StandardTestQPs.test_qp_0,
        standard.StandardTestSOCPs.test_socp_2,
        standard.StandardTestSDPs.test_sdp_1min,
        standard.StandardTestECPs.test_expcone_1,
    ],
)
def test_standard_problems_with_duals(check):
    assert check(solver=AFBASolver()).prob.solver_stats.solver_name == "AFBA"


def test_integer_model_is_refused():
    x = cp.Variable(integer=True)
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(x), [x >= 1]).solve(solver=AFBASolver())
