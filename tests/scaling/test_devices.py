"""Sharded solves and gradients on four virtual CPU devices, against one device."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from tests.scaling.virtual import crossings, on_four_devices

_rng = np.random.default_rng(0)
A, B, IMAGE = _rng.normal(size=(64, 20)), _rng.normal(size=(8, 64)), _rng.random((64, 12))


def image(weight, noisy):
    f, g = fn.SquaredL2(center=noisy), fn.L21(weight)
    return afba.solve(afba.Problem(f=f, g=g, L=op.Gradient(noisy.shape))).x


def rows(weight, A, b):
    return afba.solve(afba.Problem(f=fn.L1(30 * weight), h=fn.LeastSquares(A, b))).x


def batch(weight, B):
    return jax.vmap(lambda b: rows(weight, A, b))(B)


CASES = {"image": (image, [IMAGE]), "rows": (rows, [A, B[0]]), "batch": (batch, [B])}


def check(case):
    solve, data = CASES[case]

    def loss(weight, *data):
        x = solve(weight, *data)
        return jnp.sum(x**2), x

    both = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    expected = both(0.1, *data)
    for axis_type in AxisType.Auto, AxisType.Explicit:
        by_rows = NamedSharding(jax.make_mesh((4,), ("i",), (axis_type,)), PartitionSpec("i"))
        sharded = jax.device_put(data, by_rows)
        program = both.lower(0.1, *sharded).compile()
        found = program(0.1, *sharded)
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4, err_msg=str(axis_type))

        for x in found[1], solve(0.1, *sharded):
            kept = x.sharding.is_equivalent_to(by_rows, x.ndim)
            assert x.is_fully_replicated if case == "rows" else kept, axis_type
        text = program.as_text()
        assert not re.search(r"all-gather|all-to-all", text), axis_type
        halos = [int(n) for n in re.findall(r"\[(\d+),\d+\]\S* collective-permute", text)]
        assert bool(halos) == (case == "image") and max(halos, default=0) < 4, axis_type


@pytest.mark.parametrize("case", CASES)
def test_sharded_data_gives_the_same_answer_without_a_gather(case):
    on_four_devices(__name__, case)


def check_order():
    by_rows = NamedSharding(jax.make_mesh((4,), ("i",), (AxisType.Auto,)), PartitionSpec("i"))
    noisy = jax.device_put(IMAGE, by_rows)

    def two_loops(a):
        return [jax.lax.fori_loop(0, n, lambda _, a: a / jnp.sum(a), a) for n in (3, 5)]

    assert crossings(jax.jit(two_loops).lower(noisy).compile().as_text())
    assert not crossings(jax.jit(image).lower(0.1, noisy).compile().as_text())


def test_a_denoising_makes_one_exchange_at_a_time():
    on_four_devices(__name__, "order")


def check_scans():
    """Views cost one sum of a volume for each adjoint, and the slices of a parallel beam none."""
    mesh, volume = jax.make_mesh((4,), ("i",)), _rng.random((8, 6, 6))
    cone, stack = op.ConeBeam(volume.shape, 16, source_distance=20.0), op.Radon(volume.shape, 6)

    def reconstruct(A, sinogram, start):
        tv = fn.L21(0.1) @ op.Gradient(volume.shape)
        options = {"x0": start, "rtol": 0, "max_steps": 16, "throw": False}
        options["method"] = afba.Randomized(2) if A.divergence else None
        return afba.minimize(fn.LeastSquares(A, sinogram) + tv, **options).x

    for A, of_y, of_x in (cone, ("i",), ()), (stack, (None, "i"), ("i",)):
        layouts = [NamedSharding(mesh, PartitionSpec(*spec)) for spec in (of_y, of_x)]
        data = [A(volume), volume / 2]
        sharded = jax.device_put(data, layouts)
        program = jax.jit(reconstruct).lower(A, *sharded).compile()
        x, text = program(A, *sharded), program.as_text()
        np.testing.assert_allclose(x, jax.jit(reconstruct)(A, *data), atol=1e-9)
        np.testing.assert_allclose(A.fbp(sharded[0]), A.fbp(data[0]), atol=1e-9)
        assert x.sharding.is_equivalent_to(layouts[1], 3)
        assert not re.search(r"all-gather|all-to-all", text)
        summed = re.findall(r"= (.*) all-reduce(?:-start)?\(", text)
        assert any(re.search(r"\[\d+,", shapes) for shapes in summed) == (A is cone)


def test_views_and_slices_stay_on_their_devices():
    on_four_devices(__name__, "scans")


def check_ring():
    """Six agents on each device pass on one row each way, and add up only scalars."""
    data = _rng.normal(size=(24, 3, 5)), _rng.normal(size=(24, 3))
    edges = [(i, (i + 1) % 24) for i in range(24)]

    def local(own):
        return afba.Problem(h=fn.LeastSquares(*own), g=fn.L1(0.1), L=op.Difference(5))

    @jax.jit
    def agree(data):
        return afba.solve(afba.consensus(local, data, edges), throw=False).x

    expected = agree(data)
    for axis_type in AxisType.Auto, AxisType.Explicit:
        by_rows = NamedSharding(jax.make_mesh((4,), ("i",), (axis_type,)), PartitionSpec("i"))
        sharded = jax.device_put(data, by_rows)
        program = agree.lower(sharded).compile()
        x, text = program(sharded), program.as_text()
        np.testing.assert_allclose(x, expected, atol=1e-5)
        assert x.sharding.is_equivalent_to(by_rows, 2)
        assert afba.consensus(local, sharded, edges).h.stack.b.sharding.is_equivalent_to(by_rows, 2)
        assert not re.search(r"all-gather|all-to-all", text), axis_type
        assert set(re.findall(r"\[([\d,]*)\]\S* collective-permute", text)) == {"1,5"}, axis_type
        summed = re.findall(r"= (.*) all-reduce(?:-start)?\(", text)
        assert summed and not re.search(r"\[\d+,|\[\d\d", "".join(summed)), axis_type


def test_a_ring_of_agents_exchanges_only_boundary_rows():
    on_four_devices(__name__, "ring")


def check_shard_map():
    """Each device of a mesh solves its own problem, whose callable closes over its own data."""

    def loss(weight, b):
        h = fn.Smooth(
            lambda x: jnp.sum((weight * A @ x - b[0]) ** 2) + jax.nn.softplus(x * b[0, 0]).sum(),
            lipschitz=9.0,
        )
        return afba.solve(afba.Problem(f=fn.L1(weight), h=h), x0=np.zeros(20)).x.sum()[None]

    def gradient(losses):
        return jax.jit(jax.value_and_grad(lambda *a: losses(*a) @ np.array([1.0, 3.0]), (0, 1)))

    mesh, rows = jax.make_mesh((2, 2), ("i", "j"), (AxisType.Auto,) * 2), PartitionSpec("i")
    mapped = jax.shard_map(loss, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows)
    found = gradient(mapped)(0.1, B[:2])
    expected = gradient(lambda w, B: jax.vmap(loss, (None, 0))(w, B[:, None])[:, 0])(0.1, B[:2])
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


def test_shard_map_sums_the_gradient_of_shared_data_once():
    on_four_devices(__name__, "shard_map")


if __name__ == "__main__":
    check(sys.argv[1]) if sys.argv[1] in CASES else globals()[f"check_{sys.argv[1]}"]()
