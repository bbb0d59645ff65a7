"""Two processes give the answer of one, share a file, and listen on loopback alone."""

import errno
import io
import ipaddress
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import psutil
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.storage import archive
from notebooks import two_hosts
from tests.scaling.virtual import ROOT, SPARE_THREADS


def on_two_hosts(check, folder, tries=3):
    """What `check(folder)` returns in each process."""
    port, env = str(two_hosts.free_port()), os.environ | SPARE_THREADS
    command = [sys.executable, "-m", "tests.scaling.test_hosts", check.__name__, folder, port]
    with tempfile.TemporaryFile("w+") as log:
        options = {"cwd": ROOT, "env": env, "stdout": subprocess.PIPE, "stderr": log}
        hosts = [subprocess.Popen([*command, rank], **options) for rank in "01"]
        try:
            outputs = [host.communicate(timeout=300)[0] for host in hosts]
        finally:
            for host in hosts:
                host.kill()
        log.seek(0)
        errors = log.read()
    # Two messages now and then cross. See "Limits of CPU devices" in the manual.
    if "op.preamble.length <= op.nbytes" in errors and tries > 1:
        return on_two_hosts(check, folder, tries - 1)
    assert [host.returncode for host in hosts] == [0, 0], errors
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def assert_same_shards(found, expected):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert ours.sharding.is_equivalent_to(theirs.sharding, ours.ndim)
        for a, b in zip(ours.addressable_shards, theirs.addressable_shards, strict=True):
            np.testing.assert_array_equal(a.data, b.data, strict=True)


def example(folder):
    x = two_hosts.denoise(folder / "part.npz").x
    assert_same_shards(x, afba.solve(two_hosts.problem_of(two_hosts.shared_image())).x)
    sockets = [(s.laddr.ip, s.status) for s in psutil.Process().net_connections()]
    return x.addressable_data(0).tolist(), sockets


def scanned(put=lambda array, *_: array):
    A = op.ConeBeam((8, 6, 6), 8, (12, 10), source_distance=15.0)
    sinogram = put(np.float32(1 + np.cos(np.arange(960.0))).reshape(8, 12, 10), None, "i")
    objective = fn.LeastSquares(A, sinogram) + fn.L21(0.1) @ op.Gradient(A.shape)
    return afba.minimize(objective, afba.Randomized(2), max_steps=16, throw=False).x


def slabs(_):
    mesh = jax.make_mesh((jax.device_count(),), ("i",))

    def put(array, *spec):
        sharding = NamedSharding(mesh, PartitionSpec(*spec))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return scanned(put).addressable_data(0).tolist()


def test_each_host_holds_one_slab(tmp_path):
    np.testing.assert_allclose(np.concatenate(on_two_hosts(slabs, tmp_path)), scanned(), atol=1e-4)


def test_two_processes(tmp_path):
    reports, problem = on_two_hosts(example, tmp_path), two_hosts.problem_of(two_hosts.IMAGE)
    whole = np.concatenate([rows for rows, _ in reports])
    np.testing.assert_allclose(whole, afba.solve(problem).x, atol=1e-4)
    for _, sockets in reports:
        assert any(status == "LISTEN" for _, status in sockets)
        for text, _ in sockets:
            address = ipaddress.ip_address(text)
            assert (getattr(address, "ipv4_mapped", None) or address).is_loopback

    assert os.listdir(tmp_path) == ["part.npz"]
    alone = afba.solve(problem, resume=afba.load(tmp_path / "part.npz", problem))
    np.testing.assert_allclose(alone.x, whole, atol=1e-4)


def shrinkage(b):
    return afba.Problem(f=fn.L1(0.1), h=fn.SquaredL2(center=b))


def files(folder):
    mesh = jax.make_mesh((2, 2), ("host", "device"), 2 * (AxisType.Auto,))
    path, me = folder / "part.npz", jax.process_index()

    def image(*spec):
        sharding = NamedSharding(mesh, PartitionSpec(*spec))
        return jax.make_array_from_callback((64, 48), sharding, two_hosts.IMAGE.__getitem__)

    batch = jax.jit(jax.vmap(lambda b: afba.solve(shrinkage(b), throw=False)))(image("host"))
    with jax.set_mesh(mesh):
        afba.save(path, batch)
        loaded = afba.load(path, shrinkage(two_hosts.IMAGE[0]))
    assert_same_shards(*((s.x, s.steps, s.state.state) for s in (loaded, batch)))

    problem = shrinkage(image("device", "host"))
    solution = afba.solve(problem)
    afba.save(path, solution)
    assert_same_shards(afba.load(path, problem).state.state, solution.state.state)

    before, full = path.read_bytes(), OSError(errno.ENOSPC, "the disk is full")
    for failing in 0, 1:
        write = mock.Mock(side_effect=full if me == failing else archive.write)
        cause = "full" if me == failing else f"process {failing}"
        with mock.patch.object(archive, "write", write), pytest.raises(OSError, match=cause):
            afba.save(path, batch)
    with pytest.raises(OSError, match=["same path", "process 0"][me]):
        afba.save(folder / f"own{me}" / "part.npz", solution)
    with pytest.raises(OSError, match=["process 1", "folder"][me]):
        afba.save([path, folder / "absent" / "part.npz"][me], solution)
    with pytest.raises(TypeError, match="must be a path"):
        afba.save(io.BytesIO(), solution)
    assert path.read_bytes() == before

    replicated = afba.solve(shrinkage(image()))
    if me == 0:  # it has all of this one, and so waits for no other
        afba.save(folder / "replicated.npz", replicated)


def test_a_shared_file_is_written_by_all_or_left_as_it_was(tmp_path):
    for name in "own0", "own1":
        (tmp_path / name).mkdir()
    on_two_hosts(files, tmp_path)
    left = sorted(path.name for path in tmp_path.rglob("*") if path.is_file())
    assert left == ["part.npz", "replicated.npz"]
    for name in left:
        x = np.load(tmp_path / name)["x"]
        np.testing.assert_allclose(x, np.maximum(two_hosts.IMAGE - 0.1, 0), atol=1e-3)


if __name__ == "__main__":
    name, folder, port, rank = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 2 if name == "files" else 1)
    two_hosts.join(int(rank), int(port))
    print(json.dumps(globals()[name](Path(folder))))
