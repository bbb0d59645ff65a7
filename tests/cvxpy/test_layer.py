"""The layer against Clarabel: values, duals, and finite differences of its answers."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import afba_jax as afba
from afba_jax.cvxpy import Layer

_rng = np.random.default_rng(0)
G, C, Q = _rng.normal(size=(5, 3)), _rng.normal(size=3), _rng.normal(size=(3, 3))
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def lp_with_a_quadratic_term():
    x, c, weight = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(nonneg=True)
    model = cp.Problem(cp.Minimize(c @ x + weight * cp.sum_squares(x)), [cp.sum(x) == 1])
    return model, {c: C, weight: 0.7}, [x, *model.constraints[0].dual_variables]


def qp():
    x, P, A, h = (
        cp.Variable(3),
        cp.Parameter((3, 3), PSD=True),
        cp.Parameter((5, 3)),
        cp.Parameter(5),
    )
    model = cp.Problem(cp.Maximize(5 * C @ x - cp.quad_form(x, P)), [A @ x <= h])
    values = {P: Q @ Q.T + np.eye(3), A: G, h: np.full(5, 0.1)}
    return model, values, [x, *model.constraints[0].dual_variables]


def second_order():
    x, D, radius = cp.Variable(3), cp.Parameter((3, 3), diag=True), cp.Parameter()
    cone = cp.SOC(radius, D @ x)
    model = cp.Problem(cp.Minimize(C @ x), [cone])
    return model, {D: np.diag([1.0, 2.0, 3.0]), radius: 2.0}, [x, *cone.dual_variables]


def semidefinite():
    X, d = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True)
    S, cone = cp.Parameter((3, 3), symmetric=True), X >> 0
    model = cp.Problem(cp.Minimize(cp.sum_squares(X + d - S) + cp.sum_squares(d)), [cone])
    return model, {S: Q + Q.T}, [X, d, *cone.dual_variables]


def exponential():
    x, c = cp.Variable(3), cp.Parameter(3)
    return cp.Problem(cp.Maximize(c @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1]), {c: C}, [x]


def dense(value):
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def reference(model, values, variables, **options):
    for parameter, value in values.items():
        parameter.value = value
    model.solve(cp.CLARABEL, **TIGHT, **options)
    return [dense(variable.value).reshape(variable.shape) for variable in variables]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "build", [lp_with_a_quadratic_term, qp, second_order, semidefinite, exponential]
)
def test_values_duals_and_derivatives(build, rng):
    model, values, variables = build()
    layer = Layer(model, list(values), variables)
    given = [jnp.asarray(value, float) for value in values.values()]
    # Entry by entry, so that zeros stay zero, and the same for both triangles.
    noise = [rng.normal(size=v.shape) for v in given]
    moves = [v * (n + n.T if n.shape == (3, 3) else n) for v, n in zip(given, noise, strict=True)]
    found, slopes = jax.jvp(layer, given, moves)
    for ours, theirs in zip(found, reference(model, values, variables), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)

    def moved(t):
        point = [v + t * move for v, move in zip(given, moves, strict=True)]
        return layer(*point, solver_args={"rtol": 1e-11})

    for ours, ahead, behind in zip(slopes, moved(1e-5), moved(-1e-5), strict=True):
        np.testing.assert_allclose(ours, (ahead - behind) / 2e-5, rtol=1e-4, atol=1e-5)
    assert np.abs(slopes[0]).max() > 1e-2


@pytest.fixture(scope="module")
def clamp():
    """The point nearest to `target` with 0 ≤ x ≤ upper."""
    x, target = cp.Variable(2), cp.Parameter(2, name="target")
    upper, weight = cp.Parameter(2, name="upper"), cp.Parameter(nonneg=True, name="weight")
    objective = cp.sum_squares(x - target) + weight * cp.sum_squares(x)
    return Layer(
        cp.Problem(cp.Minimize(objective), [x >= 0, x <= upper]), [target, upper, weight], [x]
    )


def test_an_exported_batch_gradient_has_no_callback_and_shows_failures(clamp):
    def loss(target, upper, weight):
        (x,) = clamp(target, upper, weight)
        return x.sum(), x

    target = np.float32([3, 0.5])
    uppers = np.float32([[1, 1], [np.inf, 0.25], [-1, 1], [1, 1]])
    weights = np.float32([0, 0, 0, -0.5])
    run = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (None, 0, 0)))
    exported = jax.export.export(run)(target, uppers, weights)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
    (of_target, of_upper), x = exported.call(target, uppers, weights)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x[:2], [[1, 0.5], [3, 0.25]], atol=1e-4)
    np.testing.assert_allclose(of_target[:2], [[0, 1], [1, 0]], atol=1e-3)
    np.testing.assert_allclose(of_upper[:2], [[1, 0], [0, 1]], atol=1e-3)
    assert np.isnan(x[2:]).all() and np.isnan(of_target[2:]).all()


def test_a_batch_axis_a_warm_start_and_a_failure(clamp):
    targets, uppers = np.array([[3.0, 0.5], [-1.0, 0.2]]), np.ones((2, 2))
    np.testing.assert_allclose(clamp(targets, uppers, 0)[0], targets.clip(0, 1), atol=1e-5)
    with pytest.raises(afba.SolveError, match=r"Member 1.*primal_infeasible") as error:
        clamp(targets, uppers * [[1], [-1]], 0)
    np.testing.assert_allclose(clamp.read(error.value.solution)[0][0], [1, 0.5], atol=1e-5)
    cold = clamp.solve(targets[0], uppers[0], 0)
    no_work = {"max_steps": 0}  # even a finish would solve it from any start
    assert not clamp.solve(targets[0], uppers[0], 0, solver_args=no_work).converged
    assert clamp.solve(targets[0], uppers[0], 0, warm_start=cold, solver_args=no_work).converged


def test_a_large_sparse_model_with_bounds_that_are_parameters(rng):
    target, lower = cp.Parameter(200), cp.Parameter(200)
    x = cp.Variable(200, bounds=[lower, 1])
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.diff(x) >= -0.5])
    values = {target: rng.normal(size=200), lower: -rng.random(200)}
    (found,) = Layer(model, list(values), [x])(*values.values())
    np.testing.assert_allclose(found, reference(model, values, [x])[0], atol=1e-4)


def test_a_geometric_program():
    x, y, area = cp.Variable(pos=True), cp.Variable(pos=True), cp.Parameter(pos=True)
    layer = Layer(cp.Problem(cp.Minimize(x + 4 * y), [x * y >= area]), [area], [x, y], gp=True)
    np.testing.assert_allclose(layer(9.0), [6, 1.5], rtol=1e-4)


def test_bad_input_is_named(clamp):
    x, a = cp.Variable(name="x"), cp.Parameter(name="a")
    fine = cp.Problem(cp.Minimize(cp.square(x - a)))
    for call, message in [
        (
            lambda: Layer(cp.Problem(fine.objective, [a * a * x <= 1]), [a], [x]),
            r"DPP.*a \* a \* x",
        ),
        (lambda: Layer(cp.Problem(fine.objective, [cp.abs(x) >= 1]), [a], [x]), r"DCP.*abs\(x\)"),
        (lambda: Layer(fine, [], [x]), "`parameters`.*Check a"),
        (lambda: Layer(fine, [a], x), "`variables` must be a list"),
        (lambda: Layer(fine, [a], [cp.Variable(name="z")]), "`variables` holds z"),
        (lambda: Layer(fine, [a], [x], solver_args={"epsilon": 1}), "`epsilon`.*rtol"),
        (lambda: clamp(np.ones(3), np.ones(2), 0), r"`target` has shape \(3,\).*\(2,\)"),
        (lambda: clamp(np.ones(2)), r"\(target, upper, weight\)"),
        (lambda: clamp(np.ones((3, 2)), np.ones((4, 2)), 0), "batch axes"),
        (lambda: clamp(np.ones(2), np.ones(2), -1), "`weight` is declared `nonneg`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize(
    ("declared", "fine", "wrong"),
    [
        ({"bounds": [0, np.array([1, 2])]}, [1, 1.5], [1.5, 1.5]),
        ({"integer": True}, [-1, 3], [0.5, 3]),
        ({"boolean": [(0,)]}, [1, 0.5], [2, 0.5]),
        ({"nonneg": True, "sparsity": ([0],)}, [1, -1], [-1, 1]),
    ],
    ids=["bounds", "integer", "boolean", "sparsity"],
)
def test_every_attribute_of_a_parameter_is_held(declared, fine, wrong):
    x, p = cp.Variable(2), cp.Parameter(2, name="p", **declared)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - p))), [p], [x])
    with pytest.raises(ValueError, match=f"`p` is declared `{next(iter(declared))}`"):
        layer(np.array(wrong, float))
    both = jax.jit(layer.solve)(np.array([fine, wrong], float))
    assert both.status.name == ["converged", "invalid"]
    assert layer.read(both)[0][0, 0] == pytest.approx(fine[0], abs=1e-5)


def test_the_options_of_other_solvers():
    x, a = cp.Variable(), cp.Parameter()
    model = cp.Problem(cp.Minimize(cp.square(x - a) + cp.abs(x)))
    options = {"eps": 1e-10, "max_iters": 10_000, "acceleration_lookback": 0}
    with pytest.warns(UserWarning, match="ignored.*acceleration_lookback") as caught:
        layer = Layer(model, [a], [x], solver=cp.SCS, solver_args=options)
        assert layer(2.0)[0] == pytest.approx(1.5, abs=1e-9)
    assert len(caught) == 1 and layer.solve(2.0).accuracy <= 1e-10
    assert layer.solve(2.0, solver_args={"max_iter": 0}).status == afba.Status.max_steps
    with pytest.raises(ValueError, match="`solver`"):
        Layer(model, [a], [x], solver="SGD")


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-4), (np.float32, 1e-3)])
@pytest.mark.parametrize("kind", ["log-sum-exp", "Poisson"])
def test_many_cones_with_few_unknowns(kind, dtype, error, rng):
    A, offsets = rng.normal(size=(1000, 9)), rng.normal(size=1000)
    x, b = cp.Variable(9), cp.Parameter(1000, value=offsets)
    if kind == "Poisson":
        counts = rng.poisson(np.exp(A @ rng.normal(size=9) / 2))
        objective = cp.sum(cp.exp(A @ x + b)) - counts @ A @ x
    else:
        objective = cp.log_sum_exp(A @ x + b) + 1e-4 * cp.norm1(x)
    model = cp.Problem(cp.Minimize(objective))
    model.solve("CLARABEL")
    (found,) = Layer(model, [b], [x], solver_args={"max_steps": 3000})(dtype(offsets))
    np.testing.assert_allclose(found, x.value, atol=error)
