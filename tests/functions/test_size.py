"""Programs are traced, never run, on a million entries: no step and no array may grow with n²."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.extend import core

from afba_jax import functions as fn
from afba_jax import operators as op
from tests.functions.catalogue import VECTOR


def footprint(jaxpr):
    """The number of operations and the size of the largest array, loop bodies included."""
    count = len(jaxpr.eqns)
    largest = max((v.aval.size for e in jaxpr.eqns for v in e.outvars), default=0)
    for inner in map(footprint, core.subjaxprs(jaxpr)):
        count, largest = count + inner[0], max(largest, inner[1])
    return count, largest


def assert_linear(trace):
    (few, _), (many, largest) = (footprint(trace(n).jaxpr) for n in (32**2, 1024**2))
    assert many == few and largest <= 16 * 1024**2


def is_resizable(f):
    return not any(np.ndim(leaf) > 1 or leaf.dtype.kind != "f" for leaf in jax.tree.leaves(f))


@pytest.mark.parametrize("name", [name for name, f in VECTOR.items() if is_resizable(f)])
def test_proxes(name):
    def trace(n):
        def resized(leaf):
            return jax.ShapeDtypeStruct((n,) * leaf.ndim, leaf.dtype)

        f, x = jax.tree.map(resized, (VECTOR[name], np.zeros(9)))
        return jax.make_jaxpr(lambda f, x: (f(x), f.prox(x)))(f, x)

    assert_linear(trace)


def image(n):
    return (round(n**0.5),) * 2


OPERATORS = {
    "sparse": lambda n: op.Sparse(scipy.sparse.eye_array(n) + scipy.sparse.eye_array(n, k=1)),
    "callable": lambda n: op.as_operator(jnp.cumsum, n),
    "convolution": lambda n: op.Convolution(np.ones((5, 5)), image(n), "reflect"),
    "algebra": lambda n: op.Stack((op.Gradient(image(n)), op.DCT(image(n)) + op.Identity())),
    "wavelet": lambda n: op.Wavelet(image(n), levels=2),
    "radon": lambda n: op.Radon(image(n), np.linspace(0, 3, image(n)[0])),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_no_function_makes_an_operator_dense(name):
    def use(L, x):
        fit, plane = fn.LeastSquares(L, L(x)).prepare(), fn.AffineSet(L, L(x))
        form = fn.Quadratic(L.H @ L)
        constants = fit.smoothness(), fit.hessian_diagonal(), form.hessian_diagonal()
        return constants, fit.prox(x), fit.recession(x), plane.prox(x), form.prox(x)

    def trace(n):
        L = OPERATORS[name](n)
        return jax.make_jaxpr(use)(L, L.domain)

    assert_linear(trace)
