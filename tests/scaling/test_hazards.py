"""What hangs or overflows only in a batch, or at a size that no test can run."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.base.internal import batching, by_lapack, one_at_a_time, with_float64
from afba_jax.base.linalg.dense import thin_svd
from tests.scaling.virtual import ROOT, on_four_devices


def above_both(A, B):
    g = fn.SemidefiniteCone(), fn.SemidefiniteCone().shift(B)
    return afba.solve(afba.Problem(f=fn.SquaredL2(center=A), g=g, L=(op.Identity(),) * 2))


def test_two_batches_of_eigendecompositions_end():
    subprocess.run([sys.executable, "-m", __name__, "eigh"], check=True, cwd=ROOT, timeout=300)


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


@pytest.mark.parametrize("shape", [(1024, 8), (8, 1024)])
def test_a_thin_matrix_has_no_square_factor_on_a_gpu(rng, shape, monkeypatch):
    x = rng.normal(size=(*shape, 2)) @ [1, 1j]
    text = (
        jax.jit(lambda x: fn.Nuclear().prox(x))
        .trace(x)
        .lower(lowering_platforms=("cuda",))
        .as_text()
    )
    assert "gesvd" in text and "1024x1024" not in text

    monkeypatch.setattr(jax.lax, "platform_dependent", lambda x, cuda, default: cuda(x))
    U, values, VH = map(np.asarray, thin_svd(jnp.asarray(x)))
    np.testing.assert_allclose(U * values @ VH, x, atol=1e-10)
    np.testing.assert_allclose(values, np.linalg.svd(x, compute_uv=False))


def own_program(A):
    P = A.T @ A + jnp.eye(4, dtype=A.dtype)
    return afba.solve(afba.quadratic_program(P, A[0], A, -0.1, 0.1), throw=False).x


def logistic(A):
    """Nearly separable, so that it needs the finish unless A is small."""
    h = fn.Smooth(lambda x: jax.nn.softplus(A @ x).sum(), lipschitz=jnp.sum(A**2) / 4)
    problem = afba.Problem(f=fn.L1(1e-3), h=h)
    return afba.solve(problem, x0=jnp.zeros_like(A[0]), throw=False)


def linear_program(A):
    problem = afba.quadratic_program(None, A[0], A, -1.0, 1.0, -1.0, 1.0)
    return afba.solve(problem, throw=False).x


def nonlinear(A):
    M = afba.monotone.Lipschitz(lambda z: (A - A.T) @ z + z**3 + z - A[0])
    return afba.solve(afba.Inclusion(fn.NonNegative(), M), x0=jnp.zeros_like(A[0]), throw=False).x


BATCHES = {
    "own matrices": own_program,
    "finish": linear_program,
    "nonlinear": nonlinear,
    "gradient": jax.grad(lambda A: own_program(A).sum()),
}


def factorised_on_a_gpu(function, *arguments):
    """The type of the matrices of each factorisation and triangular solve, such as 7x4x4xf32."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    calls = r"(?:custom_call @cu(?:solver|blas)|stablehlo\.(?:cholesky|triangular_solve))"
    return re.findall(calls + r".*? : \(?tensor<(\w+f\d\d)>", text)


@pytest.mark.parametrize("name", BATCHES)
def test_a_gpu_factorises_all_members_at_once(name):
    with jax.enable_x64(False):
        types = factorised_on_a_gpu(jax.vmap(BATCHES[name]), np.ones((37, 4, 4), np.float32))
    assert types and all(type_.startswith("37x") for type_ in types), types
    assert name != "finish" or any(type_.endswith("f64") for type_ in types)


def large(v):
    """It has a temporary of 32 MB, in float64."""

    def factorised(v):
        matrix = jnp.diag(v.astype(np.float64))
        return by_lapack(jnp.linalg.cholesky, matrix).sum(0).astype(v.dtype)

    return one_at_a_time(lambda v: with_float64(factorised, v), v)


@pytest.mark.parametrize(
    ("batch", "chunk"),
    [((1024,), "8x"), ((5,), "5x"), ((9,), "5x"), ((64, 2), "4x2x"), ((2, 64), "8x")],
)
def test_a_gpu_takes_large_members_in_chunks(batch, chunk):
    function = jax.vmap(large) if len(batch) == 1 else jax.vmap(jax.vmap(large))
    with jax.enable_x64(False):
        types = factorised_on_a_gpu(function, jax.ShapeDtypeStruct((*batch, 2048), np.float32))
    assert types == [chunk + "2048x2048xf64"]


