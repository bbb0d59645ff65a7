"""A cone's volume in slabs on four virtual CPU devices, against one device."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.problems.scans import in_slabs
from tests.scaling.virtual import crossings, on_four_devices

_rng = np.random.default_rng(0)


def put(array, *spec, kind=AxisType.Auto, shape=(4,)):
    mesh = jax.make_mesh(shape, tuple("ij"[: len(shape)]), (kind,) * len(shape))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*spec)))


def helix(shape=(16, 6, 7), views=32, heights=None):
    heights = np.linspace(-8, 8, views) if heights is None else heights
    angles = np.arange(views) * np.pi / 4.5
    return op.ConeBeam(shape, angles, (4, 12), source_distance=12.0, heights=heights)


def products():
    """Wide cones reach beyond the next device, and the last scans divide evenly in no axis."""
    wide = {"source_distance": 6.0, "spacing": (0.5, 1, 1)}
    scans = [
        op.ConeBeam((16, 6, 7), 8, (20, 12), source_distance=12.0, offset=0.3),
        op.ConeBeam((8, 6, 7), 8, (12, 12), curved=True, detector_spacing=(0.4, 1.0), **wide),
        op.ConeBeam((4, 6, 7), 8, (40, 12), **wide),
        op.ConeBeam((24, 6, 7), 8, (4, 12), **wide),
        helix(),
        op.ConeBeam((9, 6, 7), 7, (11, 12), source_distance=12.0),
        helix((5, 6, 7), 13, _rng.uniform(-6, 6, 13)),
    ]

    @jax.jit
    def each(A, x, y):
        return A(x), A.adjoint(y), A.fbp(y) if A.heights is None else 0

    for A in scans:
        x, y = _rng.random(A.shape), _rng.random(A.codomain.shape)
        spread = put((x, y))  # a trace does not show that they are replicated
        assert "collective_permute" in each.lower(A, *spread).as_text()
        for ours, theirs in zip(each(A, *spread), each(A, x, y), strict=True):
            assert_allclose(ours, theirs, atol=1e-12)


def derivatives():
    x, y = _rng.random((16, 6, 7)), _rng.random((32, 4, 12))

    @jax.jit
    @jax.grad
    def slopes(given):
        x, heights = given
        return jnp.sum((helix(heights=heights)(x) - y) ** 2)

    heights = np.linspace(-8, 8, 32) + 0.01
    for ours, theirs in zip(slopes((put(x, "i"), heights)), slopes((x, heights)), strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


def objective(A, sinogram):
    return fn.LeastSquares(A, sinogram) + fn.L21(0.1) @ op.Gradient(A.shape) + fn.NonNegative()


def solves():
    """The plain call, on either kind of axis, for either layout and on a grid of devices."""
    circle = op.ConeBeam((16, 12, 12), 16, (20, 20), source_distance=30.0)
    explicit, grid = {"kind": AxisType.Explicit}, {"shape": (2, 2)}

    def solved(A, sinogram, x0):
        return afba.minimize(objective(A, sinogram), x0=x0, rtol=1e-3)

    for A, spec, has_start, options, call in (
        (circle, (None, "i"), False, explicit, solved),
        (circle, (None, ("i", "j")), False, grid, jax.jit(solved)),
        (helix((16, 12, 12), 64), ("i",), True, {}, solved),
    ):
        sinogram, start = A(_rng.random(A.shape)), np.zeros(A.shape)
        x0 = put(start, "i", **options) if has_start else None
        found, expected = call(A, put(sinogram, *spec, **options), x0), solved(A, sinogram, None)
        assert found.method == "Randomized" and found.steps == expected.steps
        assert_allclose(found.x, expected.x, atol=1e-8)
        large = [leaf for leaf in jax.tree.leaves(found) if leaf.ndim == 3]
        assert all(4 * leaf.addressable_data(0).size == leaf.size for leaf in large)


def memory():
    """No device holds a whole volume or sinogram, and only bands of rows travel."""
    A = op.ConeBeam((64, 48, 48), 128, (64, 80), source_distance=256.0)
    sinogram = np.zeros(A.codomain.shape, np.float32)

    def compiled(sinogram):
        solved = jax.jit(lambda b: afba.minimize(objective(A, b), throw=False).x)
        return solved.lower(sinogram).compile()

    def size(program):
        used = program.memory_analysis()
        return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes

    one, four = compiled(sinogram), compiled(put(sinogram, None, "i"))
    assert size(four) < 0.4 * size(one)
    text = four.as_text()
    assert not re.search(r"all-gather|all-to-all|\[64,48,48\]|\[128,64,80\]", text)
    rows = [int(n) for n in re.findall(r"\[\d+,(\d+),80\]\S* collective-permute", text)]
    assert rows and max(rows) <= 6
    assert all("jit(_begin)" in line for line in crossings(text))


def uneven_blocks():
    """A block of two views cannot be shared by four devices, and must not be gathered for that."""
    A = helix((16, 12, 12), 48)
    sinogram, x0 = put(np.ones(A.codomain.shape), "i"), put(np.zeros(A.shape), "i")
    problem = in_slabs(afba.as_problem(objective(A, sinogram)), x0)
    state = jax.jit(lambda problem, x0: afba.Randomized().init(problem, x0))(problem, x0)
    step = jax.jit(lambda problem, state: afba.Randomized().step(problem, state))
    assert not re.search(r"\[(48|2,24),4,12\]", step.lower(problem, state).compile().as_text())


def plans():
    """Replicated weights leave the slabs on, and `explain` needs only the sinogram's type."""
    A, found = op.ConeBeam((32, 32, 32), 32, (32, 48), source_distance=128.0), []

    def explained(weights, sinogram):
        fit = fn.SquaredL2(weights, center=sinogram) @ A
        found.append(afba.explain(fit + fn.L21(0.1) @ op.Gradient(A.shape)))

    ones = np.ones(A.codomain.shape)
    data = put(ones, kind=AxisType.Explicit), put(ones, None, "i", kind=AxisType.Explicit)
    explained(*data)
    jax.eval_shape(explained, *data)
    assert repr(found[0]) == "Plan(Randomized)" and "on each of 4 devices" in found[0].memory
    assert found[1].memory == found[0].memory


@pytest.mark.parametrize("check", [products, derivatives, solves, memory, uneven_blocks, plans])
def test_slabs(check):
    on_four_devices(__name__, check.__name__, x64=check is not memory)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
