"""Where the terms of a sum go. Nothing here takes a step."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op

_rng = np.random.default_rng(0)
A, B, X = _rng.normal(size=(7, 4)), _rng.normal(size=7), _rng.uniform(0.1, 0.3, 4)
D, LABELS = op.Difference(4), np.sign(B)


def value(problem, x):
    direct = sum(term(x) for term in (problem.f, problem.h) if term is not None)
    return direct + (0 if problem.g is None else problem.total_g(problem.couple(x)))


def test_the_order_of_the_terms_changes_nothing():
    terms = [fn.Logistic(LABELS) @ A, fn.L1(0.5), fn.L1(0.2) @ D, fn.Box(-1.0, 1.0), fn.SquaredL2()]
    expected = sum(term(X) for term in terms)
    for order in list(itertools.permutations(terms))[::7]:
        problem = afba.as_problem(sum(order))
        assert value(problem, X) == pytest.approx(expected)
        assert problem.L is D and problem.h.as_loss() is not None
        np.testing.assert_allclose(problem.f.prox(np.array([9, 1.5, 0.2, -9])), [1, 0.5, 0, -1])


def test_explain_shows_the_split(capsys):
    afba.explain(fn.Logistic(LABELS) @ A + fn.L1(0.5) + fn.L1(0.2) @ D + fn.Box(-1.0, 1.0))
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[:3] == ["f L1 + Box", "h Logistic @ Matrix", "g L1 @ Difference"]
    assert lines[3].startswith("Method")


@pytest.mark.parametrize(
    "terms",
    [
        [fn.Box(0.0, 2.0), fn.Box(-1.0, 0.5), 2 * fn.Quantile(0.2).shift(X)],
        [fn.L21(groups=[0, 0, 1, 1]), fn.L1(X), fn.NonNegative()],
        [fn.L1(0.3), fn.TotalVariation1D(0.4)],
        [fn.TotalVariation1D(0.4), fn.Box(-0.2, 0.6)],
        [fn.Hyperplane(np.ones(4), X.sum()), fn.NonNegative()],
    ],
    ids=lambda terms: "+".join(type(term).__name__ for term in terms),
)
def test_merged_terms_have_the_prox_of_their_sum(terms):
    problem = afba.as_problem(sum(terms), X)
    assert problem.g is None
    assert problem.f(X) == pytest.approx(sum(term(X) for term in terms))
    fn.check_prox(problem.f, 5 * X)


@pytest.mark.parametrize(
    "first, second",
    [
        (fn.Box(0.0, 1.0), fn.L2()),
        (fn.Box(0.0, 1.0), fn.LogBarrier()),
        (fn.L1(X), fn.TotalVariation1D()),
        (fn.L2Ball(), fn.L1()),
    ],
)
def test_other_pairs_stay_apart_with_the_constraint_in_f(first, second):
    problem = afba.as_problem(second + first, X)
    assert problem.f is first and problem.g is second


def test_factors_shifts_and_brackets_are_multiplied_out():
    inner = fn.L1() + fn.L2Ball(9.0) + fn.SquaredL2(2.0).shift(B) @ A
    objective = 3 * (inner @ np.eye(4)[::-1]).shift(0.1) + (fn.Huber() @ D - fn.Linear(X)) / 2
    expected = 3 * inner((X - 0.1)[::-1]) + (fn.Huber()(np.diff(X)) - X @ X) / 2
    assert value(afba.as_problem(objective), X) == pytest.approx(expected)


def test_a_squared_misfit_is_seen_as_least_squares():
    blur = op.Convolution(np.ones((3, 5)), (8, 8))
    fit = 2 * fn.SquaredL2(center=np.ones((8, 8))) @ blur
    assert "Fourier" in repr(afba.explain(fit + fn.L21() @ op.Gradient((8, 8))))


def test_a_wide_nonnegative_elastic_net_keeps_its_working_set():
    fit = fn.LeastSquares(np.ones((4, 4096)), np.ones(4))
    assert "WorkingSet" in repr(afba.explain(fn.SquaredL2() + fit + fn.NonNegative() + fn.L1()))


@pytest.mark.parametrize("matrix", [A, jax.numpy.asarray(A), scipy.sparse.csr_array(A)])
def test_named_parts_keep_their_stored_entries(matrix):
    w, b = op.variables(w=4, b=())
    problem = afba.as_problem(fn.Hinge(LABELS) @ (matrix @ w + b) + fn.SquaredL2() @ w)
    squares = problem.L.gram_diagonal(B)
    np.testing.assert_allclose([*squares["w"], squares["b"]], [*(A**2).sum(0), 7])
    assert problem.f({"w": X, "b": 5.0}) == pytest.approx(X @ X / 2)


def test_a_plain_matrix_takes_the_columns_of_the_variable():
    Y = np.ones((7, 3))
    for fit in fn.LeastSquares(A, Y), fn.Huber().shift(Y) @ scipy.sparse.csr_array(A):
        assert afba.as_problem(fn.L1() @ np.eye(4) + fit).domain.shape == (4, 3)
    others = fn.Nuclear() @ A + fn.SquaredL2() @ A[:2]
    assert value(afba.as_problem(others, np.eye(4)), np.eye(4)) == pytest.approx(
        np.linalg.norm(A, "nuc") + np.sum(A[:2] ** 2) / 2
    )
    assert afba.Problem(g=fn.Point(Y), L=A).domain.shape == (4, 3)


def test_smooth_composition_takes_a_pytree_of_shapes():
    h = fn.SmoothComposition(fn.SquaredL2(), lambda x: A @ x["w"] + x["b"], {"w": (4,), "b": ()})
    assert h.grad({"w": X, "b": 1.0})["b"] == pytest.approx((A @ X + 1).sum())


w, b = op.variables(w=4, b=2)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: afba.minimize(np.sum), r"`objective`.*fn\.Smooth"),
        (lambda: afba.minimize(afba.Problem(f=fn.L1())), r"afba\.solve"),
        (lambda: afba.solve(fn.L1() + fn.L2()), r"afba\.minimize"),
        (lambda: afba.Problem(f=fn.L2Ball() + fn.L1()), r"`f` needs a prox.*afba\.minimize"),
        (lambda: afba.minimize(fn.L1() @ A + fn.L1() @ A.T), "do not fit together"),
        (lambda: afba.minimize(fn.Box(0.0, 1.0) + fn.Box(2.0, 3.0)), "no point in common"),
        (lambda: afba.minimize(fn.L1() + fn.L2()), "Pass a start"),
        (lambda: fn.L1() @ fn.L2(), "must be linear"),
        (lambda: A @ w - B, r"function\.shift"),
        (lambda: w + b, r"\(4,\) and \(2,\)"),
        (lambda: w + op.variables(v=4)[0], "one call"),
        (lambda: afba.minimize(fn.L1() @ w + fn.Box(2, 3) @ op.variables(v=4)[0]), "one call"),
        (lambda: afba.minimize(fn.L1() @ w + fn.LeastSquares(A, B)), r"function @ \(X @ w\)"),
        (lambda: fn.L1(0.1)(w), "function @ w"),
        (lambda: fn.L1(w), "function @ w"),
        (lambda: fn.L1 @ w, "Call it"),
        (lambda: fn.L1() @ op.variables(x=3), "Unpack"),
        (lambda: fn.L1() @ A @ w + b, "brackets"),
        (lambda: w @ A.T, "on the left"),
        (lambda: fn.L2() - fn.L1(), "must be convex"),
        (lambda: op.Difference(3, order=3), "`order`"),
        (lambda: op.Trace((2, 3)), "`shape`"),
        (lambda: op.SumAlong((2, 3), 2), "`axis`"),
        (lambda: op.BroadcastDiagonal(np.ones((2, 3)), 2), "`entries`"),
        (lambda: fn.PowerCone(1.0), "`alpha`"),
        (lambda: afba.PerturbedAdjoint(0.0), "`temperature`"),
    ],
)
def test_bad_input_names_the_cure(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
