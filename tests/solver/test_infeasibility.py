import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op


def test_conflicting_rows_get_a_farkas_certificate():
    A = np.array([[1.0, 1.0], [2.0, 2.0], [1.0, -1.0]])

    def solved(top):
        lower, upper = np.array([3.0, -np.inf, 0.0]), jnp.array([np.inf, top, 1.0])
        return afba.solve(afba.quadratic_program(None, [1, 1], A, lower, upper), throw=False)

    batch = jax.vmap(solved)(jnp.array([4.0, 6.0, 8.0]))
    assert batch.status.name == ["primal_infeasible", "converged", "converged"]
    y = np.asarray(batch.certificate.y[0])
    np.testing.assert_allclose(A.T @ y, 0, atol=1e-6)
    assert y[0] < 0 < y[1] and 3 * y[0] + 4 * y[1] < -0.1


def test_unbounded_program_gets_a_direction():
    problem = afba.quadratic_program(np.diag([1.0, 0.0]), [1, -1], [[1.0, -1.0]], None, 2.0)
    solution = afba.solve(problem, throw=False)
    assert solution.status == afba.Status.dual_infeasible
    np.testing.assert_allclose(solution.certificate.x, [0, 1], atol=1e-6)


def test_rounding_does_not_pass_an_unbounded_quadratic_as_solved(rng):
    root, q = np.float32(rng.normal(size=(9, 60))), np.float32(rng.normal(size=60))
    solution = afba.solve(afba.quadratic_program(root.T @ root, q), max_steps=20_000, throw=False)
    assert not solution.converged


def test_rounding_does_not_hide_a_gentle_slope_in_f(rng):
    image, kernel = (
        np.float32(rng.normal(size=(17, 21))),
        np.float32(np.ones((3, 5)) - 5 * np.eye(3, 5)),
    )
    h = fn.LeastSquares(op.Convolution(kernel, image.shape), image)
    problem = afba.Problem(f=fn.Linear(0.01), h=h, g=fn.L21(0.1), L=op.Gradient(image.shape))
    assert not afba.solve(problem, max_steps=10_000, throw=False).converged


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_ray_of_descent_without_a_feasible_point_is_infeasible(dtype):
    def solved(top):
        lower, upper = np.array([0, -np.inf], dtype), jnp.array([np.inf, top], dtype)
        A, q = np.array([[1, 0], [1, 0]], dtype), -np.ones(2, dtype)
        return afba.solve(afba.quadratic_program(None, q, A, lower, upper), throw=False)

    batch = jax.vmap(solved)(jnp.array([-1, 1], dtype))
    assert batch.status.name == ["primal_infeasible", "dual_infeasible"]
    np.testing.assert_allclose(batch.certificate.y[0], [-(0.5**0.5), 0.5**0.5], atol=1e-4)


def test_infeasible_quadratic_programs_are_proved_in_float32(rng):
    for _ in range(20):
        root, q, A = (np.float32(rng.normal(size=shape)) for shape in [(8, 8), 8, (12, 8)])
        program = scipy.optimize.linprog(
            0 * q, np.r_[A, -A], [6] * 12 + [-4] * 12, bounds=(None, None)
        )
        solution = afba.solve(afba.quadratic_program(root @ root.T, q, A, 4, 6), throw=False)
        assert solution.status.name == ("converged" if program.success else "primal_infeasible")
