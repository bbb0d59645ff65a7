"""`recession` and `domain_support`, on which claims of unboundedness and infeasibility rest."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import afba_jax as afba
from afba_jax import functions as fn
from tests.functions import catalogue
from tests.functions.catalogue import CASES, POINTS, QUICK, A, C, W, flat

EXTRA = {
    "singular Quadratic": fn.Quadratic(A.T @ A, C),
    "unbounded BoxSection": fn.BoxSection(C, 0.5, -1.0, np.where(W > 1, np.inf, 1)),
    "matrix-free LeastSquares": fn.LeastSquares(lambda x: A @ x, C[:4]).bind(C),
}
# These must find a direction, where d = 0 would be a safe answer.
RECEDING = {"LeastSquares", "Nuclear", "SparseGroup", "Slab", "Halfspace", "Hyperplane"}
RECEDING |= {"AffineSet", "NegativeLogDet", "LogBarrier", "Poisson", *EXTRA}
SUPPORTED = {"Slab", "Halfspace", "Hyperplane", "AffineSet", "NuclearBall", "NegativeLogDet"}
SUPPORTED |= {"BoxSection", "unbounded BoxSection"}


@pytest.mark.parametrize("name", CASES | EXTRA)
def test_slopes_and_supports_are_limits_of_values(name):
    f, far = (CASES | EXTRA)[name], 1e6

    def one(x):
        x = catalogue.shaped(name, x)
        (d, slope), (e, support) = f.recession(x), f.domain_support(x)
        inside = f.prox(x)
        along = jax.tree.map(lambda p, d: p + far * d, inside, d)
        # A small step makes the prox a projection onto the domain, here from far along e.
        extreme = f.prox(jax.tree.map(lambda e: far * e, e), 1e-9)
        rise = (f(along) - f(inside)) / far
        return flat(d), slope, rise, flat(e), support, flat(inside), flat(extreme)

    results = jax.jit(jax.vmap(one), compiler_options=QUICK)(POINTS)
    d, slope, rise, e, support, inside, extreme = map(np.asarray, results)
    assert_allclose(slope, rise, atol=1e-3)
    assert f.may_fall_forever or np.all(slope >= 0)
    assert np.all(e @ inside.T <= support[:, None] + 1e-9)
    assert_allclose((e * extreme).sum(1), support, atol=1e-3)
    assert name not in RECEDING or np.abs(d).max() > 0.5
    assert name not in SUPPORTED or (f.has_domain_support and np.abs(e).max() > 0.5)


def test_box_section_support_against_linear_programs(rng):
    support = jax.jit(lambda a, b, bounds, y: fn.BoxSection(a, b, *bounds).conjugate()(y))
    unbounded = 0
    for _ in range(200):
        a, y = rng.integers(-2, 3, (2, 5)) * 1.0  # with zeros and tied ratios
        bounds = np.where(rng.random((2, 5)) < 0.2, np.inf, rng.random((2, 5))) * [[-1], [1]]
        b = a @ np.clip(rng.normal(size=5), *bounds)
        best = scipy.optimize.linprog(-y, A_eq=[a], b_eq=[b], bounds=bounds.T)
        unbounded += not best.success
        assert_allclose(support(a, b, bounds, y), -best.fun if best.success else np.inf, atol=1e-9)
    assert 20 < unbounded < 180


def test_small_units_do_not_pass_for_flat_directions():
    units, direction = np.float32([1, 1e-8]), np.float32([0, -1])
    definite = np.float32([[2, 1], [1, 2]])
    recession = jax.jit(lambda f: f.recession(direction)[0], compiler_options=QUICK)
    for matrix in np.diag(units), definite * units, (definite * units).T:
        assert not recession(fn.AffineSet(matrix, units)).any()
    assert not recession(fn.Quadratic(definite * np.outer(units, units), units)).any()


def test_solve_proves_a_quadratic_unbounded():
    def solved(q):
        f = fn.Quadratic([[1.0, -1.0], [-1.0, 1.0]], q)
        return afba.solve(afba.Problem(f=f, g=fn.Halfspace([1.0, 2.0])), throw=False)

    assert solved([1.0, -1.0]).converged
    solution = solved([1.0, 2.0])
    assert solution.status == afba.Status.dual_infeasible
    assert_allclose(solution.certificate.x, -np.sqrt([0.5, 0.5]))
