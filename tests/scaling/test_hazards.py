"""What hangs or overflows only in a batch, or at a size that no test can run."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op


def above_both(A, B):
    g = fn.SemidefiniteCone(), fn.SemidefiniteCone().shift(B)
    return afba.solve(afba.Problem(f=fn.SquaredL2(center=A), g=g, L=(op.Identity(),) * 2))


def test_two_batches_of_eigendecompositions_end():
    subprocess.run([sys.executable, __file__], check=True, timeout=300)


def fit(A):
    return afba.Problem(f=fn.LeastSquares(A, A[:, 0]), g=fn.L1(0.1), L=A)


def trend(A):
    return afba.Problem(f=fn.SquaredL2(center=jnp.tile(A.ravel(), 200)), g=fn.L1(), L=TREND)


TREND = op.Difference(3200, order=2)
SOLVES = {
    "spectral": lambda A: above_both(A, A.T),
    "nuclear": lambda A: afba.minimize(fn.SquaredL2(center=A) + fn.Nuclear()),
    "factorised": lambda A: afba.solve(fit(A)),
    "banded": lambda A: afba.solve(trend(A)),
    "newton": lambda A: afba.solve(fit(A), afba.Newton()),
    "named": lambda A: afba.solve(fit(A), afba.ChambollePock()),
}


@pytest.mark.parametrize("name", SOLVES)
def test_no_lapack_call_takes_a_batch(name):
    def loss(A):
        solution = SOLVES[name](A)
        return jnp.sum(solution.x**2) + solution.objective

    text = jax.jit(jax.vmap(jax.grad(loss))).lower(np.ones((3, 4, 4))).as_text()
    first_operands = re.findall(r"custom_call @lapack.*? : \(tensor<((?:\d+x)*)", text)
    assert first_operands and max(shape.count("x") for shape in first_operands) == 2


def test_a_gpu_takes_the_batch_whole():
    prox = jax.jit(fn.SemidefiniteCone().prox).trace(np.ones((3, 4, 4)))
    assert "while" not in prox.lower(lowering_platforms=("cuda",)).as_text()


def denoised(b):
    return fn.SquaredL2(center=b) + fn.L21(0.1) @ op.Gradient(b.shape)


def scanned(b):
    A = op.ConeBeam(b.shape, len(b), b.shape[1:], source_distance=4.0 * len(b))
    return fn.LeastSquares(A, b) + fn.L21(0.01) @ op.Gradient(b.shape) + fn.NonNegative()


@pytest.mark.parametrize("model", [denoised, scanned])
def test_more_entries_than_an_int32_counts(model):
    def solved(b):
        return afba.minimize(model(b)).x

    volume = jax.ShapeDtypeStruct((1400,) * 3, np.float32)
    with jax.enable_x64(False):
        for function in solved, jax.grad(lambda b: solved(b).sum()):
            assert jax.eval_shape(function, volume) == volume


def test_indices_beyond_an_int32_are_kept_or_refused():
    assert op.Subsample([2**31 + 5], (2048,) * 3).indices[0] == 2**31 + 5
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"`selection`.*jax_enable_x64"):
        op.Subsample([2**31 + 5], (2048,) * 3)
    with jax.enable_x64(False):
        assert op.Subsample([5], (2048,) * 3).indices[0] == 5


def test_the_nufft_names_its_limit():
    def gram(n):
        A = op.NUFFT(np.zeros((4, 3), np.float32), (n,) * 3)
        return jax.eval_shape(A.gram, jax.ShapeDtypeStruct(A.shape, np.complex64))

    assert gram(320).shape == (320,) * 3
    with pytest.raises(ValueError, match=r"`shape`.*320³"):
        gram(321)


if __name__ == "__main__":
    A, B = np.random.default_rng(0).normal(size=(2, 32, 16, 16)).astype(np.float32)
    B = B + B.mT
    x = above_both(A, B).x
    assert min(np.linalg.eigvalsh(x).min(), np.linalg.eigvalsh(x - B).min()) > -1e-2
