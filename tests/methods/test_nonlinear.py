"""A nonlinear M: the theorem, two equilibria against SciPy, and the work beside extragradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax.monotone import Lipschitz, saddle


def skew(rng, *shape):
    S = rng.normal(size=(*shape, shape[-1]))
    return S - S.swapaxes(-1, -2)


def iterates(problem, method, x0, count):
    def step(state, _):
        return method.step(problem, state), state.x

    return jax.lax.scan(step, method.init(problem, x0), length=count)[1]


WEIGHTS = np.array([1.0, 2, 3, 4, 5])


@pytest.mark.parametrize(
    "method, metric",
    [
        (afba.GeneralAFBA(relaxation=1.5), 1),
        (afba.GeneralAFBA(S=np.diag(WEIGHTS)), WEIGHTS),
        (afba.ForwardBackwardForward(), 1),
    ],
)
def test_the_distance_to_a_solution_never_rises(rng, method, metric):
    def distances(S, solution, x0):
        # The solution lies on two bounds, with a force that holds it there.
        solution = solution.at[:2].set(0)
        offset = S @ solution + solution**3 + solution - np.array([1.0, 1, 0, 0, 0])
        M = Lipschitz(lambda z: S @ z + z**3 - offset)
        problem = afba.Inclusion(fn.NonNegative(), M, fn.SquaredL2())
        return (iterates(problem, method, x0, 300) - solution[None]) ** 2 @ np.resize(
            metric * 1.0, 5
        )

    data = skew(rng, 40, 5), rng.random((40, 5)), 5 * rng.normal(size=(40, 5))
    squares = np.asarray(jax.jit(jax.vmap(distances))(*data))
    assert np.all(np.diff(squares) <= 1e-12 * squares[:, :-1] + 1e-25)
    assert np.all(squares[:, -1] < 1e-4 * squares[:, 0])


@pytest.mark.parametrize("method", [afba.GeneralAFBA(gamma=0.1), afba.ForwardBackwardForward(0.1)])
def test_a_skew_map_has_the_iterates_of_its_matrix(rng, method):
    S, x0 = skew(rng, 5), rng.normal(size=5)
    first, second = (
        iterates(afba.Inclusion(fn.Box(0.2, 1.0), M), method, x0, 20)
        for M in (S, Lipschitz(lambda z: S @ z))
    )
    assert_allclose(first, second, atol=1e-12)


def marginal_losses(q, costs):
    """Five firms under a demand of constant elasticity. It is NaN for q < 0."""
    price = (5000 / q.sum()) ** (1 / 1.1)
    return (
        costs + (q / 5) ** np.array([1, 1, 1, 1.1, 1.25], q.dtype) - price * (1 - q / q.sum() / 1.1)
    )


def cournot(costs):
    M = Lipschitz(lambda q: marginal_losses(q, costs))
    return afba.solve(afba.Inclusion(fn.NonNegative(), M), x0=jnp.ones_like(costs)).x


def cournot_by_scipy(costs):
    """The first firm is too dear to produce."""

    def losses(others):
        return marginal_losses(np.append(0, others), costs)

    others = scipy.optimize.fsolve(lambda q: losses(q)[1:], np.full(4, 40.0), xtol=1e-13)
    assert losses(others)[0] > 0
    return np.append(0, others)


ROUTES = np.array(
    [[1.0, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
)
FREE, CAPACITY = np.array([4.0, 9, 9, 4, 1, 60]), np.array([900.0, 2000, 1800, 1000, 1500, 500])


def route_costs(flows, tolls):
    """Braess' network, and a detour that nobody takes."""
    routes, free, capacity = (a.astype(flows.dtype) for a in (ROUTES, FREE, CAPACITY))
    return (free * (1 + 0.15 * (routes @ flows / capacity) ** 4) + tolls) @ routes


