import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn

CENTRES = np.array([3.0, 0.5, -2.0, 4.0, 1.5])
SHRUNK = np.array([2.0, 0.0, -1.0, 3.0, 0.5])


def shrinkage(b, weight=1.0):
    return afba.Problem(f=fn.L1(weight), h=fn.SquaredL2(center=b))


def test_chunks_that_do_not_divide_the_batch_share_one_program(compilations):
    np.testing.assert_allclose(afba.solve_batch(shrinkage, CENTRES, chunk_size=2).x, SHRUNK)
    compilations.clear()
    warm = afba.solve_batch(lambda b: shrinkage(b), -CENTRES, chunk_size=2)
    np.testing.assert_allclose(warm.x, -SHRUNK)
    assert not compilations


def test_gradient_in_shared_and_own_data_under_jit():
    def total(weight, centres):
        return jnp.sum(afba.solve_batch(lambda b: shrinkage(b, weight), centres, chunk_size=2).x)

    d_weight, d_centres = jax.jit(jax.grad(total, (0, 1)))(1.0, CENTRES)
    assert d_weight == pytest.approx(-2)
    np.testing.assert_allclose(d_centres, SHRUNK != 0, atol=1e-8)


def test_a_failure_names_its_member_and_keeps_the_others():
    with pytest.raises(
        afba.SolveError, match=r"1 of 5 solves failed. Member 3 .*nonfinite"
    ) as caught:
        afba.solve_batch(shrinkage, np.where(CENTRES == 4, np.nan, CENTRES), chunk_size=2)
    np.testing.assert_allclose(caught.value.solution.x[:3], SHRUNK[:3])


def test_starts_belong_to_their_members():
    def far(b):
        return afba.Problem(h=fn.LeastSquares([[1.0, 1.0], [1.0, 1.1]], b * jnp.array([2, 2.1])))

    solution = afba.solve_batch(far, CENTRES, chunk_size=2, x0=np.outer(CENTRES, [1, 1]))
    assert solution.steps.tolist() == [0] * 5


def test_working_memory_is_that_of_a_chunk(rng):
    A = rng.normal(size=(300, 4))

    def temporaries(chunk_size):
        def fit(b):
            return afba.Problem(h=fn.LeastSquares(A, b * A[:, 0] ** 2))

        solve = jax.jit(lambda b: afba.solve_batch(fit, b, chunk_size=chunk_size, throw=False).x)
        return solve.lower(jnp.ones(1024)).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(32) < temporaries(1024) / 10


@pytest.mark.parametrize("options", [{"chunk_size": 0}, {"x0": np.zeros(2)}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        afba.solve_batch(shrinkage, CENTRES, **options)
