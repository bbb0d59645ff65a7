"""The primal-dual family against the general algorithm and against textbook forms."""

import jax
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from tests.methods import support as s
from tests.methods.support import X0, Y0, L, assert_equal, grad_h, iterates, prox_f, prox_g_star

G1, G2 = 0.3, 0.4
MEMBERS = [(2, 0.3), (0, 0.5), (1, 1), (1.5, 0), (0.5, 1), (2.5, 0.7)]


@pytest.mark.parametrize(("theta", "mu"), MEMBERS)
def test_afba_is_the_general_algorithm(theta, mu):
    problem = s.problem(l=True)
    expected = iterates(problem, s.general(*s.matrices(theta, mu, G1, G2), relaxation=1.2))
    assert_equal(iterates(problem, afba.AFBA(theta, mu, G1, G2, 1.2)), expected)


@pytest.mark.parametrize(("theta", "mu"), MEMBERS[:4])
def test_mirrored_afba_is_the_general_algorithm_with_an_upper_triangle(theta, mu):
    order = np.r_[s.M : s.M + s.N, : s.M]
    P, K, S = (m[np.ix_(order, order)] for m in s.matrices(theta, mu, G2, G1, -L.T))
    expected = iterates(s.problem(l=True), s.general(P, K, S, 0.8, triangle="upper"))
    method = afba.AFBA(theta, mu, G1, G2, 0.8, mirrored=True)
    assert_equal(iterates(s.problem(l=True), method), expected)


def test_diagonal_steps_are_the_general_algorithm(rng):
    gamma1, gamma2 = rng.uniform(0.1, 0.4, s.N), rng.uniform(0.1, 0.4, s.M)
    P, K, S = s.matrices(0.5, 0.3, gamma1, gamma2)
    expected = iterates(s.problem(l=True), s.general(P, K, S, 1.0))
    assert_equal(iterates(s.problem(l=True), afba.AFBA(0.5, 0.3, gamma1, gamma2)), expected)


def test_general_algorithm_is_its_formula_with_a_schedule():
    P, K, S = s.matrices(0.5, 0.3, G1, G2)
    counts = iter(range(25))

    def step(x, y):
        x_bar = prox_f(x - G1 * (L.T @ y + grad_h(x)), G1)
        y_bar = prox_g_star(y + G2 * L @ (x + x_bar) / 2, G2)
        dz = np.r_[x_bar - x, y_bar - y]
        pushed = (P + K + s.SKEW.T) @ dz
        direction = np.linalg.solve(S, pushed)
        alpha = (1 + 0.5 / (next(counts) + 1)) * (dz @ P @ dz) / (pushed @ direction)
        return np.split(np.r_[x, y] + alpha * direction, [s.N])

    def relaxation(n):
        return 1 + 0.5 / (n + 1.0)

    expected = s.textbook(step, X0, Y0)
    method = afba.GeneralAFBA(s.on_pairs(P), s.on_pairs(K), s.on_pairs(S), relaxation)
    assert_equal(iterates(s.problem(), method), expected)
    assert_equal(iterates(s.problem(), afba.AFBA(0.5, 0.3, G1, G2, relaxation)), expected)


def test_semidefinite_variant_is_chambolle_pock_at_its_limit():
    gamma = 1 / s.NORM
    P = s.matrices(2, 0, gamma, gamma * (1 - 1e-13))[0]
    method = afba.GeneralAFBA(s.on_pairs(P), relaxation=1.5, semidefinite=True)
    expected = iterates(s.problem(h=False), afba.VuCondat(gamma, gamma, 1.5))
    assert_equal(iterates(s.problem(h=False), method), expected)


def descend(x, y):
    return prox_f(x - G1 * (L.T @ y + grad_h(x)), G1)


def vu_condat(x, y, relaxation=1.3):
    x_bar = descend(x, y)
    y_bar = prox_g_star(y + G2 * L @ (2 * x_bar - x), G2)
    return x + relaxation * (x_bar - x), y + relaxation * (y_bar - y)


def dual_first_chambolle_pock(x, y):
    y_next = prox_g_star(y + G2 * L @ x, G2)
    return descend(x, 2 * y_next - y), y_next


def briceno_arias_combettes(x, y):
    x_bar, y_bar = descend(x, y), prox_g_star(y + G2 * L @ x, G2)
    return x_bar - G1 * L.T @ (y_bar - y), y_bar + G2 * L @ (x_bar - x)


def drori_sabach_teboulle(x, y):
    x_bar = descend(x, y)
    y_next = prox_g_star(y + G2 * L @ x_bar, G2)
    return x_bar - G1 * L.T @ (y_next - y), y_next


def dual_corrected(x, y):
    x_next = descend(x, y)
    y_bar = prox_g_star(y + G2 * L @ (1.5 * x_next - 0.5 * x), G2)
    return x_next, y_bar + 0.5 * G2 * L @ (x_next - x)


@pytest.mark.parametrize(
    ("method", "step"),
    [
        (afba.VuCondat(G1, G2, 1.3), vu_condat),
        (afba.ChambollePock(G1, G2), lambda x, y: vu_condat(x, y, 1)),
        (afba.ChambollePock(G1, G2, mirrored=True), dual_first_chambolle_pock),
        (afba.BricenoAriasCombettes(G1, G2), briceno_arias_combettes),
        (afba.DroriSabachTeboulle(G1, G2), drori_sabach_teboulle),
        (afba.DualCorrected(1.5, G1, G2), dual_corrected),
    ],
)
def test_named_method_is_its_textbook_form(method, step):
    assert_equal(iterates(s.problem(), method), s.textbook(step, X0, Y0))


def test_pd3o_is_its_textbook_form():
    def step(_, y, z):
        x = prox_f(z, G1)
        pushed = y - G1 * G2 * L @ L.T @ y + G2 * L @ (2 * x - z - G1 * grad_h(x))
        y = prox_g_star(pushed, G2)
        return x, y, x - G1 * grad_h(x) - G1 * L.T @ y

    expected = s.textbook(step, X0, Y0, X0 - G1 * (grad_h(X0) + L.T @ Y0))
    assert_equal(iterates(s.problem(), afba.PD3O(G1, G2)), expected[:, : s.N + s.M])


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (afba.AFBA(2, 0.5), 2),
        (afba.AFBA(0.7, 0), 2),
        (afba.AFBA(0.7, 1), 2),
        (afba.AFBA(0.7, 1, mirrored=True), 2),
        (afba.Halpern(afba.DualCorrected()), 2),
        (afba.PD3O(), 2),
        (afba.AFBA(0.7, 0.5), 4),
    ],
)
def test_operator_products_in_a_step(method, expected):
    problem = afba.Problem(f=fn.L1(1.0), g=fn.L1(1.0), L=op.Matrix(L))
    state = jax.eval_shape(lambda: method.init(problem, X0, Y0))
    program = jax.make_jaxpr(lambda state: method.step(problem, state))(state)

    def products(jaxpr) -> int:
        return sum(
            (e.primitive.name == "dot_general" and any(v.aval.ndim == 2 for v in e.invars))
            + sum(products(p.jaxpr) for p in e.params.values() if hasattr(p, "jaxpr"))
            for e in jaxpr.eqns
        )

    assert products(program.jaxpr) == expected
