"""Random block updates against CVXPY, and against the methods that take full steps."""

import io

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from skimage.data import shepp_logan_phantom

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.base.selection import Selection

_rng = np.random.default_rng(0)
UNITS = np.logspace(-2, 2, 6)
X = _rng.normal(size=(50, 6)) * UNITS
TARGET = X @ (1 / UNITS) + _rng.normal(size=50)
UNEVEN = scipy.sparse.csr_array(_rng.normal(size=(7, 40)) * (_rng.random((7, 40)) < 0.1))
UNEVEN = scipy.sparse.vstack([UNEVEN, np.ones((1, 40))] * 3).tocsr()[:-1]
MAPS = _rng.normal(size=(5, 4, 4)) + 1j
w, bias = op.variables(w=6, bias=())

SPLITTABLE = {
    "sparse": op.Sparse(UNEVEN),
    "even sparse, with columns": op.Sparse(scipy.sparse.eye_array(7)).bind(np.ones((7, 2))),
    "intercept": X @ w - 2 * bias,
    "weighted views": op.Diagonal(_rng.random((7, 5))) @ (op.Radon((3, 3), 7, 5) @ op.DCT((3, 3))),
    "coils": op.Mask(MAPS[0].real > 0, MAPS.shape)
    @ op.FFT(MAPS.shape, (1, 2))
    @ op.CoilSensitivities(MAPS),
}


@pytest.mark.parametrize("name", SPLITTABLE)
def test_a_block_of_an_operator_gives_those_rows(rng, name):
    L = SPLITTABLE[name]
    x = jax.tree.map(lambda space: rng.normal(size=space.shape), L.domain)
    y = rng.normal(size=L.codomain.shape)

    @jax.jit
    def both(L):
        selection = Selection(1, 3, len(y))
        block, some = L.select_rows(selection), selection.take(jnp.asarray(y))
        some = jnp.where(selection.is_real(y.ndim), some, 0)
        whole = L(x)[1::3], L.adjoint(selection.put(jnp.zeros(y.shape), some))
        return (block(x)[: len(whole[0])], block.adjoint(some)), whole

    for found, expected in zip(*map(jax.tree.leaves, both(L)), strict=True):
        assert_allclose(found, expected, atol=1e-12)


def lasso(weight=3.0):
    return afba.Problem(f=fn.L1(weight), h=fn.LeastSquares(X, TARGET))


def test_raw_lasso_in_uneven_blocks_repeats_itself_and_resumes():
    method, x = afba.Randomized(7, jax.random.key(3)), cp.Variable(6)
    cp.Problem(cp.Minimize(cp.sum_squares(X @ x - TARGET) / 2 + 3 * cp.norm1(x))).solve("CLARABEL")
    whole, file = afba.solve(lasso(), method), io.BytesIO()
    assert_allclose(whole.x * UNITS, x.value * UNITS, atol=1e-4)

    part = afba.solve(lasso(), method, max_steps=11, throw=False)
    afba.save(file, part)
    stored = afba.load(io.BytesIO(file.getvalue()), lasso(), method)
    assert_array_equal(afba.solve(lasso(), method, resume=stored).x, whole.x)
    other = afba.solve(lasso(), afba.Randomized(7, 4), max_steps=11, throw=False)
    assert not np.array_equal(other.x, part.x)


def test_batches_and_derivatives_match_the_default():
    def slopes(method):
        fit = jax.grad(lambda weight: afba.solve(lasso(weight), method).x @ UNITS)
        return jax.vmap(fit)(jnp.array([0.1, 3.0]))

    assert_allclose(slopes(afba.Randomized(5)), slopes(None), rtol=1e-5)


def test_a_loss_in_g_beside_smooth_terms_has_the_right_duals():
    g = fn.Quantile(0.3).shift(TARGET), fn.L1(0.5)
    h = fn.SquaredL2(UNITS**2) + fn.Logistic(np.sign(TARGET)) @ X
    problem = afba.Problem(g=g, L=(scipy.sparse.csr_array(X), op.Difference(6)), h=h)
    found, expected = afba.solve(problem, afba.Randomized(5)), afba.solve(problem, afba.Newton())
    assert_allclose(found.x * UNITS, expected.x * UNITS, atol=1e-4)
    assert_allclose(found.y[0], expected.y[0], atol=1e-3)


@pytest.mark.parametrize("kind, passes", [("CT", 48), ("PET", 64)])
def test_the_default_takes_it_for_tomography_and_needs_few_passes(rng, kind, passes):
    image = np.float32(shepp_logan_phantom()[8::8, 8::8])
    A, tv = op.Radon(image.shape, 60), fn.L21(1.0) @ op.Gradient(image.shape)
    if kind == "CT":
        fit = fn.LeastSquares(A, A(image) + np.float32(0.1 * rng.normal(size=A.codomain.shape)))
    else:
        fit = fn.Poisson(np.float32(rng.poisson(np.asarray(A(5 * image)) + 1))).shift(-1.0) @ A
    objective = fit + tv + fn.NonNegative()
    early = afba.minimize(objective, max_steps=passes, throw=False)
    solution = afba.minimize(objective)
    assert solution.method == "Randomized" and solution.x.dtype == np.float32
    assert objective(early.x) < objective(solution.x) * (1 + 1e-4)


def test_parts_in_different_units_are_scaled_by_the_data(rng):
    """An image in metres, and an offset for each detector."""
    image = np.float32(20 * shepp_logan_phantom()[8::16, 8::16])
    A, (u, r) = op.Radon(image.shape, 24, 36, spacing=1e-3), op.variables(u=image.shape, r=36)
    offsets = np.float32(0.05 * (np.arange(36) % 9 == 0))
    b = np.asarray(A(image)) + offsets + np.float32(1e-3 * rng.normal(size=(24, 36)))
    prior = fn.L21(2e-6) @ (op.Gradient(image.shape) @ u) + fn.L1(0.01) @ r + fn.NonNegative() @ u
    objective = fn.SquaredL2(center=b) @ (A @ u + r) + prior
    solution = afba.minimize(objective, method=afba.Randomized(), max_steps=1000)
    assert_array_equal(np.asarray(solution.x["r"]) > 0.025, offsets > 0)


@pytest.mark.parametrize(
    "problem, options, message",
    [
        (afba.Problem(g=fn.L21(), L=op.Gradient((4, 4))), {}, "views of an X-ray transform"),
        (afba.Problem(g=fn.L2(), L=X), {}, "sum over entries"),
        (afba.Inclusion(M=np.eye(2)), {}, "needs a `Problem`"),
        (afba.Problem(g=fn.L1(), L=X, h=fn.Smooth(jnp.sum)), {}, "`lipschitz`"),
        (lasso(), {"blocks": 51}, "only 50"),
        (lasso(), {"blocks": 0}, "`blocks`"),
        (lasso(), {"key": 0.5}, "`key`"),
    ],
)
def test_what_cannot_be_split_is_named(problem, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        afba.solve(problem, afba.Randomized(**options))
