"""What every operator must satisfy. Each case pairs an operator with its formula in NumPy."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse
from jax.flatten_util import ravel_pytree

from afba_jax import operators as op
from afba_jax.base.arrays import with_precision
from afba_jax.base.linalg.linear import typed_like
from afba_jax.operators.agents import Disagreement, OwnOperators

normal = np.random.default_rng(0).normal
A, B = normal(size=(3, 4)), normal(size=(3, 2))
Z, d = normal(size=(5, 4)) + 1j * normal(size=(5, 4)), normal(size=4) + 1j * normal(size=4)
ARROW = (np.eye(20) + np.eye(20)[0] + np.eye(20)[:, :1]) * normal(size=(20, 20))
SMALL, LARGE = normal(size=(2, 3)), normal(size=(4, 3))
SPARSE = op.Sparse(scipy.sparse.csc_array(Z))
w, bias, _ = op.variables(w=(4, 2), bias=2, unused=())
STACK = np.stack([A, 2 * A, A[::-1]])
KEEP = np.array([True, False, True, True])


def forward(x, axis):
    return np.diff(x, axis=axis, append=np.take(x, [-1], axis))


def backward(x, axis):
    return np.diff(np.delete(x, -1, axis), axis=axis, prepend=0, append=0)


def symmetrised(v):
    mixed = (backward(v[0], 1) + backward(v[1], 0)) / np.sqrt(2)
    return backward(v[0], 0), mixed, backward(v[1], 1)


def convolution(kernel, edges, mode):
    formula = functools.partial(scipy.ndimage.convolve, weights=kernel[..., None], mode=mode)
    return op.Convolution(kernel, (5, 4, 2), edges), formula


CASES = {
    "identity": (op.Identity({"a": np.zeros(2), "b": np.zeros((1, 2))}), lambda x: x),
    "real": (op.Real(3), np.real),
    "diagonal": (op.Diagonal(d, (2, 4)), lambda x: d * x),
    "broadcast diagonal": (op.BroadcastDiagonal(Z[:, None], (2, 1)), lambda x: Z[:, None] * x),
    "sum of entries": (op.SumAlong((2, 3, 2), (0, -1)), lambda x: x.sum((0, 2))),
    "matrix diagonal": (op.MatrixDiagonal((2, 3, 3)), lambda x: np.einsum("kii->ki", x)),
    "trace of entries": (op.Trace((3, 3)), np.trace),
    "difference": (op.Difference((2, 24), 3), lambda x: np.diff(x, 3)),
    "named blocks": (A @ (2 * w) - bias, lambda x: 2 * A @ x["w"] - x["bias"]),
    "columns, sparse": (SPARSE.bind(np.zeros((4, 2))), lambda x: Z @ x),
    "mask": (op.Mask(KEEP), lambda x: KEEP * x),
    "subsample": (op.Subsample([4, 0, 4], (2, 3)), lambda x: x.ravel()[[4, 0, 4]]),
    "wide matrix": (op.Matrix(A, columns=2), lambda x: A @ x),
    "complex matrix": (op.Matrix(Z), lambda x: Z @ x),
    "even sparse": (SPARSE, lambda x: Z @ x),
    "uneven sparse": (op.Sparse(scipy.sparse.csr_array(ARROW)), lambda x: ARROW @ x),
    "gradient": (op.Gradient((4, 2, 3), (0, -1)), lambda x: (forward(x, 0), forward(x, 2))),
    "symmetrised gradient": (op.SymmetrisedGradient((5, 6)), symmetrised),
    "periodic slices": convolution(SMALL, "periodic", "wrap"),
    "periodic fft": convolution(LARGE, "periodic", "wrap"),
    "zero slices": convolution(SMALL, "zero", "constant"),
    "zero fft": convolution(LARGE * (1 + 2j), "zero", "constant"),
    "reflect slices": convolution(SMALL * (1 + 2j), "reflect", "reflect"),
    "reflect fft": convolution(LARGE, "reflect", "reflect"),
    "fft": (op.FFT((3, 4), axes=1), lambda x: scipy.fft.fft(x, norm="ortho")),
    "dct": (op.DCT((3, 4)), lambda x: scipy.fft.dctn(x, norm="ortho")),
    "wavelet": (op.Wavelet((8,), "db2", levels=2), None),
    "radon": (op.Radon((4, 5), [0.1, 0.9, 2.0]), None),
    "fan": (op.FanBeam((4, 5), [0.1, 0.9, 2.0], source_distance=9.0, offset=0.23), None),
    "cone": (op.ConeBeam((2, 3, 3), [0.1, 0.9, 2.0], source_distance=9.1), None),
    "coil entries": (op.CoilSensitivities(Z), lambda x: Z * x),
    "nufft": (op.NUFFT(B[:, :1], 4), lambda x: np.exp(-1j * B[:, :1] * np.arange(-2, 2)) @ x / 2),
    "agents": (
        OwnOperators(jax.vmap(op.Matrix)(STACK), A),
        lambda x: (STACK @ x[..., None])[..., 0],
    ),
    "ring": (
        Disagreement(np.array([[0, 1], [1, 2], [2, 3], [0, 3]]), Z.T),
        lambda x: (np.roll(x, -1, 0) - x,),
    ),
    "callable": (op.as_operator(lambda x: d * jnp.cumsum(x), 4), lambda x: d * np.cumsum(x)),
    "adjoint": (op.Matrix(Z).H, lambda x: Z.conj().T @ x),
    "multiple": ((2 - 1j) * op.Matrix(A), lambda x: (2 - 1j) * A @ x),
    "real multiple": (-2 * op.Matrix(Z), lambda x: -2 * Z @ x),
    "multiple of a real part": (1j * (op.Matrix(A) @ op.Real()), lambda x: 1j * A @ x.real),
    "sum": (op.Diagonal(d) - op.Identity(), lambda x: d * x - x),
    "composition": (op.FFT(4) @ op.Real(), lambda x: scipy.fft.fft(x.real, norm="ortho")),
    "stack": (op.Stack((A, op.Identity())), lambda x: (A @ x, x)),
    "blocks": (
        op.block_matrix([[A, B], [None, -op.Identity()]]),
        lambda x: (A @ x[0] + B @ x[1], -x[1]),
    ),
}
every_case = pytest.mark.parametrize("name", CASES)
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def draw(space, dtype=complex):
    rng = np.random.default_rng(1)

    def leaf(like):
        values = rng.normal(size=like.shape) + 1j * rng.normal(size=like.shape)
        return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)

    return jax.tree.map(leaf, space)


def coordinates(vector):
    """Real and imaginary parts in a row, so that maps which are only real-linear have a matrix."""
    flat = jnp.concatenate([jnp.ravel(leaf).astype(complex) for leaf in jax.tree.leaves(vector)])
    return jnp.concatenate([flat.real, flat.imag])


def matrix_of(apply, like):
    flat, unravel = ravel_pytree(like)
    basis = np.concatenate([np.eye(flat.size), 1j * np.eye(flat.size)])
    return jax.vmap(lambda e: coordinates(apply(unravel(e))))(basis).T


def assert_close(actual, expected, tolerance=1e-10):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@functools.cache
def measured(name):
    """Everything that the double-precision tests look at, from one compilation."""

    @quick_jit
    def measure(L, x, y):
        magnitudes, prepared = L.entrywise(jnp.abs), L.prepare()
        return {
            "image": L(x),
            "matrix": matrix_of(prepared, x),
            "adjoint": matrix_of(L.adjoint, y),
            "H": matrix_of(L.factorised().H, y),
            "x": coordinates(x),
            "flat image": coordinates(L(x)),
            "gram": coordinates(prepared.gram(x)),
            "solution": coordinates(prepared.factorised().solve_shifted_gram(x, 0.7)),
            "norm": L.norm(),
            "gram diagonal": L.gram_diagonal(y),
            "magnitudes": None if magnitudes is None else matrix_of(magnitudes.prepare(), x),
        }

    L = CASES[name][0]
    return jax.device_get(measure(L, draw(L.domain), draw(L.codomain)))


def test_every_operator_is_enrolled():
    def subclasses(cls):
        return {cls}.union(*map(subclasses, cls.__subclasses__()))

    def types_in(node):
        inner = jax.tree.leaves(node, lambda n: n is not node and isinstance(n, op.Operator))
        return {type(node)}.union(*(types_in(n) for n in inner if isinstance(n, op.Operator)))

    enrolled = set().union(*(types_in(L) for L, _ in CASES.values()))
    ours = {
        cls for cls in subclasses(op.Operator) if cls.__module__.startswith("afba_jax.operators")
    }
    missing = {cls.__name__ for cls in ours - enrolled if not cls.__subclasses__()}
    assert missing == {"_SomeRows"}  # it lives only within a step of `Randomized`


@pytest.mark.parametrize("name", [name for name, (_, formula) in CASES.items() if formula])
def test_matches_its_formula(name):
    L, formula = CASES[name]
    assert_close(measured(name)["image"], formula(draw(L.domain)))


@every_case
def test_prepared_and_batched_equals_plain(name):
    m = measured(name)
    assert_close(m["matrix"] @ m["x"], m["flat image"])


@every_case
def test_adjoint_is_the_conjugate_transpose(name):
    assert_close(measured(name)["adjoint"], measured(name)["matrix"].T)
    assert_close(measured(name)["H"], measured(name)["matrix"].T)


@every_case
def test_gram_and_its_shifted_inverse(name):
    m = measured(name)
    gram = m["matrix"].T @ m["matrix"]
    assert_close(m["gram"], gram @ m["x"])
    assert_close(m["solution"] + 0.7 * gram @ m["solution"], m["x"])


@every_case
def test_gram_diagonal_holds_the_squared_column_norms(name):
    m = measured(name)
    assert (m["gram diagonal"] is None) == (m["magnitudes"] is None)
    if m["magnitudes"] is not None:
        # A complex entry has two coordinates, with one column norm.
        both = jax.tree.map(
            lambda d, x: d * (1 + 1j if np.iscomplexobj(x) else 1),
            m["gram diagonal"],
            draw(CASES[name][0].domain),
        )
        assert_close(coordinates(both), (m["matrix"] ** 2).sum(0))


@every_case
def test_norm_is_safe_and_close(name):
    exact = np.linalg.norm(measured(name)["matrix"], 2)
    # The formula for zero edges ignores the cropping, which counts on so small an image.
    room = 1.3 if name.startswith("zero") else 1.05
    assert exact * (1 - 1e-14) <= measured(name)["norm"] <= exact * room


@every_case
def test_entrywise_gives_the_stored_entries(name):
    m = measured(name)
    stored = ("diagonal", "mask", "matrix", "sparse", "adjoint", "multiple", "stack", "blocks")
    assert (m["magnitudes"] is not None) == name.endswith((*stored, "entries"))
    if m["magnitudes"] is not None:
        real, imaginary = np.split(np.hsplit(m["matrix"], 2)[0], 2)
        assert_close(m["magnitudes"], np.kron(np.eye(2), np.hypot(real, imaginary)))


@every_case
def test_single_precision(name):
    L, m = CASES[name][0], measured(name)
    x = draw(L.domain, np.float32)

    @quick_jit
    def measure(L, x):
        return L.gram(x), L.norm()

    gram, norm = measure(with_precision(L, np.dtype("float32")), x)
    assert_close(coordinates(gram), m["matrix"].T @ m["matrix"] @ coordinates(x), 2e-4)
    assert np.linalg.norm(m["matrix"], 2) * (1 - 1e-7) <= float(norm) <= m["norm"] * 1.001

    def results(x):  # from double-precision fields, so that x alone sets the type
        return L(x), L.adjoint(L(x)), L.gram(x), L.solve_shifted_gram(x, np.float64(2))

    types = {leaf.dtype.name for leaf in jax.tree.leaves(jax.eval_shape(results, x))}
    assert types <= {"float32", "complex64"}


@pytest.mark.parametrize(
    "name",
    [name for name, (L, _) in CASES.items() if any(map(eqx.is_inexact_array, jax.tree.leaves(L)))],
)
def test_gradient_in_the_leaves(name):
    L = CASES[name][0]
    leaves, rest = eqx.partition(L, eqx.is_inexact_array)
    direction = jax.tree.map(lambda leaf: draw(leaf, leaf.dtype), leaves)
    x, weights = draw(typed_like(L.domain), float), draw(L.domain)

    def loss(t):
        moved = jax.tree.map(
            lambda leaf, d: leaf + jnp.asarray(t, leaf.dtype) * d, leaves, direction
        )
        image = eqx.combine(moved, rest).prepare().gram(x)
        return coordinates(image) @ coordinates(weights)

    evaluate = quick_jit(jax.value_and_grad(loss))
    difference = (evaluate(1e-6)[0] - evaluate(-1e-6)[0]) / 2e-6
    assert_close(evaluate(0.0)[1], difference, 1e-6)
