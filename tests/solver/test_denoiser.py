"""Plug-and-play: a `Denoiser` against closed forms, convex twins and its fixed-point equation."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op

RNG = np.random.default_rng(0)
A, b = RNG.normal(size=(8, 6)), RNG.normal(size=8)
# The resolvent of a monotone matrix that is not symmetric, and so the prox of no function.
SKEW = RNG.normal(size=(6, 6))
W = np.linalg.inv(np.eye(6) + 0.5 * np.eye(6) + (SKEW - SKEW.T) / 2)


def filtering(step, weights=W):
    return fn.Denoiser(lambda x, _: weights @ x, step)


def filtered_fit(step, weights=W, b=b):
    """The x with x = W(x − step · A*(Ax − b))."""
    matrix = jnp.eye(6) - weights + step * weights @ A.T @ A
    return jnp.linalg.solve(matrix, step * weights @ A.T @ b)


def shrink(x, step):
    """It ignores the step, so a call at any other than the term's own gives another solution."""
    return x - jnp.clip(x, -0.3, 0.3)


PLACES = {
    "f beside h": lambda D, b=b: afba.Problem(f=D, h=fn.LeastSquares(A, b)),
    "g beside h": lambda D, b=b: afba.Problem(g=D, h=fn.LeastSquares(A, b)),
    "f beside g": lambda D, b=b: afba.Problem(f=D, g=fn.SquaredL2(center=b), L=A),
    "g beside f": lambda D, b=b: afba.Problem(f=fn.LeastSquares(A, b), g=D),
    "one g of two": lambda D, b=b: afba.Problem(g=(fn.SquaredL2(center=b), D), L=(A, None)),
    "unknown smoothness": lambda D, b=b: afba.Problem(
        f=D, h=fn.Smooth(lambda x: jnp.sum((A @ x - b) ** 2) / 2)
    ),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_linear_filter_gives_the_closed_form_at_any_step(place):
    for step in 0.01, 1.0, 30.0:
        solution = afba.solve(PLACES[place](filtering(step)), x0=np.zeros(6), rtol=1e-10)
        assert_allclose(solution.x, filtered_fit(step), atol=1e-7)
        assert np.isnan(solution.objective) and solution.accuracy <= 1e-10


@pytest.mark.parametrize("place", ["f beside h", "one g of two"])
def test_it_is_called_at_its_own_step_alone(place):
    seen = set()

    def apply(x, step):
        jax.debug.callback(lambda step: seen.add(round(float(step), 12)), step)
        return W @ x

    def first(b):
        problem = PLACES[place](fn.Denoiser(apply, 0.7), b)
        return afba.solve(problem, x0=np.ones(6), history=True).x[0]

    jax.block_until_ready(jax.grad(first)(b))
    jax.effects_barrier()
    assert seen == {0.7}


def test_a_threshold_in_a_sum_is_the_lasso():
    rest = fn.LeastSquares(A, b) + fn.SquaredL2(0.5) + fn.Linear(0.1)
    denoiser, twin = fn.Denoiser(shrink, 0.5), fn.L1(0.3 / 0.5)
    D = op.Difference(6)
    for build in (
        lambda term: rest + 2 * term.shift(0.1) + fn.NonNegative(),
        lambda term: term + term @ D + rest,
    ):
        found, expected = (afba.minimize(build(term), rtol=1e-10) for term in (denoiser, twin))
        assert_allclose(found.x, expected.x, atol=1e-7)


def test_it_acts_on_one_named_variable():
    w, c = op.variables(w=6, c=())
    fit = fn.SquaredL2(center=b) @ (A @ w + c) + fn.SquaredL2(0.5) @ w
    found, expected = (
        afba.minimize(fit + term @ w, rtol=1e-10).x for term in (fn.Denoiser(shrink), fn.L1(0.3))
    )
    assert_allclose(found["w"], expected["w"], atol=1e-7)


def test_alone_it_is_iterated_to_its_fixed_point():
    """This map is a contraction that is not firmly nonexpansive."""
    solution = afba.minimize(fn.Denoiser(lambda x, _: 1.9 - 0.9 * x), x0=np.zeros(3))
    assert_allclose(solution.x, 1.0, atol=1e-5)


def test_a_warm_start_stays_and_a_stored_run_goes_on():
    problem = PLACES["f beside h"](filtering(1.0))
    whole = afba.solve(problem)
    assert whole.y is None and afba.solve(problem, x0=filtered_fit(1.0)).steps == 0
    file = io.BytesIO()
    afba.save(file, afba.solve(problem, max_steps=11, throw=False))
    resumed = afba.solve(problem, resume=afba.load(io.BytesIO(file.getvalue()), problem))
    assert resumed.steps == whole.steps and np.array_equal(resumed.x, whole.x)


@pytest.mark.parametrize("place", ["f beside h", "g beside h", "f beside g"])
def test_derivatives_in_weights_data_and_step_match_the_closed_form(place):
    def solved(step, weights, b):
        return afba.solve(PLACES[place](filtering(step, weights), b)).x

    expected = jax.jacfwd(filtered_fit, (0, 1, 2))(2.0, W, b)
    for mode in jax.jacfwd, jax.jacrev:
        for found, wanted in zip(mode(solved, (0, 1, 2))(2.0, W, b), expected, strict=True):
            assert_allclose(found, wanted, atol=1e-6)


def test_unrolled_steps_have_the_same_derivative():
    def first(step, weights):
        problem = PLACES["f beside h"](filtering(step, weights))
        return afba.solve(problem, rtol=1e-10, adjoint=afba.UnrolledAdjoint()).x[0]

    expected = jax.grad(lambda *given: filtered_fit(*given)[0], (0, 1))(0.5, W)
    for found, wanted in zip(jax.grad(first, (0, 1))(0.5, W), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-6)


class Network(eqx.Module):
    """Half the identity, and a small CNN."""

    first: eqx.nn.Conv2d
    last: eqx.nn.Conv2d

    def __init__(self, dtype):
        keys = jax.random.split(jax.random.key(0))
        self.first = eqx.nn.Conv2d(1, 3, 3, padding=1, key=keys[0], dtype=dtype)
        self.last = eqx.nn.Conv2d(3, 1, 3, padding=1, key=keys[1], dtype=dtype)

    def __call__(self, x, step):
        return x / 2 + self.last(jnp.tanh(self.first(x[None])))[0] / 4


def in_numpy(network, x):
    def convolved(layer, x):
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(x, ((0, 0), (1, 1), (1, 1))), (3, 3), (1, 2)
        )
        return np.einsum("oikl,ixykl->oxy", layer.weight, windows) + np.asarray(layer.bias)

    return x / 2 + convolved(network.last, np.tanh(convolved(network.first, x[None])))[0] / 4


