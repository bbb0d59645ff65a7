import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.base.internal import stored


@pytest.mark.parametrize("dtype", [bool, np.float32, np.float64, np.complex64])
def test_stored_changes_no_value(dtype):
    x = np.array([[0, -1.1, 3e30], [1e-30, 0.7, 2]])
    x = (x + 1j * x[::-1] if dtype is np.complex64 else x).astype(dtype)
    for store in stored, jax.jit(stored), jax.jit(jax.vmap(stored, 1, 1)):
        np.testing.assert_array_equal(store(jnp.asarray(x)), x, strict=True)


def test_stored_has_the_derivatives_of_the_identity():
    x = jnp.array([1.0, -2.0])
    hessian = jax.jit(jax.hessian(lambda x: jnp.sum(stored(x) ** 3)))(x)
    np.testing.assert_array_equal(hessian, np.diag(6 * x))


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="reads the CPU's compiled program")
def test_a_stored_formula_gets_one_kernel_of_its_own():
    def kernels(store):
        def readers(x):
            y = store(x * x + 1)
            return x * y + 2, x - 3 * y

        lowered = jax.jit(readers).lower(np.zeros((96, 96), np.float32))
        return lowered.compile().as_text().count(" fusion(")

    assert kernels(stored) == kernels(lambda x: x) + 1


def denoise(noisy, method=None):
    f, L = fn.SquaredL2(center=noisy), op.Gradient(noisy.shape)
    return afba.solve(afba.Problem(f=f, g=fn.L21(0.1), L=L), method, throw=False).x


def denoise_plainly(noisy):
    return denoise(noisy, afba.ChambollePock())


def lassos(A):
    def lasso(b):
        return afba.solve(afba.Problem(f=fn.L1(), h=fn.LeastSquares(A, b)), throw=False).x

    return jax.vmap(lasso)(A)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="reads the CPU's compiled program")
@pytest.mark.parametrize("solve", [denoise, denoise_plainly, lassos])
def test_a_step_copies_no_iterate(solve):
    program = jax.jit(solve).lower(np.zeros((96, 96), np.float32)).compile().as_text()
    blocks = {block.split()[0]: block for block in program.split("\n\n") if block.strip()}
    bodies = [blocks[name] for name in re.findall(r"body=(%[\w.-]+)", program)]
    innermost = [body for body in bodies if not re.search(r" (while|call)\(", body)]
    steps = [body for body in innermost if "while/body/while/body" in body]
    assert steps and not any(re.search(r"\[96,96\]\S* copy\(", step) for step in steps)