@pytest.mark.parametrize("jit_is_off", [False, True])
def test_a_batch_outside_jit(jit_is_off, rng):
    A, b = rng.normal(size=(3, 4, 4)), rng.normal(size=4)
    with jax.disable_jit(jit_is_off):
        x = jax.vmap(lambda A: by_lapack(jnp.linalg.solve, A, b))(A)
    np.testing.assert_allclose(x, np.linalg.solve(A, b))


def lower_as_for_a_gpu():
    """For the rest of this process. Matrices this small do not wait for LAPACK's thread pool."""
    mlir.register_lowering(batching._members, mlir.lower_fun(batching._elsewhere), platform="cpu")
    jax.clear_caches()


def check_solves():
    """In float32, so the finish is widened. Only some members need it, and chunks are uneven."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5, 12, 4)) * np.geomspace(0.01, 100, 4)
    A[:, :, 0], A[::2] = -np.abs(A[:, :, 0]), rng.normal(size=(3, 12, 4))

    def solved():
        solution = jax.jit(jax.vmap(logistic))(A.astype(np.float32))
        return solution.x, solution.steps

    expected, steps = solved()
    assert 0 < np.sum(steps == 1024) < len(steps), "the finish comes at step 1024"
    lower_as_for_a_gpu()
    batching._CHUNK_BYTES = 2**12
    found, same_steps = solved()
    np.testing.assert_array_equal(same_steps, steps)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def check_chunks():
    lower_as_for_a_gpu()
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(16, 4, 4)), rng.normal(size=(4, 7))

    def member(A, b):
        def solved(A, b):
            x = by_lapack(jnp.linalg.solve, A, b)
            return jax.lax.cond(A[0, 0] > 0, lambda: x, lambda: A @ b)

        return one_at_a_time(lambda pair: solved(*pair), (A, b))

    expected = np.where(A[:, :1, :1] > 0, np.linalg.solve(A, B[None]), A @ B)
    for room in 1, 2, 4, 32, 128:
        batching._CHUNK_BYTES = room * A[0].nbytes
        nested = jax.jit(jax.vmap(jax.vmap(member, (None, 1), 1), (0, None)))
        np.testing.assert_allclose(nested(A, B), expected)

    batching._CHUNK_BYTES = 4 * A[0].nbytes
    mesh, rows = jax.make_mesh((4,), ("i",), (AxisType.Auto,)), PartitionSpec("i")
    sharded, batch = jax.device_put(A, NamedSharding(mesh, rows)), jax.vmap(member, (0, None))
    mapped = jax.shard_map(batch, mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows)
    for function in batch, mapped:
        np.testing.assert_allclose(jax.jit(function)(sharded, B[:, 0]), expected[..., 0])

    def rolled(A):
        return one_at_a_time(lambda A: jax.lax.cond(A[0, 0] > 0, jnp.cos, jnp.sin, A), A)

    program = jax.jit(jax.vmap(rolled)).lower(sharded).compile()
    assert not re.search(r"all-gather|all-to-all|collective-permute", program.as_text())
    assert program(sharded).sharding.is_equivalent_to(sharded.sharding, 3)

    def noted(number):
        seen.append(int(number))
        return number

    def if_due(number):
        def work():
            return jax.pure_callback(noted, number, number, vmap_method="sequential")

        return jax.lax.cond(number == 5, work, lambda: -number)

    seen, batching._CHUNK_BYTES = [], 2 * 8
    found = jax.jit(jax.vmap(lambda number: one_at_a_time(if_due, number)))(np.arange(8))
    assert found.tolist() == [0, -1, -2, -3, -4, 5, -6, -7] and sorted(seen) == [1, 5]


def test_members_side_by_side_have_the_same_values():
    subprocess.run([sys.executable, "-m", __name__, "solves"], check=True, cwd=ROOT, timeout=300)


def test_chunks_of_members_have_the_same_values():
    on_four_devices(__name__, "chunks")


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


def check_eigendecompositions():
    A, B = np.random.default_rng(0).normal(size=(2, 32, 16, 16)).astype(np.float32)
    B = B + B.mT
    x = above_both(A, B).x
    assert min(np.linalg.eigvalsh(x).min(), np.linalg.eigvalsh(x - B).min()) > -1e-2


if __name__ == "__main__":
    checks = {"eigh": check_eigendecompositions, "solves": check_solves, "chunks": check_chunks}
    checks[sys.argv[1]]()