def traffic(tolls):
    M = Lipschitz(lambda flows: route_costs(flows, tolls))
    return afba.solve(afba.Inclusion(fn.Simplex(3000.0), M), x0=jnp.zeros(4, tolls.dtype)).x


def traffic_by_scipy(tolls):
    def flows(first):
        return np.array([*first, 3000 - first.sum(), 0])

    def gaps(first):
        return np.diff(route_costs(flows(first), tolls)[:3])

    found = flows(scipy.optimize.fsolve(gaps, np.full(2, 1000.0), xtol=1e-13))
    assert found[2] > 0 and route_costs(found, tolls).argmax() == 3
    return found


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "ours, theirs, data",
    [
        (cournot, cournot_by_scipy, np.array([40.0, 8, 6, 4, 2])),
        (traffic, traffic_by_scipy, np.array([0.0, 0.5, 0, 0, 0.2, 0])),
    ],
)
def test_an_equilibrium_and_its_derivative(ours, theirs, data, dtype):
    exact, steps = theirs(data), 1e-4 * np.eye(len(data))
    differences = np.transpose([(theirs(data + e) - theirs(data - e)) / 2e-4 for e in steps])
    slopes, x = jax.jacrev(lambda data: (ours(data),) * 2, has_aux=True)(data.astype(dtype))
    value_error, slope_error = {"float64": (1e-6, 1e-4), "float32": (1e-4, 1e-3)}[dtype]
    for found in x, ours(jnp.asarray(data, dtype)):
        assert found.dtype == dtype
        assert_allclose(found, exact, atol=value_error * exact.max())
    assert_allclose(slopes, differences, atol=slope_error * abs(differences).max())


def test_a_saddle_function_gives_a_quantal_response(rng):
    """With entropy on both sides, each strategy is the softmax of its payoffs."""
    payoff = rng.normal(size=(4, 3))
    M = saddle(lambda x, y: y @ payoff @ x + x @ jnp.log(x) - y @ jnp.log(y))
    sets = tuple(fn.BoxSection(np.ones(n), 1.0, 1e-6, 1.0) for n in (3, 4))
    x, y = afba.solve(afba.Inclusion(sets, M), x0=(np.ones(3), np.ones(4))).x
    assert_allclose(x, jax.nn.softmax(-y @ payoff), atol=1e-6)
    assert_allclose(y, jax.nn.softmax(payoff @ x), atol=1e-6)


@pytest.mark.parametrize("bound", [0.5, np.inf])
def test_a_nearly_skew_map_takes_under_half_the_evaluations_of_extragradient(rng, bound):
    S, q, calls = skew(rng, 30) / 14, rng.normal(size=30) / 4, []

    def counted(z):
        jax.debug.callback(lambda: calls.append(1))
        return S @ z + 0.02 * z**3 + q

    def residual(z):
        return np.linalg.norm(z - np.clip(z - (z @ S.T + 0.02 * z**3 + q), -bound, bound), axis=-1)

    problem = afba.Inclusion(fn.Box(-bound, bound), Lipschitz(counted))
    reached = residual(np.asarray(afba.solve(problem, x0=np.zeros(30)).x))
    gammas, z = np.geomspace(0.2, 2, 30)[:, None], np.zeros((30, 30))
    with np.errstate(all="ignore"):
        for _ in calls:  # two evaluations each
            ahead = np.clip(z - gammas * (z @ S.T + 0.02 * z**3 + q), -bound, bound)
            z = np.clip(z - gammas * (ahead @ S.T + 0.02 * ahead**3 + q), -bound, bound)
        assert reached < 1e-5 and reached < np.nanmin(residual(z))


def test_a_map_that_is_steep_on_one_side_and_flat_on_the_other(rng):
    def logarithm(b, method=None):
        problem = afba.Inclusion(M=Lipschitz(lambda z: jnp.exp(z) - b))
        return afba.solve(problem, method, x0=jnp.zeros_like(b), max_steps=5000).x

    exact = rng.uniform(-3, 6, (60, 4))
    assert_allclose(jax.vmap(logarithm)(np.exp(exact)), exact, atol=1e-4)
    overflowing = np.float32([4.3, 5.2, 2.5, 3.6])
    assert_allclose(logarithm(np.exp(overflowing), afba.GeneralAFBA()), overflowing, atol=1e-3)


