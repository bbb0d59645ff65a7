"""Four virtual CPU devices, and a reading of the programs that are compiled for them."""

import functools
import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
SPARE_THREADS = {"PJRT_NPROC": "16"}  # a device holds one for each of its `crossings`


def on_four_devices(module, *arguments, x64=True):
    """Run a test module as a script, since the device count is fixed when JAX starts."""
    env = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": str(x64)}
    command = [sys.executable, "-m", module, *arguments]
    subprocess.run(command, env=os.environ | SPARE_THREADS | env, cwd=ROOT, check=True, timeout=600)


def crossings(text):
    """The lines of loops and branches that may still exchange data when the next exchange starts.

    On a CPU, XLA starts exchanges in the order of the program, but waits for a loop or a branch
    to end only if its result is needed. Two exchanges at once can starve virtual devices of
    threads, and between hosts their messages can be swapped.
    """
    found = re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    bodies = {name: re.findall(r"%(\S+) = (.*)", body) for name, body in found}
    assert bodies

    def names(line):
        return re.findall(r"%([\w.\-]+)", line.split("metadata=")[0])

    def called(line):
        is_nested = re.search(r" (while|conditional|call)\(", line)
        return [name for name in names(line) if name in bodies] if is_nested else []

    @functools.cache
    def exchanges(line):
        is_one = re.search(r" (collective-permute|all-[\w-]+|reduce-scatter)\(", line)
        return bool(is_one) or any(exchanges(i) for name in called(line) for _, i in bodies[name])

    crossed = []
    for body in bodies.values():
        needs = {}
        for name, line in body:
            needs[name] = {name}.union(*(needs.get(operand, ()) for operand in names(line)))
        ordered = [(name, line) for name, line in body if exchanges(line)]
        for (name, line), (following, _) in itertools.pairwise(ordered):
            if called(line) and name not in needs[following]:
                crossed.append(line)
    return crossed
