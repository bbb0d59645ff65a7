import jax.numpy as jnp
import numpy as np
import pytest

from afba_jax.solver.derivatives import krylov, linear_solve


def solved(A, b, rtol, products=2000):
    """The refined Krylov solve, with all of v as its x."""
    A = jnp.asarray(A)

    def matrix(v):
        return A @ v[0], None

    def inverse(residual, spent):
        return krylov.solve(matrix, residual, 1e-2, spent, products)

    return linear_solve.refined(matrix, inverse, (jnp.asarray(b), None), rtol)[0][0]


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
