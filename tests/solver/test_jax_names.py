"""`base/internal` knows a few of JAX's private parts by name, so a renaming must not pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

from afba_jax.base.internal import is_eager, is_plain, stencil_width
from afba_jax.base.internal.rerun import opened

SPACE = jax.ShapeDtypeStruct((6,), np.float32)


def test_the_trace_outside_any_transformation():
    seen = []
    jax.jit(lambda: seen.append(is_eager(np.ones(2))))()
    assert is_eager(np.ones(2)) and seen == [False]


@pytest.mark.parametrize(
    "tied",
    [
        lambda x: x.view(np.int32),
        lambda x: jax.pure_callback(np.sin, SPACE, x),
        lambda x: jax.ffi.ffi_call("any", SPACE)(x),
        lambda x: jax.random.bits(jax.random.key(0)),
    ],
    ids=["bitcast", "callback", "ffi", "random"],
)
def test_operations_that_are_tied_to_their_types(tied):
    assert is_plain(jax.nn.softplus, SPACE) and not is_plain(tied, SPACE)


def test_the_operations_of_a_stencil():
    def stencil(x):
        ends = jnp.pad(x[1:], (0, 1)), jnp.concatenate([jnp.zeros(1, x.dtype), x[:-1]])
        return jnp.where(np.arange(6) > 2, -ends[0] * 2, ends[1] / 2) + x - x.astype(np.float16)

    transposed = jax.linear_transpose(lambda x: x[2:] - x[:-2], SPACE)
    assert stencil_width(lambda y: transposed(y[:4])[0], SPACE) == 2
    with jax.numpy_dtype_promotion("standard"):
        assert stencil_width(stencil, SPACE) == 2


def test_the_mark_of_a_value_that_varies_by_device():
    mesh, by_device = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,)), PartitionSpec("i")
    both = jax.shard_map(
        jnp.add, mesh=mesh, in_specs=(by_device, PartitionSpec()), out_specs=by_device
    )
    (call,) = opened(jax.make_jaxpr(both)(SPACE, SPACE)).eqns
    assert "pvary" in [equation.primitive.name for equation in opened(call.params["jaxpr"]).eqns]
