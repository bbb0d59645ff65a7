"""Complex data, steps that vary by entry, long inputs, and an independent solver."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from afba_jax import functions as fn


@pytest.mark.parametrize(
    "f", [fn.L1Ball(), fn.Huber(), fn.L21(axis=0), fn.Nuclear(), fn.SemidefiniteCone()]
)
def test_complex_data(f, rng):
    fn.check_prox(f, rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2)))


@pytest.mark.parametrize("f", [fn.L21(axis=1), fn.AlongAxis(fn.LInf()), fn.SecondOrderCone()])
def test_pooled_steps_act_row_by_row(f, rng):
    x, sizes = rng.normal(size=(2, 3)), rng.uniform(0.1, 1, (2, 3))
    prox = jax.jit(lambda x, step: f.prox(x, step))
    expected = [prox(x, step)[row] for row, step in enumerate(sizes.max(1))]
    assert_allclose(prox(x, f.pool(sizes)), expected, atol=1e-14)


def test_scans_agree_with_cvxpy(rng):
    x, z = np.round(np.cumsum(rng.normal(size=40))), cp.Variable(40)
    weights = np.linspace(3, 0, 40)
    for f, penalty in [
        (fn.TotalVariation1D(1.7), 1.7 * cp.tv(z)),
        (fn.SortedL1(weights), cp.dotsort(cp.abs(z), weights)),
    ]:
        problem = cp.Problem(cp.Minimize(penalty + cp.sum_squares(z - x) / 2))
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        assert_allclose(jax.jit(fn.Function.prox)(f, x), z.value, atol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda n: fn.Logistic(),
        lambda n: fn.L1Ball(),
        lambda n: fn.TotalVariation1D(),
        lambda n: fn.SortedL1(np.linspace(1, 0, n)),
    ],
)
def test_a_million_entries_in_linear_memory(build, rng):
    f, x = build(10**6), rng.normal(size=10**6)
    prox = jax.jit(fn.Function.prox)
    short, long = prox.lower(build(100), x[:100]), prox.lower(f, x)
    assert long.as_text().count("\n") == short.as_text().count("\n")
    compiled = long.compile()
    assert compiled.memory_analysis().temp_size_in_bytes <= 20 * x.nbytes
    assert np.isfinite(compiled(f, x)).all()