SHAPE = 18, 18  # too many unknowns for the direct linear solve
IMAGE = RNG.uniform(size=SHAPE)
SCANNERS = {
    "blur": lambda dtype: op.Convolution(np.full((3, 3), 1 / 9, dtype), SHAPE),
    "mask": lambda dtype: op.Mask(IMAGE > 0.4, SHAPE),
    "scan": lambda dtype: op.Radon(SHAPE, np.linspace(0, 3, 8, dtype=dtype)),
}


@pytest.mark.parametrize("dtype, tol", [(np.float64, 1e-5), (np.float32, 1e-3)])
@pytest.mark.parametrize("name", SCANNERS)
def test_a_network_restores_an_image_to_its_fixed_point(name, dtype, tol):
    L, network = SCANNERS[name](dtype), Network(dtype)
    data = L(IMAGE.astype(dtype))
    x = afba.minimize(fn.LeastSquares(L, data) + fn.Denoiser(network, dtype(0.8))).x
    landed = in_numpy(network, np.asarray(x - 0.8 * L.adjoint(L(x) - data)))
    assert x.dtype == dtype and np.linalg.norm(x - landed) <= tol * np.linalg.norm(x)


@pytest.mark.parametrize("name", ["blur", "scan"])
def test_the_gradient_in_a_network_matches_finite_differences(name):
    def loss(network, rtol=None):
        dtype = network.first.weight.dtype
        L, image = SCANNERS[name](dtype), IMAGE.astype(dtype)
        fit = fn.LeastSquares(L, L(image)) + fn.Denoiser(network, dtype.type(0.8))
        return jnp.sum((afba.minimize(fit, rtol=rtol).x - image) ** 2)

    network, rng = Network(np.float64), np.random.default_rng(1)
    way = jax.tree.map(lambda a: rng.normal(size=a.shape), network)
    moved = (jax.tree.map(lambda a, d, t=t: a + t * d, network, way) for t in (1e-5, -1e-5))
    ahead, behind = (float(loss(each, 1e-13)) for each in moved)
    for dtype, rtol in (np.float64, 1e-5), (np.float32, 2e-3):
        gradient = jax.jit(jax.grad(loss))(jax.tree.map(lambda a, t=dtype: a.astype(t), network))
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, way)))
        assert slope == pytest.approx((ahead - behind) / 2e-5, rel=rtol)


