"""The easiest problems, on which the objective, the multipliers, the data or x vanish.

Each has its input b as its answer, so its derivative is the identity. One of the inputs is 0.
"""

import cvxpy as cp
import jax
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax.cvxpy import AFBASolver, Layer

_rng = np.random.default_rng(0)
INPUTS, MATRIX = np.r_[_rng.uniform(-1, 1, (7, 4)), np.zeros((1, 4))], _rng.normal(size=(7, 4))
OPTIONS = {"max_steps": 2000, "throw": False}
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def near(b):
    return fn.SquaredL2(center=b)


def by_solve(model):
    def solve(b, A):
        solution = afba.solve(model(b, A), **OPTIONS)
        return jax.tree.leaves(solution.x)[0], solution.converged

    return solve


def by_minimize(model):
    def solve(b, A):
        solution = afba.minimize(model(b, A), **OPTIONS)
        return solution.x, solution.converged

    return solve


def by_layer(model):
    def solve(b, A):
        x, parameter = cp.Variable(len(b)), cp.Parameter(len(b))
        layer = Layer(model(x, parameter, A), [parameter], [x])
        solution = layer.solve(b, solver_args=OPTIONS)
        return layer.read(solution)[0], solution.converged

    return solve


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def chosen(models, case):
    """A model of b and A, and the number of its variables."""
    return (models["inactive"], 1) if case == "one variable" else (models[case], 4)


WIDE = fn.Box(-50.0, 50.0)
CVXPY_MODELS = {
    "free": lambda x, b, A: least(cp.sum_squares(x - b)),
    "inactive": lambda x, b, A: least(cp.sum_squares(x - b), cp.norm(A @ x) <= 50),
    "exact fit": lambda x, b, A: least(cp.norm1(A @ x - A @ b)),
}
FRONTS = {
    "Problem": (
        by_solve,
        {
            "free": lambda b, A: afba.Problem(f=near(b)),
            "inactive": lambda b, A: afba.Problem(h=near(b), g=WIDE, L=A),
            "exact fit": lambda b, A: afba.Problem(h=fn.LeastSquares(A, A @ b)),
        },
    ),
    "Inclusion": (
        by_solve,
        {
            "free": lambda b, A: afba.Inclusion(C=near(b)),
            "inactive": lambda b, A: afba.Inclusion(WIDE, C=near(b)),
            "exact fit": lambda b, A: afba.Inclusion(fn.Linear(-A.T @ (A @ b)), M=A.T @ A),
        },
    ),
    "ThreeOperatorInclusion": (
        by_solve,
        {
            "free": lambda b, A: afba.ThreeOperatorInclusion(F=near(b)),
            "inactive": lambda b, A: afba.ThreeOperatorInclusion(WIDE, WIDE, near(b)),
            "exact fit": lambda b, A: afba.ThreeOperatorInclusion(
                fn.L1().shift(b), near(b), fn.LeastSquares(A, A @ b)
            ),
        },
    ),
    "ThreeBlockProblem": (
        by_solve,
        {
            "free": lambda b, A: afba.ThreeBlockProblem((near(b), fn.Zero()), (A, None), 0 * A @ b),
            "inactive": lambda b, A: afba.ThreeBlockProblem((near(b), WIDE), (A, None), 0 * A @ b),
            "exact fit": lambda b, A: afba.ThreeBlockProblem(
                (None, fn.SquaredL2()), (A, None), A @ b
            ),
        },
    ),
    "minimize": (
        by_minimize,
        {
            "free": lambda b, A: near(b),
            "inactive": lambda b, A: near(b) + fn.L2Ball(50.0) @ A,
            "exact fit": lambda b, A: fn.L1().shift(A @ b) @ A,
        },
    ),
    "Layer": (by_layer, CVXPY_MODELS),
}
CASES = pytest.mark.parametrize("case", ["free", "inactive", "exact fit", "one variable"])


def posed(front, case, dtype):
    """The solve as a function of one input, and the inputs."""
    way, models = FRONTS[front]
    model, size = chosen(models, case)
    return lambda b: way(model)(b, MATRIX[:, :size].astype(dtype)), INPUTS[:, :size].astype(dtype)


@PRECISIONS
@CASES
@pytest.mark.parametrize("front", FRONTS)
def test_the_answer_is_found_and_claimed(front, case, dtype):
    solve, inputs = posed(front, case, dtype)
    x, converged = jax.jit(jax.vmap(solve))(inputs)
    assert converged.all() and x.dtype == dtype
    np.testing.assert_allclose(x, inputs, atol=1e-3 if dtype is np.float32 else 1e-5)


@CASES
@pytest.mark.parametrize("front", FRONTS)
def test_the_derivative_is_the_identity(front, case):
    solve, inputs = posed(front, case, np.float32)
    weights = np.arange(1, inputs.shape[1] + 1, dtype=np.float32)
    gradient = jax.jit(jax.grad(lambda b: weights @ solve(b)[0]))
    for b in inputs:
        np.testing.assert_allclose(gradient(b), weights, rtol=1e-2)


@CASES
def test_as_a_solver_of_cvxpy(case):
    model, size = chosen(CVXPY_MODELS, case)
    for b in INPUTS[-2:, :size]:
        x = cp.Variable(size)
        problem = model(x, b, MATRIX[:, :size])
        problem.solve(solver=AFBASolver(), max_steps=2000)
        assert problem.status == cp.OPTIMAL
        np.testing.assert_allclose(x.value, b, atol=1e-5)
