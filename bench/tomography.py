"""Reconstructions in float32: random blocks beside full steps, and the cost of a cone-beam volume.

`passes` counts steps until the objective is within 1e-4 of the least that a long run of either
method finds. It reads them at the stopping tests, so they are rounded up to a multiple of 16 or 32.
"""

import argparse

import jax
import numpy as np
import skimage.data
from skimage.transform import resize

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.methods.metrics import DiagonalMetric
from afba_jax.methods.splittings.lifted import Lifted
from bench import imaging, report
from bench.worker import best_time, timed

SIDE, VIEWS, TARGET = 128, 180, 1e-4
CASES = [  # the scan, the image, the weight of TV and the blocks
    ("CT", "phantom", 1.0, 30),
    ("CT", "phantom", 10.0, 30),
    ("CT", "camera", 5.0, 30),
    ("CT", "coins", 50.0, 30),
    ("CT", "camera", 5.0, 10),
    ("CT", "phantom", 10.0, 60),
    ("PET", "phantom", 1.0, 30),
]
FULL_STEPS = afba.Halpern(Lifted(DiagonalMetric()))  # the default where nothing splits


def scan(kind, name, weight, rng):
    image = skimage.data.shepp_logan_phantom() if name == "phantom" else imaging.photograph(name)
    A, D = op.Radon((SIDE, SIDE), VIEWS), op.Gradient((SIDE, SIDE))
    clean = np.asarray(A(resize(image, A.shape).astype(np.float32)))
    if kind == "CT":
        noisy = clean + 0.01 * clean.max() * rng.normal(size=clean.shape)
        fit = fn.LeastSquares(A, noisy)
    else:
        fit = fn.Poisson(rng.poisson(clean + 2.0)).shift(-2.0) @ A
    return afba.as_problem(fit + fn.L21(weight) @ D + fn.NonNegative())


@jax.jit
def fixed(problem, method, steps):
    solution = afba.solve(problem, method, rtol=0, max_steps=steps, throw=False, history=True)
    return solution.history.steps, solution.history.objective


def passes():
    rng, rows = np.random.default_rng(0), []
    for *case, blocks in CASES:
        problem, methods = scan(*case, rng), (afba.Randomized(blocks), FULL_STEPS)
        runs = jax.device_get(
            [fixed(problem, m, n) for m, n in zip(methods, (192, 512), strict=True)]
        )
        least = min(np.nanmin(values) for _, values in runs)
        row = [*map(str, case), str(blocks)]
        for method, (steps, values) in zip(methods, runs, strict=True):
            reached = steps[values <= least * (1 + TARGET)]
            count = int(reached[0] if len(reached) else steps.max())
            seconds, _ = timed(lambda *a: jax.block_until_ready(fixed(*a)), problem, method, count)
            bound = "" if len(reached) else "> "
            row += [f"{bound}{count}", bound + report.duration(seconds)]
        rows.append(row)
    header = ["Scan", "Image", "Weight", "Blocks", "Passes", "Time", "Full steps", "Their time"]
    print(report.table(f"TV at {SIDE}², {VIEWS} views, to {TARGET:.0e}", header, rows), flush=True)


def ellipsoids(side):
    z, y, x = np.ix_(*3 * [np.linspace(-1, 1, side)])
    body = (x / 0.7) ** 2 + (y / 0.9) ** 2 + (z / 0.8) ** 2 < 1
    return np.float32(0.5 * body + 0.5 * ((x - 0.2) ** 2 + y**2 + (z - 0.3) ** 2 < 0.06))


def volume(side, steps=8):
    """As many views as the side has voxels, on a detector of side × 1.5 side."""
    truth, rng = ellipsoids(side), np.random.default_rng(0)
    A = op.ConeBeam(truth.shape, side, (side, 3 * side // 2), source_distance=3.0 * side)
    clean = np.asarray(A(truth))
    noisy = np.float32(clean + 0.02 * clean.max() * rng.normal(size=clean.shape))
    start, tv = A.fbp(noisy, "hann"), fn.L21(side / 4) @ op.Gradient(truth.shape)
    problem = afba.as_problem(fn.LeastSquares(A, noisy) + tv + fn.NonNegative())

    def solve(problem, start, steps, rtol=0):
        return afba.solve(
            problem, afba.Randomized(), x0=start, rtol=rtol, max_steps=steps, throw=False
        ).x

    def size(program):
        used = program.memory_analysis()
        total = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
        return f"{total / truth.size:.0f}"

    program, tested = (jax.jit(solve).lower(problem, start, 0, *r).compile() for r in [(), (1e-3,)])
    (setup, _), (seconds, x) = (
        timed(lambda n: np.asarray(program(problem, start, n)), n) for n in (0, steps)
    )
    pair = best_time(lambda: A.gram(start).block_until_ready())[0]
    errors = (f"{np.linalg.norm(x - truth) / np.linalg.norm(truth):.1%}" for x in (start, x))
    times = map(report.duration, (pair, setup, (seconds - setup) / steps))
    return [f"{side}³", *times, size(program), size(tested), *errors]


def cone():
    header = ["Volume", "A*A", "Setup", "A pass", "Bytes a voxel", "With a tolerance"]
    header += ["Error of FDK", "After 8 passes"]
    print(report.table("Cone-beam TV, started from FDK", header, [volume(n) for n in (64, 128)]))


def main():
    parts = {"passes": passes, "cone": cone}
    parser = argparse.ArgumentParser(prog="python -m bench.tomography", description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="both by default")
    chosen = parser.parse_args().part
    for part in [parts[chosen]] if chosen else parts.values():
        part()


if __name__ == "__main__":
    main()
