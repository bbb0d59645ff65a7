"""The two-process example gives the answer of one process, and listens on loopback alone."""

import ipaddress
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from notebooks import two_hosts

WORKER = """
import json, sys
import psutil
from notebooks import two_hosts

two_hosts.join(*map(int, sys.argv[1:]))
rows = two_hosts.denoise().x.addressable_data(0).tolist()
print(json.dumps([rows, [(s.laddr.ip, s.status) for s in psutil.Process().net_connections()]]))
"""


def test_two_processes():
    port, root = str(two_hosts.free_port()), Path(__file__).parents[2]
    commands = [[sys.executable, "-c", WORKER, str(rank), port] for rank in range(2)]
    hosts = [subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE) for command in commands]
    try:
        reports = [json.loads(host.communicate(timeout=300)[0].splitlines()[-1]) for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    whole = np.concatenate([rows for rows, _ in reports])
    np.testing.assert_allclose(whole, two_hosts.solve(two_hosts.IMAGE).x, atol=1e-4)
    for _, sockets in reports:
        assert any(status == "LISTEN" for _, status in sockets)
        for text, _ in sockets:
            address = ipaddress.ip_address(text)
            assert (getattr(address, "ipv4_mapped", None) or address).is_loopback
