"""Steps that break a convergence condition are refused, with the largest that would do."""

import re

import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from tests.methods import support as s
from tests.methods.support import BETA, NORM, A, B, L

THREE = afba.Problem(f=fn.L1(0.1), g=fn.Box(-0.3, 0.4), h=fn.LeastSquares(A, B))
BLOCKS = afba.ThreeBlockProblem(
    (fn.SquaredL2(2.0), fn.L1(1.0), fn.L1(1.0)), (L, None, None), s.SHIFT
)
LIMITS = {
    "VuCondat": (s.problem(), lambda g: afba.VuCondat(g, 0.5), 1 / (BETA / 2 + NORM**2 / 2)),
    "DroriSabachTeboulle": (s.problem(), lambda g: afba.DroriSabachTeboulle(g, 0.01), 2 / BETA),
    "PD3O": (s.problem(), lambda g: afba.PD3O(g, 2.0), 0.5 / NORM**2),
    "DouglasRachford": (THREE, lambda g: afba.DouglasRachford(1.5, g, 1.0), 0.5 / BETA),
    "ForwardBackwardForward": (s.problem(h=False), afba.ForwardBackwardForward, 1 / NORM),
    "ThreeBlockADMM": (
        BLOCKS,
        lambda g: afba.ThreeBlockADMM(1.75, g),
        2 * 0.25 * (1.75 - 0.5) / NORM**2,
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_the_error_names_the_largest_valid_step(name):
    problem, method, limit = LIMITS[name]
    with pytest.raises(ValueError, match=f"{name} converges if") as error:
        afba.solve(problem, method(1.02 * limit))
    stated = re.search(r"largest valid (?:value|`gamma`) is (\d+\.?\d*)", str(error.value))
    assert stated is not None and float(stated[1]) == pytest.approx(limit, rel=2e-3)
    assert afba.solve(problem, method(0.98 * limit)).converged


def test_the_check_can_be_turned_off():
    method = afba.ChambollePock(1.05 / NORM, 1 / NORM, check=False)
    assert afba.solve(s.problem(h=False), method).converged


def test_a_metric_that_is_too_small_or_not_triangular_is_refused():
    problem = afba.Inclusion(fn.L1(0.1), C=fn.LeastSquares(A, B))
    with pytest.raises(ValueError, match="Enlarge `P`"):
        afba.solve(problem, afba.GeneralAFBA(P=0.4 * BETA * np.eye(s.N)))
    with pytest.raises(ValueError, match="not lower block triangular"):
        afba.solve(problem, afba.GeneralAFBA(P=BETA * np.eye(s.N) + 0.1))
    assert afba.solve(problem, afba.GeneralAFBA(P=0.6 * BETA * np.eye(s.N))).converged


@pytest.mark.parametrize(
    "build",
    [
        lambda: afba.AFBA(theta=-1),
        lambda: afba.AFBA(mu=1.5),
        lambda: afba.AFBA(gamma1=0.0),
        lambda: afba.AFBA(relaxation=1.0, alpha=1.0),
        lambda: afba.DouglasRachford(theta=2.5),
        lambda: afba.GeneralAFBA(P=1.0, gamma=1.0),
        lambda: afba.Halpern(afba.GeneralAFBA(P=1.0)),
        lambda: afba.ThreeBlockADMM(gamma=-1.0),
    ],
)
def test_senseless_parameters_are_refused_at_once(build):
    with pytest.raises(ValueError):
        build()


@pytest.mark.parametrize(
    "method",
    [afba.ForwardBackward(), afba.DouglasRachford(), afba.DavisYin(), afba.ThreeBlockADMM()],
)
def test_a_method_refuses_a_problem_it_cannot_solve(method):
    with pytest.raises(TypeError, match=type(method).__name__):
        afba.solve(s.problem(), method)


def test_the_primal_dual_step_refuses_a_monotone_linear_term():
    game = afba.Inclusion((fn.Simplex(), fn.Simplex()), afba.monotone.Skew(L))
    with pytest.raises(TypeError, match="GeneralAFBA"):
        afba.solve(game, afba.AFBA())


def test_a_linear_term_that_is_not_monotone_is_refused():
    with pytest.raises(ValueError, match="`M` is not monotone"):
        afba.Inclusion(fn.Box(-1.0, 1.0), [[1.0, 3.0], [0.0, 1.0]])


def test_an_indefinite_metric_is_refused():
    problem = afba.Inclusion(fn.L1(0.1), C=fn.LeastSquares(A, B))
    with pytest.raises(ValueError, match="least eigenvalue is -1"):
        afba.solve(problem, afba.GeneralAFBA(S=np.diag([1.0, 2, -1, 3, 1])))
    assert afba.solve(problem, afba.GeneralAFBA(S=np.diag([1.0, 2, 1, 3, 1]))).converged
