import jax.numpy as jnp
import numpy as np
import pytest

from afba_jax.solver import krylov


def solved(A, b, rtol, products=2000):
    A, b = jnp.asarray(A), jnp.asarray(b)
    return krylov.solve(lambda v: A @ v, b, lambda _: rtol * jnp.linalg.norm(b), products)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_eigenvalues_near_the_imaginary_axis(rng, dtype, rtol):
    K, b = rng.normal(size=(60, 60)) / 20, rng.normal(size=60)
    A = K - K.T + 1e-2 * np.eye(60)
    v = solved(A.astype(dtype), b.astype(dtype), rtol)
    np.testing.assert_allclose(v, np.linalg.solve(A, b), atol=200 * rtol * np.linalg.norm(b))


@pytest.mark.parametrize("b", [[0.0, 0.0], [1.0, -2.0]])
def test_an_exact_answer_in_mid_iteration_is_no_breakdown(b):
    np.testing.assert_allclose(solved(np.eye(2), b, 1e-12), b)


def test_a_system_without_solution_gives_no_worse_than_zero(rng):
    A, b = np.diag(np.linspace(0, 1, 20)), rng.normal(size=20)
    assert np.linalg.norm(A @ solved(A, b, 1e-12) - b) < np.linalg.norm(b)
