"""TV denoising of one image across two processes: `python notebooks/two_hosts.py`.

Both run on this machine and talk over loopback only. On a cluster, start one process on each host,
replace `join` by `jax.distributed.initialize()`, and keep `denoise` as it is.
"""

import functools
import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxlib import _jax

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op

HOSTS, LOOPBACK = 2, "127.0.0.1"
IMAGE = np.random.default_rng(0).random((64, 48), np.float32)


def join(rank, port):
    # By default the coordinator listens on every interface, and the CPU's collectives on the
    # address of the host's name. JAX has no setting for the latter.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname=LOOPBACK)
    address = f"{LOOPBACK}:{port}"
    jax.distributed.initialize(
        address, HOSTS, rank, coordinator_bind_address=address, initialization_timeout=120
    )


def solve(noisy):
    f, g = fn.SquaredL2(center=noisy), fn.L21(0.1)
    return afba.solve(afba.Problem(f=f, g=g, L=op.Gradient(noisy.shape)))


def denoise():
    """Each process supplies its own rows of the image, and gets back the same rows of x."""
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    by_rows = NamedSharding(mesh, PartitionSpec("rows"))
    return solve(jax.make_array_from_callback(IMAGE.shape, by_rows, lambda rows: IMAGE[rows]))


def free_port():
    with socket.create_server((LOOPBACK, 0)) as server:
        return server.getsockname()[1]


def main():
    if len(sys.argv) == 1:
        port = str(free_port())
        hosts = [subprocess.Popen([sys.executable, __file__, str(i), port]) for i in range(HOSTS)]
        sys.exit(any([host.wait() for host in hosts]))  # noqa: C419 (wait for every one)
    join(*map(int, sys.argv[1:]))
    solution = denoise()
    rows = solution.x.addressable_shards[0].index[0]
    print(
        f"rows {rows.start} to {rows.stop}: {solution.status}, objective {solution.objective:.4f}"
    )


if __name__ == "__main__":
    main()
