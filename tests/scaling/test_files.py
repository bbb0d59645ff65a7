"""`save` and `load` on four virtual CPU devices, each case in a process of its own."""

import io
import sys
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.storage import archive, pieces
from tests.scaling.virtual import on_four_devices
from tests.storage import cases

_rng = np.random.default_rng(0)
IMAGE, SQUARE, VOLUME = _rng.random((16, 12)), _rng.normal(size=(16, 16)), _rng.random((8, 6, 6))


def mesh_of(count=4, name="i", kind=AxisType.Auto):
    return Mesh(np.array(jax.devices()[:count]), (name,), axis_types=(kind,))


def put(array, mesh, *spec):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*spec)))


def denoising(noisy):
    return afba.Problem(f=fn.SquaredL2(center=noisy), g=fn.L21(0.1), L=op.Gradient(noisy.shape))


def stopped(problem, steps, method=None, **options):
    return afba.solve(problem, method, max_steps=steps, throw=False, **options)


def vectors(solution):
    return jax.tree.leaves((solution.x, solution.y, solution.state.state))


def shards(solution, shape):
    """The shapes of the shards of all arrays of this shape."""
    return {a.sharding.shard_shape(shape) for a in vectors(solution) if a.shape == shape}


def assert_equal(found, expected):
    for ours, theirs in zip(vectors(found), vectors(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def assert_alike(found, expected):
    assert_equal(found, expected)
    for ours, theirs in zip(vectors(found), vectors(expected), strict=True):
        assert ours.sharding.is_equivalent_to(theirs.sharding, ours.ndim)
        assert jax.typeof(ours).sharding == jax.typeof(theirs).sharding


def continues(path, problem, method=None, **options):
    part = stopped(problem, 5, method, **options)
    afba.save(path, part)
    loaded = afba.load(path, problem, method)
    assert_alike(loaded, part)
    unbroken = stopped(problem, 12, method, **options)
    assert unbroken.steps == 12
    assert_alike(stopped(problem, 12, method, resume=loaded), unbroken)
    return loaded


def image(path):
    for kind in AxisType.Auto, AxisType.Explicit:
        mesh = mesh_of(kind=kind)
        problem = denoising(put(IMAGE, mesh, "i"))
        part = continues(path, problem)
        assert shards(part, IMAGE.shape) == {(4, 12)}
        with jax.set_mesh(mesh):
            afba.save(stream := io.BytesIO(), part)
            assert_alike(afba.load(io.BytesIO(stream.getvalue()), problem), part)


def rows(path):
    """x has the shape of the data, but is replicated."""
    mesh = mesh_of()
    fit = fn.LeastSquares(put(SQUARE, mesh, "i"), put(SQUARE[0], mesh, "i"))
    assert continues(path, afba.Problem(f=fn.L1(0.1), h=fit)).x.is_fully_replicated


def cone(path):
    """No datum has the shape of x."""
    A, method = op.ConeBeam(VOLUME.shape, 16, source_distance=20.0), afba.Randomized(2)
    mesh, sinogram = mesh_of(kind=AxisType.Explicit), A(VOLUME)

    def scan(sinogram):
        return afba.as_problem(fn.LeastSquares(A, sinogram) + fn.L21(0.1) @ op.Gradient(A.shape))

    problem, x0 = scan(put(sinogram, mesh, "i")), put(VOLUME / 2, mesh, "i")
    assert shards(continues(path, problem, method, x0=x0), A.shape) == {(2, 6, 6)}
    halves = scan(put(sinogram, mesh_of(2, "other"), "other"))
    assert shards(afba.load(path, halves, method), A.shape) == {(4, 6, 6)}
    assert shards(afba.load(path, problem, method, x0=put(VOLUME, mesh)), A.shape) == {A.shape}

    afba.save(path, afba.load(path, scan(sinogram), method))
    assert "sharding" not in np.load(path)
    assert shards(afba.load(path, problem, method), A.shape) == {A.shape}
    assert shards(afba.load(path, problem, method, x0=x0), A.shape) == {(2, 6, 6)}


def scans(path):
    """The default takes random blocks in slabs, and full steps if only the views are shared out."""
    A = op.ConeBeam((16, 12, 12), 16, (12, 12), source_distance=40.0)  # both have one shape
    mesh, sinogram = mesh_of(kind=AxisType.Explicit), A(_rng.random(A.shape))

    def scan(sinogram, A=A):
        return afba.as_problem(fn.LeastSquares(A, sinogram) + fn.L21(0.1) @ op.Gradient(A.shape))

    by_rows = scan(put(sinogram, mesh, None, "i"))
    other = op.ConeBeam(A.shape, 16, (20, 20), source_distance=40.0)
    by_views = scan(put(other(np.ones(A.shape)), mesh, "i"), other)
    assert continues(path, by_views).method.startswith("Halpern")
    assert continues(path, by_rows).method == "Randomized"
    afba.save(path, afba.load(path, scan(sinogram)))
    assert afba.load(path, by_rows).x.sharding.shard_shape(A.shape) == (4, 12, 12)


def moved(path):
    grid = jax.make_mesh((2, 2), ("a", "b"), 2 * (AxisType.Auto,))
    images = {
        (16, 12): IMAGE,
        (4, 12): put(IMAGE, mesh_of(), "i"),
        (16, 3): put(IMAGE, mesh_of(), None, "i"),
        (8, 12): put(IMAGE, mesh_of(2, "j", AxisType.Explicit), "j"),
        (16, 4): put(IMAGE, mesh_of(3), None, "i"),
        (8, 6): put(IMAGE, grid, "a", "b"),
    }
    part = stopped(denoising(IMAGE), 5)
    afba.save(path, part)
    for source in images.values():
        afba.save(other := path.with_name("other.npz"), afba.load(path, denoising(source)))
        np.testing.assert_array_equal(np.load(other)["x"], part.x)
        for shard, target in images.items():
            loaded = afba.load(other, denoising(target))
            assert_equal(loaded, part)
            assert shards(loaded, IMAGE.shape) == {shard}
            assert {a.sharding.num_devices for a in vectors(loaded)} == {
                IMAGE.size / np.prod(shard)
            }
    problem = denoising(images[4, 12])
    later = stopped(problem, 12, resume=afba.load(other, problem))
    np.testing.assert_allclose(later.x, stopped(denoising(IMAGE), 12).x, atol=1e-12)


def older(_):
    x0 = put(np.zeros(16), mesh_of(), "i")
    for file in cases.FOLDER / "fourier", cases.FOLDER.with_name("format2") / "fourier.npz":
        loaded = afba.load(file, cases.deblurring(), x0=x0)
        assert_equal(loaded, afba.load(file, cases.deblurring()))
        assert shards(loaded, (16,)) == {(4,)}


def batch(path):
    mesh = mesh_of(kind=AxisType.Explicit)
    solved = jax.vmap(lambda b: stopped(cases.lasso(b), 5))(put(IMAGE[:, :4], mesh, "i"))
    afba.save(path, solved)
    with jax.set_mesh(mesh):
        loaded = afba.load(path, cases.lasso())
    assert_alike(loaded, solved)
    np.testing.assert_array_equal(loaded.accuracy, solved.accuracy)
    assert shards(loaded, (16, 6)) == {(4, 6)}


def memory(path):
    pieces.BLOCK_BYTES = archive.BLOCK_BYTES = 2**19
    large = _rng.random((2, 1024, 1024))
    problem = afba.Problem(f=fn.L1(0.1), h=fn.SquaredL2(center=put(large, mesh_of(), None, "i")))
    part, sizes = stopped(problem, 1), []
    afba.save(path, part)  # compiling takes memory too
    tracemalloc.start()
    afba.save(path, part)
    assert tracemalloc.get_traced_memory()[1] < large.nbytes / 4

    # A CPU device may keep the host's copy of its shard, so only the excess counts.
    def upload(array, *device, upload=jax.device_put):
        sizes.append(array.nbytes)
        return upload(array, *device)

    jax.device_put = upload
    loaded = afba.load(path, problem)
    kept, peak = tracemalloc.get_traced_memory()
    assert max(sizes) == large.nbytes / 4 and peak - kept < large.nbytes / 2
    assert_alike(loaded, part)


@pytest.mark.parametrize("check", [image, rows, cone, scans, moved, older, batch, memory])
def test_a_file_keeps_the_sharding(check, tmp_path):
    on_four_devices(__name__, check.__name__, tmp_path)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]) / "part.npz")
