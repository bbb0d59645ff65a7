"""Time per step and memory as problems grow, and the fixed cost of a small solve outside `jit`.

`python -m bench.growth horizon` instead times whole solves of ever longer control problems.
"""

import argparse

import jax
import numpy as np
from scipy import sparse

import afba_jax as afba
from afba_jax import functions as fn
from bench import report
from bench.cases import denoising, long_horizon
from bench.worker import best_time, timed

STEPS = 64, 128  # both within one phase of the method, so their difference is steps and tests


def total_bytes(program):
    memory = program.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def cost(problem, size):
    """Nanoseconds a step, and bytes of data, result and temporaries, for each unit of `size`."""

    def solve(problem, steps):
        return afba.solve(problem, rtol=0, max_steps=steps, throw=False).x

    program = jax.jit(solve).lower(problem, 0).compile()
    short, long = (
        best_time(lambda n: program(problem, n).block_until_ready(), n)[0] for n in STEPS
    )
    total = total_bytes(program)
    return [f"{(long - short) / (STEPS[1] - STEPS[0]) / size * 1e9:.1f} ns", f"{total / size:.0f}"]


def image(side, rng):
    return [f"{side}²", *cost(denoising.problem(rng.random((side, side), np.float32)), side**2)]


def matrix(nonzeros, rng):
    """An LP with as many rows as columns, and ten entries to a row on average, placed at random."""
    n = nonzeros // 10
    entries = rng.normal(size=nonzeros).astype(np.float32), rng.integers(n, size=(2, nonzeros))
    A, q = sparse.coo_array(entries, (n, n)), rng.random(n, np.float32)
    program = afba.quadratic_program(None, q, A, -1.0, 1.0, -1.0, 1.0)
    return [f"{nonzeros:.0e}", *cost(program, nonzeros)]


def overhead(rng):
    problem = afba.Problem(f=fn.L1(), h=fn.LeastSquares(rng.normal(size=(10, 5)), rng.random(10)))

    def hundred(solve):
        return [solve(problem).x.block_until_ready() for _ in range(100)]

    solves = afba.solve, jax.jit(afba.solve)
    for solve in solves:
        solve(problem)
    return [report.duration(best_time(hundred, solve)[0] / 100) for solve in solves]


def horizon(stages):
    """A plain solve, beside Clarabel at its default tolerance."""

    def solve(problem):
        solution = afba.solve(problem, throw=False)
        return solution.x, solution.steps

    d = long_horizon.generate(stages)
    d |= long_horizon.reference(d)
    building, problem = timed(lambda: jax.device_put(long_horizon.problem(d)))
    compiling, program = timed(lambda: jax.jit(solve).lower(problem).compile())
    seconds, (x, steps) = best_time(lambda: jax.block_until_ready(program(problem)))
    theirs = best_time(long_horizon.clarabel_qp(d), 1e-8)[0]
    return [
        f"{stages:,}",
        *map(report.duration, (building, compiling, seconds)),
        f"{int(steps):,}",
        f"{long_horizon.error(d, np.asarray(x)):.1e}",
        f"{total_bytes(program) / 1e6:,.1f} MB",
        report.duration(theirs),
    ]


def horizons(stages):
    jax.config.update("jax_enable_x64", True)
    header = ["Stages", "Build", "Compile", "Solve", "Steps", "Error", "Memory", "Clarabel"]
    print(report.table("Six masses on springs, float64", header, map(horizon, stages)))


def sizes():
    rng, header = np.random.default_rng(0), ["Size", "Time a step", "Bytes"]
    rows = [image(side, rng) for side in (512, 1024, 2048, 4096)]
    print(report.table("TV denoising, float32, for each pixel", header, rows), flush=True)
    rows = [matrix(10**power, rng) for power in (5, 6, 7)]
    print(report.table("A sparse LP, float32, for each nonzero", header, rows))
    print(report.table("A 10×5 lasso", ["Outside jit", "Under jit"], [overhead(rng)]))


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.growth", description=__doc__)
    parser.add_argument("part", nargs="?", choices=["sizes", "horizon"], default="sizes")
    parser.add_argument(
        "--stages", nargs="+", type=int, default=[300, 1000, 3000], help="for `horizon`"
    )
    options = parser.parse_args()
    if options.part == "horizon":
        horizons(options.stages)
    else:
        sizes()


if __name__ == "__main__":
    main()
