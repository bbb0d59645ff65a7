"""Repeated calls outside `jit`: what a callable adds to a warm solve, and whether memory grows.

`python -m bench.calls [CALLS]` prints both tables.
"""

import gc
import sys

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from bench import report
from bench.worker import timed

rng = np.random.default_rng(0)
A, b = jnp.asarray(rng.normal(size=(30, 20))), jnp.asarray(rng.normal(size=30))
signs, image = jnp.sign(b), jnp.asarray(rng.random((64, 64)))

# Each problem is built afresh at every call, with a matrix and with a callable.
PAIRS = {
    "L": lambda M: afba.Problem(f=fn.SquaredL2(), g=fn.L1().shift(b), L=M),
    "`LeastSquares`": lambda M: afba.Problem(f=fn.L1(), h=fn.LeastSquares(M, b)),
    "`Smooth`, with `softplus`": lambda M: afba.Problem(
        f=fn.L1(),
        h=fn.Smooth(lambda x: jax.nn.softplus(-signs * M(x)).sum(), lipschitz=30.0)
        if callable(M)
        else fn.SmoothComposition(fn.Logistic(signs), M),
    ),
}


def warm_time(build, matrix):
    def solve():
        problem = build(matrix())
        return afba.solve(problem, x0=np.zeros(20), rtol=0, max_steps=32, throw=False)

    return np.median([timed(solve)[0] for _ in range(100)])


def denoised(noisy, L=None):
    L = op.Gradient(image.shape) if L is None else L
    return afba.solve(afba.Problem(f=fn.SquaredL2(center=noisy), g=fn.L1(0.01), L=L), rtol=1e-2).x


def shrinkage(noisy):
    return afba.Problem(f=fn.L1(0.1), h=fn.SquaredL2(center=noisy))


CALLS = {
    "`grad`": lambda: jax.grad(lambda noisy: denoised(noisy)[0, 0])(image + 0),
    "`vmap`": lambda: jax.vmap(denoised)(jnp.stack([image, image.T])),
    "`solve_batch`": lambda: afba.solve_batch(shrinkage, jnp.stack([image, image.T])),
    "a fresh callable": lambda: denoised(image, lambda x, scale=image + 1: jnp.diff(scale * x)),
}


def growth(call, count):
    def after(calls):
        for _ in range(calls):
            jax.block_until_ready(call())
        gc.collect()
        return np.array([psutil.Process().memory_info().rss, len(jax.live_arrays())])

    before = after(50)
    memory, arrays = after(count) - before
    return [f"{memory / 1e6:+.1f} MB", f"{arrays:+d}"]


def main(count):
    rows = [
        [
            name,
            *(report.duration(warm_time(build, M)) for M in (lambda: A, lambda: lambda x: A @ x)),
        ]
        for name, build in PAIRS.items()
    ]
    print(
        report.table("A warm solve of 32 steps", ["Term", "Matrix", "Callable"], rows), flush=True
    )
    if count:
        rows = [[name, *growth(call, count)] for name, call in CALLS.items()]
        print(report.table(f"Growth over {count} calls", ["Call", "Memory", "Live arrays"], rows))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
