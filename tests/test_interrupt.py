"""A long solve stops at Ctrl-C, and continues from a file in a new process."""

import signal
import subprocess
import sys

import pytest

PROBLEM = """
import signal

import equinox as eqx
import numpy as np

import afba_jax as afba
from afba_jax import functions as fn

A = np.random.default_rng(0).normal(size=(40, 100))
problem = afba.Problem(f=fn.L1(), g=fn.Point(A[:, :30].sum(1)), L=A)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_long_solve_and_keeps_it(tmp_path):
    # A timer raises the signal, so no callback of a progress bar can be what lets it through.
    code = """
import os, threading

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
crawl = afba.AFBA(gamma1=1e-12, gamma2=1e-12)
afba.solve(problem, crawl, rtol=0, max_steps=1, throw=False)  # compile
try:
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    afba.solve(problem, crawl, rtol=0, max_steps=2**30, throw=False)  # hours of work
except KeyboardInterrupt as interrupt:
    afba.save("part.npz", interrupt.solution)
    part = afba.load("part.npz", problem, crawl)
    assert part.steps > 1 and part.status == afba.Status.max_steps
    later = afba.solve(problem, crawl, rtol=0, max_steps=part.steps + 5, throw=False, resume=part)
    print("interrupted, then", later.steps - part.steps)
    raise
"""
    result = subprocess.run(
        [sys.executable, "-c", PROBLEM + code],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.stdout == "interrupted, then 5\n", result.stderr
    assert result.returncode == -signal.SIGINT


def test_a_new_process_resumes_a_saved_solve(tmp_path):
    save = """
eqx.tree_serialise_leaves("part.eqx", afba.solve(problem, max_steps=37, throw=False))
eqx.tree_serialise_leaves("whole.eqx", afba.solve(problem))
"""
    resume = """
like = afba.solve(problem, max_steps=0, throw=False)
part, whole = (eqx.tree_deserialise_leaves(name, like) for name in ("part.eqx", "whole.eqx"))
resumed = afba.solve(problem, resume=part)
assert part.steps == 37 < resumed.steps == whole.steps
np.testing.assert_array_equal(resumed.x, whole.x)
"""
    for code in (save, resume):
        subprocess.run([sys.executable, "-c", PROBLEM + code], cwd=tmp_path, check=True)
