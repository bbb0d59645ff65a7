"""On complex data every function keeps the contract, or says that it needs a real variable."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from afba_jax import functions as fn
from tests.functions.catalogue import CASES, GENERIC, POINTS, QUICK, STEP, A, C, flat, shaped

REAL = {"Max", "TotalVariation1D", "PositivePart", "Quantile", "Hinge", "SquaredHinge", "Logistic"}
REAL |= {"Poisson", "NegativeEntropy", "LogBarrier", "SoftmaxCrossEntropy", "Box", "NonNegative"}
REAL |= {"Simplex", "BoxSection", "RotatedSecondOrderCone", "ExponentialCone"}
REAL |= {"DualExponentialCone", "TightComposition", "AlongAxis", "LogPoisson", "PowerCone"}
Z, c = A + 1j * A[::-1, ::-1], C + 1j * C[::-1]
COMPLEX = {name: f for name, f in CASES.items() if name not in REAL} | {
    "SquaredL2": fn.SquaredL2(2.0, c),
    "Linear": fn.Linear(c),
    "Quadratic": fn.Quadratic(Z.conj().T @ Z / 4 + np.eye(9), c),
    "LeastSquares": fn.LeastSquares(Z, c[:4]),
    "Slab": fn.Slab(c, -0.5, 1.0),
    "AffineSet": fn.AffineSet(Z, c[:4]),
    "Proximable": fn.Proximable(
        lambda x: (abs(x) ** 2).sum(),
        lambda x, step: x / (1 + 2 * step),
        lambda y: (abs(y) ** 2).sum() / 4,
    ),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_contract(name):
    f, x = COMPLEX[name], POINTS * np.exp(1j * POINTS[::-1])

    def one(x):
        p, derivative = jax.jvp(lambda x: flat(f.prox(shaped(name, x), STEP)), (x,), (c,))
        y = f.conjugate().prox(shaped(name, x / STEP), 1 / STEP)
        return p, flat(y), f(shaped(name, p)), f.conjugate()(y), derivative

    run = jax.jit(jax.vmap(one), compiler_options=QUICK)
    p, y, value, dual, derivative = map(np.asarray, run(x))
    assert np.isfinite(derivative).all() and value.dtype == dual.dtype == float
    assert_allclose(p + STEP * y, x, atol=1e-9)
    assert_allclose(value + dual, (p.conj() * y).real.sum(1), atol=1e-9)
    rises = np.einsum("ik,ijk->ij", y.conj(), p[None] - p[:, None]).real
    assert np.all(value[None] >= value[:, None] + rises - 1e-9)
    expected = np.subtract(*(np.asarray(run(x + h * c)[0]) for h in (1e-6, -1e-6))) / 2e-6
    assert_allclose(derivative[:GENERIC], expected[:GENERIC], atol=1e-6)


@pytest.mark.parametrize("name", sorted(REAL))
def test_ordered_functions_refuse_complex_data(name):
    f = CASES[name]
    # Total variation has a value on complex data. Only its exact prox needs an order.
    value = [] if name == "TotalVariation1D" else [f.__call__]
    for method in (*value, f.prox, f.conjugate().prox):
        with pytest.raises(TypeError, match="needs a real variable"):
            jax.eval_shape(lambda x, method=method: method(x), shaped(name, c))
