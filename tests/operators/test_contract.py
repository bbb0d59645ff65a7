"""What every operator promises. A public operator without a case here fails the suite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse
from jax.flatten_util import ravel_pytree

from afba_jax import operators as op

_rng = np.random.default_rng(2)
A, K = _rng.normal(size=(3, 4)), _rng.normal(size=(3, 3))
Z = A + 1j * _rng.normal(size=(3, 4))


def convolution(edges, mode):
    return op.Convolution(K, (4, 5), edges), lambda x: scipy.ndimage.convolve(x, K, mode=mode)


def differences(x):
    return [np.diff(x, axis=axis, append=np.take(x, [-1], axis)) for axis in range(x.ndim)]


# Each operator with its formula in NumPy, where there is a short one.
CASES = {
    "identity": (op.Identity((4,)), lambda x: x),
    "real": (op.Real((4,)), np.real),
    "diagonal": (op.Diagonal(Z[0]), lambda x: Z[0] * x),
    "mask": (op.Mask(A > 0), lambda x: x * (A > 0)),
    "subsample": (op.Subsample([2, 0, 2], (4,)), lambda x: x[[2, 0, 2]]),
    "matrix": (op.Matrix(Z), lambda x: Z @ x),
    "sparse": (op.Sparse(scipy.sparse.csr_array(Z * (A > 0))), lambda x: Z * (A > 0) @ x),
    "incidence": (op.incidence([(0, 1), (2, 1)], 3), lambda x: x[1] - x[::2]),
    "gradient": (op.Gradient((3, 2, 2)), differences),
    "symmetrised": (op.SymmetrisedGradient((3, 4)), None),
    "periodic": convolution("periodic", "wrap"),
    "zero": convolution("zero", "constant"),
    "reflect": convolution("reflect", "reflect"),
    "fft": (op.FFT((3, 4)), lambda x: np.fft.fft2(x, norm="ortho")),
    "dct": (op.DCT((3, 4)), lambda x: scipy.fft.dctn(x, norm="ortho")),
    "wavelet": (op.Wavelet((8,), "db2", 2), None),
    "radon": (op.Radon((4, 4), 3), None),
    "callable": (op.LinearMap(jnp.cumsum, (4,)), np.cumsum),
    "algebra": (
        2j * op.Matrix(A).H @ op.Matrix(Z) - op.Identity(),
        lambda x: 2j * A.T @ Z @ x - x,
    ),
    "stack": (op.Stack((A, op.Identity())), lambda x: (A @ x, x)),
    "hstack": (op.HStack((A, K)), lambda x: A @ x[0] + K @ x[1]),
    "blocks": (op.block_matrix([[A, None], [A, K]]), lambda x: (A @ x[0], A @ x[0] + K @ x[1])),
}
COMPLEX = {"real", "diagonal", "matrix", "sparse", "fft", "algebra"}


def test_every_operator_is_enrolled():
    public = {name for name in op.__all__ if isinstance(getattr(op, name), type)} - {"Operator"}
    assert public <= {type(L).__name__ for L, _ in CASES.values()}


@pytest.mark.parametrize(("precision", "tol"), [(np.float64, 1e-11), (np.float32, 3e-5)])
@pytest.mark.parametrize("name", CASES)
def test_contract(name, precision, tol, rng):
    L, formula = CASES[name]
    dtype = np.result_type(precision, np.complex64) if name in COMPLEX else precision

    def probes(space):
        """A basis over the reals, and the map from its vectors into `space`."""
        flat, unravel = ravel_pytree(jax.tree.map(lambda a: np.zeros(a.shape, dtype), space))
        basis = np.eye(flat.size, dtype=dtype)
        return np.concatenate([basis, 1j * basis]) if name in COMPLEX else basis, unravel

    (xs, as_x), (ys, as_y) = probes(L.domain), probes(L.codomain)

    def run(xs, ys):
        images = jax.vmap(lambda x: ravel_pytree(L(as_x(x)))[0])(xs)
        return images, jax.vmap(lambda y: ravel_pytree(L.H(as_y(y)))[0])(ys), L.norm()

    compiled = jax.jit(run, compiler_options={"xla_backend_optimization_level": 0})
    images, sources, bound = map(np.asarray, compiled(xs, ys))
    assert images.real.dtype == sources.real.dtype == precision
    dense = (ys.conj() @ images.T).real
    np.testing.assert_allclose((sources.conj() @ xs.T).real, dense, atol=tol)
    norm = np.linalg.norm(dense, 2)
    assert norm * (1 - tol) <= bound <= 1.5 * norm
    if name == "wavelet":
        np.testing.assert_allclose(dense.T @ dense, np.eye(8), atol=tol)
    if formula is not None:
        weights = rng.normal(size=len(xs)).astype(precision)
        expected = formula(jax.tree.map(np.asarray, as_x(weights @ xs)))
        flat = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(expected)])
        np.testing.assert_allclose(weights @ images, flat, atol=10 * tol)
