"""One small four-term problem with its NumPy proxes, and the paper's matrices for it."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import afba_jax as afba
from afba_jax import functions as fn

_rng = np.random.default_rng(0)
N, M = 5, 4
A, B, L = _rng.normal(size=(7, N)) / 3, _rng.normal(size=7), _rng.normal(size=(M, N)) / 2
X0, Y0, SHIFT = _rng.normal(size=N), _rng.normal(size=M), _rng.normal(size=M)
BETA, NORM = np.linalg.norm(A, 2) ** 2, np.linalg.norm(L, 2)
SKEW = np.block([[np.zeros((N, N)), L.T], [-L, np.zeros((M, M))]])


def problem(h: bool = True, l: bool = False) -> afba.Problem:
    """0.1‖x‖₁ + ½‖Ax − b‖² + (0.5‖· − shift‖₁ □ 2‖·‖²)(Lx)."""
    return afba.Problem(
        f=fn.L1(0.1),
        h=fn.LeastSquares(A, B) if h else None,
        g=fn.L1(0.5).shift(SHIFT),
        l=fn.SquaredL2(4.0) if l else None,
        L=L,
    )


def prox_f(x: Any, step: Any) -> Any:
    return np.sign(x) * np.maximum(np.abs(x) - 0.1 * step, 0)


def prox_g_star(y: Any, step: Any) -> Any:
    return np.clip(y - step * SHIFT, -0.5, 0.5)


def grad_h(x: Any) -> Any:
    return A.T @ (A @ x - B)


def matrices(theta: float, mu: float, gamma1: Any, gamma2: Any, L: Any = L) -> tuple[Any, Any, Any]:
    """P, K and S of the primal-dual family, on z = (x, y)."""
    G1, G2 = np.diag(gamma1 * np.ones(L.shape[1])), np.diag(gamma2 * np.ones(L.shape[0]))
    I1, I2 = np.linalg.inv(G1), np.linalg.inv(G2)
    H = np.block([[I1, 0 * L.T], [-theta * L, I2]])
    S1 = np.block(
        [[I1, (1 - theta) * L.T], [(1 - theta) * L, I2 + (1 - theta) * (2 - theta) * L @ G1 @ L.T]]
    )
    S2 = np.block([[I1 + (2 - theta) * L.T @ G2 @ L, -L.T], [-L, I2]])
    S = np.linalg.inv(mu * np.linalg.inv(S1) + (1 - mu) * np.linalg.inv(S2))
    return (H + H.T) / 2, (H - H.T) / 2, S


@eqx.filter_jit
def _iterates(problem: Any, method: Any, x0: Any, y0: Any, count: int) -> Any:
    def step(state: Any, _: None) -> Any:
        state = method.step(problem, state)
        return state, ravel_pytree((state.x, state.y))[0]

    return jax.lax.scan(step, method.init(problem, x0, y0), length=count)[1]


def iterates(problem: Any, method: Any, x0: Any = X0, y0: Any = Y0, count: int = 25) -> Any:
    """Rows z₁, z₂, …, each (x, y) flattened."""
    return np.asarray(_iterates(problem, method, x0, y0, count))


def textbook(step: Any, *start: Any, count: int = 25) -> Any:
    """The same for a NumPy map of several vectors to as many."""
    rows = []
    for _ in range(count):
        start = step(*start)
        rows.append(np.concatenate(start))
    return np.array(rows)


def assert_equal(found: Any, expected: Any) -> None:
    assert np.abs(expected[1] - expected[0]).max() > 1e-4, "the reference does not move"
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


def on_pairs(matrix: Any) -> Any:
    """A matrix on the flat z, as an operator on (x, y)."""
    blocks = [[matrix[:N, :N], matrix[:N, N:]], [matrix[N:, :N], matrix[N:, N:]]]
    return afba.operators.block_matrix(blocks)


def general(P: Any, K: Any, S: Any, relaxation: Any, **options: Any) -> afba.GeneralAFBA:
    return afba.GeneralAFBA(
        on_pairs(P), on_pairs(K), None, relaxation, S_inverse=on_pairs(np.linalg.inv(S)), **options
    )
