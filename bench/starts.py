"""First calls, each in a fresh process: `python -m bench.starts`.

The tables show what a first call takes outside `jit`, what it gains by using less of XLA's
optimiser, and what the compilation cache spares a second process.
"""

import functools
import sys
import tempfile
from unittest import mock

import jax
import numpy as np
from scipy import sparse

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax.solver.running import compilation, execute
from bench import peers, report
from bench.cases import denoising, long_horizon
from bench.worker import best_time, timed

rng = np.random.default_rng(0)
STEPS = 1024


def lasso(rows, columns):
    fit = fn.LeastSquares(rng.normal(size=(rows, columns)), rng.normal(size=rows))
    return afba.Problem(f=fn.L1(), h=fit)


def qp(n):
    root, A = rng.normal(size=(2, 2 * n, n))
    return afba.quadratic_program(root.T @ root, 10 * rng.normal(size=n), A, -1.0, 1.0)


def lp(n):
    A = sparse.random_array((n, n), density=10 / n, rng=rng, data_sampler=rng.standard_normal)
    return afba.quadratic_program(None, rng.normal(size=n), A, -1.0, 1.0, -1.0, 1.0)


PROBLEMS = {
    "Lasso, 30×20": lambda: lasso(30, 20),
    "QP, 20 variables": lambda: qp(20),
    "Sparse LP, 10,000 nonzeros": lambda: lp(1000),
    "Control over 30 stages": lambda: long_horizon.problem(long_horizon.generate(30)),
    "TV denoising, 64²": lambda: denoising.problem(rng.random((64, 64))),
}
CALLS = {
    "plain": afba.solve,
    "under `jit`, with `throw=False`": jax.jit(functools.partial(afba.solve, throw=False)),
    "under `jit`, with `throw=True`": jax.jit(afba.solve),
}


def first_call(name, optimiser):
    """Seconds for the plain call, and for a warm step, in float64."""
    jax.config.update("jax_enable_x64", True)
    problem = PROBLEMS[name]()
    opening = compilation.opening if optimiser == "chosen" else lambda _: compilation.Opening()

    def solve(**options):
        return jax.block_until_ready(afba.solve(problem, throw=False, **options))

    def stepped():
        return solve(rtol=0, max_steps=STEPS)

    with mock.patch.object(execute, "opening", opening):
        first, taken = timed(solve)[0], int(stepped().steps)
        return first, best_time(stepped)[0] / taken


def cached_call(name, folder):
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    problem = denoising.problem(rng.random((128, 128), np.float32))
    return timed(lambda: jax.block_until_ready(CALLS[name](problem)))[:1]


def in_fresh_process(function, *arguments):
    command = [sys.executable, "-m", "bench.starts", function.__name__, *arguments]
    return [float(word) for word in peers.call("solve", command, 300).split()]


def main():
    rows = []
    for name in PROBLEMS:
        chosen, full = (in_fresh_process(first_call, name, way) for way in ("chosen", "full"))
        firsts = report.duration(chosen[0]), report.duration(full[0])
        rows.append([name, *firsts, f"{chosen[1] / full[1]:.1f}"])
    header = ["Problem", "First call", "Fully optimised", "Warm steps, over fully optimised"]
    print(report.table("A first call outside `jit`", header, rows), flush=True)

    rows = []
    for name in CALLS:
        with tempfile.TemporaryDirectory() as folder:
            times = [in_fresh_process(cached_call, name, folder)[0] for _ in range(2)]
        rows.append([name, *map(report.duration, times)])
    print(report.table("With the compilation cache", ["Call", "First process", "Second"], rows))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(*globals()[sys.argv[1]](*sys.argv[2:]))
    else:
        main()
