"""The classical splittings, Douglas-Rachford and ADMM against their textbook forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from tests.methods.support import (
    X0,
    A,
    B,
    N,
    assert_equal,
    general,
    grad_h,
    iterates,
    matrices,
    prox_f,
    textbook,
)

SQUARE = np.random.default_rng(1).normal(size=(N, N))
SKEW, METRIC = (SQUARE - SQUARE.T) / 2, np.eye(N) + SQUARE @ SQUARE.T / 5
THREE = afba.Problem(f=fn.L1(0.1), g=fn.Box(-0.3, 0.4), h=fn.LeastSquares(A, B))


def clip(x):
    return np.clip(x, -0.3, 0.4)


def test_forward_backward():
    problem = afba.Problem(f=fn.L1(0.1), h=fn.LeastSquares(A, B))
    expected = textbook(lambda x: [x + 1.2 * (prox_f(x - 0.5 * grad_h(x), 0.5) - x)], X0)
    for method in afba.ForwardBackward(0.5, 1.2), afba.GeneralAFBA(P=2.0, S=1.0, relaxation=1.2):
        assert_equal(iterates(problem, method, X0, None), expected)


def test_proximal_point():
    problem, inverse = afba.Inclusion(A=SKEW + 0.1 * METRIC), np.eye(N) + 2 * SKEW + 0.2 * METRIC
    expected = textbook(lambda x: [1.5 * np.linalg.solve(inverse, x) - 0.5 * x], X0)
    for method in afba.ProximalPoint(2.0, 1.5), afba.GeneralAFBA(P=0.5, relaxation=1.5):
        assert_equal(iterates(problem, method, X0, None), expected)


def test_solodov_tseng():
    M = SKEW + 0.1 * METRIC

    def step(x):
        residual = x - clip(x - M @ x)
        pushed = residual + M.T @ residual
        direction = np.linalg.solve(METRIC, pushed)
        return [x - 1.4 * (residual @ residual) / (pushed @ direction) * direction]

    problem = afba.Inclusion(fn.Box(-0.3, 0.4), M)
    for method in afba.SolodovTseng(METRIC, 1.4), afba.GeneralAFBA(1.0, None, METRIC, 1.4):
        assert_equal(iterates(problem, method, X0, None), textbook(step, X0))


def test_forward_backward_forward():
    relaxations = []

    def step(x):
        x_bar = clip(x - 0.2 * (SKEW @ x + grad_h(x)))
        relaxations.append(1 + np.sum((0.2 * SKEW @ (x_bar - x)) ** 2) / np.sum((x_bar - x) ** 2))
        return [x_bar - 0.2 * SKEW @ (x_bar - x)]

    problem, expected = afba.Inclusion(THREE.g, SKEW, THREE.h), textbook(step, X0)
    table = jnp.array(relaxations)
    general = afba.GeneralAFBA(P=5.0, relaxation=lambda n: table[n])
    for method in afba.ForwardBackwardForward(0.2), general:
        assert_equal(iterates(problem, method, X0, None), expected)


def test_three_triangular_blocks_against_a_linear_solve():
    H = np.array([[2.0, 0, 0], [0.5, 3, 0], [-1, 0.7, 4]])
    weights, centers = np.array([1.0, 2, 3]), np.array([1.0, -1, 2])

    def step(z):
        dz = np.linalg.solve(H + np.diag(weights), H @ z + weights * centers) - z
        return [z + (dz @ H @ dz) / np.sum((H @ dz) ** 2) * H @ dz]

    def blocks(matrix):
        return op.block_matrix([[np.array([[entry]]) for entry in row] for row in matrix])

    factors = tuple(fn.SquaredL2(w, np.array([c])) for w, c in zip(weights, centers, strict=True))
    method = afba.GeneralAFBA(blocks(H + H.T) * 0.5, blocks(H - H.T) * 0.5)
    found = iterates(afba.Inclusion(factors), method, (np.zeros(1),) * 3, None)
    assert_equal(found, textbook(step, np.zeros(3)))


@pytest.mark.parametrize(("theta", "rho", "smooth"), [(1.5, 0.9, True), (2.0, 1.4, False)])
def test_douglas_rachford(theta, rho, smooth):
    def step(x, governing):
        x_bar = prox_f(governing - 0.3 * smooth * grad_h(x), 0.3)
        r = clip(theta * x_bar + (2 - theta) * x - governing)
        return x + rho * (x_bar - x), governing + rho * (r - x_bar)

    h, expected = THREE.h if smooth else None, textbook(step, X0, X0)
    expected[:, N:] = (expected[:, :N] - expected[:, N:]) / 0.3
    for problem in THREE.replace(h=h), afba.ThreeOperatorInclusion(THREE.f, THREE.g, h):
        assert_equal(iterates(problem, afba.DouglasRachford(theta, 0.3, rho), X0, None), expected)


def test_douglas_rachford_is_the_general_algorithm():
    P, K, S = matrices(1.5, 0, 0.3, 1 / 0.3, np.eye(N))
    expected = iterates(THREE, afba.DouglasRachford(1.5, 0.3, 0.9), X0, None)
    # A move is ρS⁻¹(H + M*)z̃, from which z̃ and so the λ that gives α = ρ follow.
    moves = np.diff([np.append(X0, np.zeros(N)), *expected], axis=0)
    M = np.kron([[0, 1], [-1, 0]], np.eye(N))
    residuals = np.linalg.solve(P + K + M.T, S @ moves.T).T
    table = jnp.array(0.9 * np.sum(moves @ S * moves, 1) / np.sum(residuals @ P * residuals, 1))
    assert_equal(iterates(THREE, general(P, K, S, lambda n: table[n]), X0, None), expected)


def test_davis_yin():
    def step(_, z):
        x = prox_f(z, 0.5)
        return x, z + 1.2 * (clip(2 * x - z - 0.5 * grad_h(x)) - x)

    expected = textbook(step, X0, X0 - 0.5 * grad_h(X0))
    assert_equal(iterates(THREE, afba.DavisYin(0.5, 1.2), X0, None)[:, :N], expected[:, :N])


L1, L2, ZERO = SQUARE / 3, A[:N], np.zeros(N)
BLOCKS = fn.SquaredL2(2.0, X0), fn.LeastSquares(A, B), fn.L1(0.1)


def first(y):
    return X0 - L1.T @ y / 2


def second(y, rest, gamma):
    return np.linalg.solve(A.T @ A + gamma * L2.T @ L2, A.T @ B - L2.T @ (y + gamma * rest))


def third(y, rest, gamma):
    return prox_f(-rest - y / gamma, 1 / gamma)


def admm_iterates(indices, method):
    Ls = [(L1, L2, None)[i] for i in indices]
    problem = afba.ThreeBlockProblem([BLOCKS[i] for i in indices], Ls, B[:N])
    return iterates(problem, method, (ZERO,) * len(indices), ZERO)


def test_three_block_admm():
    def step(x1, x2, x3, y, last):
        y_bar = 0.6 * y + 0.4 * last
        x1, x2 = first(y), second(y_bar, L1 @ x1 + x3 - B[:N], 0.3)
        x3 = third(y_bar, L1 @ x1 + L2 @ x2 - B[:N], 0.3)
        return x1, x2, x3, y_bar + 0.3 * (L1 @ x1 + L2 @ x2 + x3 - B[:N]), y

    found = admm_iterates((0, 1, 2), afba.ThreeBlockADMM(1.6, 0.3))
    assert_equal(found, textbook(step, *[ZERO] * 5)[:, :-N])


def test_two_block_admm():
    def step(x2, x3, y):
        x2 = second(y, x3 - B[:N], 0.3)
        x3 = third(y, L2 @ x2 - B[:N], 0.3)
        return x2, x3, y + 0.3 * (L2 @ x2 + x3 - B[:N])

    assert_equal(admm_iterates((1, 2), afba.ThreeBlockADMM(gamma=0.3)), textbook(step, *[ZERO] * 3))


def test_alternating_minimization():
    def step(x1, x3, y):
        x3 = third(y, L1 @ first(y) - B[:N], 0.3)
        return first(y), x3, y + 0.3 * (L1 @ first(y) + x3 - B[:N])

    found = admm_iterates((0, 2), afba.ThreeBlockADMM(gamma=0.3, alternating=True))
    assert_equal(found, textbook(step, *[ZERO] * 3))


def test_dual_ascent():
    expected = textbook(lambda _, y: (first(y), y + 0.3 * (L1 @ first(y) - B[:N])), ZERO, ZERO)
    assert_equal(admm_iterates((0,), afba.ThreeBlockADMM(gamma=0.3)), expected)


def test_two_block_admm_sees_that_it_has_converged_in_float32(rng):
    for _ in range(6):
        A, b = np.float32(rng.normal(size=(41, 36))), np.float32(rng.normal(size=41))
        fs, zero = (fn.LeastSquares(A, b), fn.L1()), np.zeros(36, np.float32)
        problem = afba.ThreeBlockProblem(fs, (None, -op.Identity()), zero)
        x = np.asarray(afba.solve(problem, afba.ThreeBlockADMM(), max_steps=5000).x[1])
        slope = A.T @ (b - A @ x)
        assert np.abs(slope).max() < 1.02 and np.abs(slope - np.sign(x))[x != 0].max() < 0.02