def test_steps_grow_along_a_slope_that_secants_cannot_see():
    problem = afba.Inclusion(fn.Box(0.0, 1e6), Lipschitz(lambda z: jnp.tanh(z - 5e5)))
    assert_allclose(afba.solve(problem, afba.GeneralAFBA(), x0=np.zeros(1), max_steps=2000).x, 5e5)


def test_an_unrolled_gradient_tends_to_the_implicit_one():
    def total(c, **options):
        M = Lipschitz(lambda z: jnp.array([z[1], -z[0]]) + 1e-3 * z**3 + 0.05 * z - c)
        return afba.solve(afba.Inclusion(fn.Box(0.0, 40.0), M), x0=np.zeros(2), **options).x.sum()

    c, options = np.array([10.0, -3.0]), {"rtol": 0, "max_steps": 300, "throw": False}
    unrolled = jax.grad(total)(c, adjoint=afba.UnrolledAdjoint(), **options)
    assert_allclose(unrolled, jax.grad(total)(c), rtol=1e-6)


INDEFINITE = np.array([[1.0, 3.0], [-3.0, -0.5]])


@pytest.mark.parametrize(
    "M, method",
    [
        (Lipschitz(lambda z: z**3 - z + 0.1), None),
        (saddle(lambda x, y: y**2 - x**2 + x * y), afba.ForwardBackwardForward()),
        (lambda z: INDEFINITE @ z, None),
    ],
)
def test_a_map_that_is_not_monotone_ends_the_solve(M, method):
    x0 = (np.array(0.3), np.array(0.2)) if method else np.array([0.3, 0.2])
    with pytest.raises(afba.SolveError, match="not monotone") as failure:
        afba.solve(afba.Inclusion(fn.Box(-9.0, 9.0), M), method, x0=x0)
    assert failure.value.solution.status == afba.Status.not_monotone


def test_rounding_near_a_solution_at_zero_is_no_sign_of_that(rng):
    S = np.float32(skew(rng, 8))
    M = Lipschitz(lambda z: S @ jnp.ones_like(z) + 0.01 * jnp.exp(z) + S @ (z - 1) - 0.01)
    options = {"x0": np.ones(8, np.float32), "rtol": 0, "max_steps": 1000, "throw": False}
    solution = afba.solve(afba.Inclusion(M=M), **options)
    assert solution.status != afba.Status.not_monotone and abs(solution.x).max() < 1e-4


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda M: afba.Inclusion(M=jnp.tanh), "monotone.Lipschitz"),
        (lambda M: afba.Inclusion(A=M), "as `M`"),
        (lambda M: afba.Inclusion(C=M), "as `M`"),
        (lambda M: afba.Inclusion(M=Lipschitz(jnp.sum)), "output of `M`"),
        (lambda M: afba.Inclusion(M=saddle(jnp.vdot)), "pair"),
        (lambda M: Lipschitz(np.eye(2)), "`fun`"),
    ],
)
def test_a_misplaced_map_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        afba.solve(build(Lipschitz(jnp.tanh)), x0=np.ones(2))


@pytest.mark.parametrize(
    "method",
    [afba.Halpern(afba.GeneralAFBA()), afba.SolodovTseng(), afba.ForwardBackwardForward(2)],
)
def test_a_method_that_needs_a_linear_map_or_a_shorter_step_refuses(method):
    with pytest.raises((TypeError, ValueError), match=r"linear `M`|largest valid"):
        afba.solve(afba.Inclusion(M=Lipschitz(jnp.tanh, 1.0)), method, x0=np.ones(2))
