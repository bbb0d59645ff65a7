"""The cost of a plain Chambolle-Pock step on TV denoising, beside a fused C loop on one thread.

The error is the largest distance from the same iteration in NumPy, which shows that both do the
same work.
"""

import ctypes
import os
import subprocess
from pathlib import Path

import numpy as np

from bench import imaging
from bench.cases import OURS, Runner, jitted
from bench.cases.denoising import DTYPE, NOISE, WEIGHT, generate, problem  # noqa: F401
from bench.peers import OUT

TITLE, TARGET = "1000 plain TV steps, 512²", 1e-4
COUNT, TAU, SIGMA = 1000, 0.25, 0.49


def reference(d):
    x, y = np.zeros_like(d["noisy"]), np.zeros((2, *d["noisy"].shape))
    for _ in range(COUNT):
        old, x = x, (x + TAU * (d["noisy"] - imaging.gradient_adjoint(y))) / (1 + TAU)
        y = imaging.project(y + SIGMA * imaging.gradient(2 * x - old), WEIGHT)
    return {"iterate": x}


def error(d, x):
    return np.abs(x - d["iterate"]).max()


def ours(d):
    import afba_jax as afba

    def solve(steps, noisy):
        method = afba.ChambollePock(TAU, SIGMA)
        return afba.solve(problem(noisy), method, rtol=0, max_steps=steps, throw=False).x

    return jitted(solve, d["noisy"])


def fused_c(d):
    flags = ["-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC"]
    source, library = Path(__file__).with_suffix(".c"), OUT / "step.so"
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", library], check=True)
    iterate, b = ctypes.CDLL(str(library)).iterate, d["noisy"]
    iterate.argtypes = [ctypes.c_int] * 3 + [ctypes.c_float] * 3 + [np.ctypeslib.ndpointer()] * 4
    rows, n = b.shape

    def run(steps):
        x, down, right = (np.zeros(size, DTYPE) for size in (b.size, b.size + n, b.size + 1))
        iterate(steps, rows, n, TAU, SIGMA, WEIGHT, b, x, down, right)
        return x.reshape(b.shape)

    return run


RUNNERS = {OURS: Runner(ours, efforts=[COUNT]), "C": Runner(fused_c, efforts=[COUNT])}