def amplifying(gain, limit=np.inf):
    denoiser = fn.Denoiser(lambda x, _: jnp.clip(gain * x + 1, -limit, limit))
    return afba.Problem(f=denoiser, h=fn.SquaredL2(0.1, np.arange(3.0)))


@pytest.mark.parametrize(
    "gain, limit, most_steps",
    [(1.2, np.inf, 256), (-1.2, np.inf, 256), (1e30, np.inf, 16), (-2.0, 5.0, 1024)],
    ids=["grows", "alternates", "overflows", "cycles"],
)
def test_an_expansive_denoiser_ends_early_with_a_finite_iterate(gain, limit, most_steps):
    with pytest.raises(afba.SolveError, match=r"`diverged`.*nonexpansive") as failure:
        afba.solve(amplifying(gain, limit))
    solution = failure.value.solution
    assert solution.steps <= most_steps and np.isfinite(solution.x).all() and solution.x.any()
    again = afba.solve(amplifying(gain, limit), resume=solution, throw=False)
    assert again.status == afba.Status.diverged and again.steps == solution.steps


def test_a_long_drift_is_no_divergence():
    """It takes thousands of equal steps to reach the threshold's flat part."""
    solution = afba.minimize(fn.Denoiser(shrink), x0=np.full(3, 1e3))
    assert solution.steps > 3000 and not solution.x.any()


def test_an_endless_drift_never_passes_for_converged():
    """Its residual is soon a small share of x."""
    drifting = fn.Denoiser(lambda x, _: x + 1)
    solution = afba.minimize(drifting, x0=np.zeros(3), rtol=1e-2, max_steps=5000, throw=False)
    assert solution.status == afba.Status.max_steps


def test_a_member_that_diverges_leaves_the_batch_and_its_gradient_alone():
    def first(gain):
        solution = afba.solve(amplifying(gain), throw=False)
        return solution.x[0], solution.status

    batched = jax.jit(jax.vmap(jax.value_and_grad(first, has_aux=True)))
    (x, status), slope = batched(jnp.array([0.5, 2.0]))
    assert status.name == ["converged", "diverged"]
    assert x[0] == pytest.approx(1 / 0.55) and slope[0] == pytest.approx(0.9 / 0.55**2)
    assert slope[1] == 0


def test_a_tolerance_below_rounding_stalls():
    problem = afba.Problem(
        f=filtering(np.float32(1), W.astype(np.float32)),
        h=fn.LeastSquares(A.astype(np.float32), b.astype(np.float32)),
    )
    solution = afba.solve(problem, rtol=1e-12, throw=False)
    assert solution.status == afba.Status.stalled and solution.steps < 2000


def test_what_would_call_it_at_another_step_is_refused():
    D, fit = fn.Denoiser(shrink), fn.LeastSquares(A, b)
    with pytest.raises(TypeError, match="Leave `method` out"):
        afba.minimize(fit + D, afba.AFBA())
    for terms in {"f": D.conjugate()}, {"h": fn.MoreauEnvelope(D)}, {"g": D, "l": fn.SquaredL2()}:
        with pytest.raises(TypeError, match="another step"):
            afba.Problem(**terms)
    with pytest.raises(TypeError, match="`f` needs a prox"):
        afba.Problem(f=D + fn.SquaredL2())
    with pytest.raises(TypeError, match="of a `Problem`"):
        afba.solve(afba.Inclusion(A=D, C=fit))

    def perturbed(b):
        return afba.solve(PLACES["f beside h"](D, b), adjoint=afba.PerturbedAdjoint()).x[0]

    with pytest.raises(TypeError, match="Leave `adjoint` out"):
        jax.grad(perturbed)(b)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="`apply` must be callable"):
        fn.Denoiser(W)
    with pytest.raises(TypeError, match="`apply` must take x and the step"):
        fn.Denoiser(Network(np.float64).first)
    with pytest.raises(ValueError, match="`step` must be positive"):
        fn.Denoiser(shrink, 0.0)
    with pytest.raises(ValueError, match="result of `apply`"):
        afba.minimize(fn.Denoiser(lambda x, _: x[1:]), x0=np.ones(3))


def test_an_unrolled_layer_refuses_a_denoiser():
    problem = afba.Problem(f=fn.Denoiser(lambda x, _: x / 2), h=fn.SquaredL2(center=np.ones(3)))
    with pytest.raises(TypeError, match="`Denoiser`"):
        afba.learning.UnrolledAFBA(2)(problem)
