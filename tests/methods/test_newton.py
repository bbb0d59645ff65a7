"""Newton steps, by name and as the default's finish; and the scaling that they start from."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from tests.storage import cases

FEATURES, KINDS = datasets.load_wine(return_X_y=True)  # unstandardised: from 0.1 to 1,700
X, LABELS = np.c_[FEATURES, np.ones(len(KINDS))], np.where(KINDS == 1, 1.0, -1.0)
PENALISED = np.append(np.ones(13), 0)


def logistic(weight=1.0, dtype=np.float64):
    A, labels, penalised = (a.astype(dtype) for a in (X, LABELS, PENALISED))
    loss = fn.SmoothComposition(fn.Logistic(labels), A)
    return afba.Problem(f=fn.L1(weight * jnp.asarray(penalised)), h=loss)


def logistic_optimum(weight=1.0):
    w = cp.Variable(14)
    objective = cp.sum(cp.logistic(-cp.multiply(LABELS, X @ w))) + weight * cp.norm1(w[:-1])
    return cp.Problem(cp.Minimize(objective)).solve("CLARABEL")


def test_raw_logistic_regression_by_name():
    solution = afba.solve(logistic(), afba.Newton())
    assert solution.steps <= 64 and solution.objective == pytest.approx(logistic_optimum(), 1e-6)


@pytest.mark.parametrize(
    "build",
    [
        cases.program,
        cases.blocks,
        cases.CASES["smoothed"][0],
        cases.CASES["backtracking"][0],
        lambda: afba.Problem(
            f=fn.L1(0.1), g=fn.L2Ball(0.2).shift(cases.b * 1j + 1), L=cases.A + 1j
        ),
    ],
    ids=["program", "blocks", "smoothed", "callable", "complex"],
)
def test_it_agrees_with_a_first_order_method(build):
    solution, other = (
        afba.solve(build(), afba.Newton()),
        afba.solve(build(), afba.Halpern(afba.AFBA())),
    )
    assert solution.steps <= 64
    assert solution.objective == pytest.approx(float(other.objective), rel=1e-5, abs=1e-8)


def test_it_proves_infeasibility_and_refuses_what_it_cannot_take():
    solution = afba.solve(cases.infeasible(), afba.Newton(), throw=False)
    assert solution.status == afba.Status.primal_infeasible
    with pytest.raises(TypeError, match="`Problem`"):
        afba.solve(cases.three_operators(), afba.Newton())
    with pytest.raises(ValueError, match="40,000 unknowns"):
        afba.solve(afba.Problem(g=fn.L21(), L=op.Gradient((200, 200))), afba.Newton())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_default_finishes_each_member_of_a_batch(dtype):
    weights = np.array([0.01, 1.0, 1e5], dtype)
    with jax.enable_x64(dtype == np.float64):
        batch = jax.jit(jax.vmap(lambda weight: afba.solve(logistic(weight, dtype))))(weights)
    assert batch.steps[0] == 1024 and batch.steps[2] < 1024 and batch.x.dtype == dtype
    np.testing.assert_allclose(batch.objective, list(map(logistic_optimum, weights)), rtol=1e-4)


def test_a_finish_is_the_same_after_a_break():
    whole = afba.solve(logistic(0.01))
    for steps in 1000, 1024:
        part = afba.solve(logistic(0.01), max_steps=steps, throw=False)
        resumed = afba.solve(logistic(0.01), resume=part)
        assert not part.converged and resumed.steps == whole.steps == 1024
        np.testing.assert_array_equal(resumed.x, whole.x)
    assert afba.solve(logistic(0.01), resume=whole).steps == 1024


def test_the_gradient_through_a_finish_matches_differences():
    def intercept(weight):
        return afba.solve(logistic(weight), rtol=1e-9).x[-1]

    expected = (intercept(0.10001) - intercept(0.09999)) / 2e-5
    assert jax.grad(intercept)(0.1) == pytest.approx(float(expected), rel=1e-4)


def test_a_game_is_finished_as_a_problem(rng):
    payoff = rng.uniform(0, 10, (40, 50))
    game = afba.Inclusion(A=(fn.Simplex(), fn.Simplex()), M=afba.monotone.Skew(payoff))
    solution = afba.solve(game, rtol=1e-9)
    x, y = solution.x
    assert solution.steps == 1024 and np.max(payoff @ x) - np.min(y @ payoff) < 1e-8


@pytest.mark.parametrize(("column", "target"), [(0, 3e6), (1e5, 0), (1e6, 1e5)])
def test_a_large_mean_beside_an_intercept_hides_no_slope_in_float32(column, target):
    A, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    A[:, 2] += column
    A, b = np.float32(np.c_[A, np.ones(len(b))]), np.float32(b + target)
    solution = afba.solve(afba.Problem(h=fn.LeastSquares(A, b)), throw=False)
    A, b = A.astype(float), b.astype(float)
    best = np.linalg.lstsq(A / np.abs(A).max(0), b, rcond=1e-15)[1][0]
    assert np.sum((A @ np.asarray(solution.x, float) - b) ** 2) <= 1.001 * best


@pytest.mark.parametrize("form", ["loss", "callable loss", "smooth", "callable L", "product"])
def test_every_form_of_a_large_fit_is_equilibrated(rng, form):
    scales, labels = 10 ** rng.uniform(-3, 3, 30), np.sign(rng.normal(size=300))
    plain = jnp.asarray(rng.normal(size=(300, 30)))
    A, loss = plain * scales[None], fn.Logistic(labels)

    def affine(x):
        return A @ x["w"] + x["b"]

    terms = {
        "loss": {"h": fn.SmoothComposition(loss, A)},
        "callable loss": {"h": fn.SmoothComposition(loss, affine)},
        "smooth": {"h": fn.Smooth(lambda w: loss(A @ w))},
        "callable L": {"g": loss, "L": affine},
        "product": {"g": loss, "L": op.Matrix(plain) @ op.Diagonal(scales)},
    }[form]
    x0 = {"w": jnp.zeros(30), "b": 0.0} if "callable" in form else jnp.zeros(30)
    solution = afba.solve(afba.Problem(**terms), x0=x0, max_steps=1000)  # too few for the finish
    image = affine(solution.x) if "callable" in form else A @ solution.x
    assert jnp.abs(loss.grad(image) @ plain).max() < 1e-3
