"""TV denoising at 512², float32: time to a relative objective error of 1e-4.

Each library gets the least step count, on a grid 10% apart, that reaches the error. The optimum is
bracketed by a dual bound computed here in NumPy, so it rests on no solver's word.
"""

import time

import numpy as np
import skimage.data
from skimage.restoration import denoise_tv_chambolle

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op

WEIGHT, NOISE, ERROR = 0.1, 0.1, 1e-4
noise = NOISE * np.random.default_rng(0).normal(size=(512, 512))
noisy = (skimage.data.camera() / 255 + noise).astype(np.float32)


def objective(x):
    x = np.asarray(x, float)
    down, right = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    return np.sum((x - noisy) ** 2) / 2 + WEIGHT * np.hypot(down, right).sum()


def dual_bound(y):
    down, right = np.array(y, float) / np.maximum(np.hypot(*np.array(y, float)) / WEIGHT, 1)
    down[-1], right[:, -1] = 0, 0
    divergence = np.diff(down, axis=0, prepend=0) + np.diff(right, axis=1, prepend=0)
    return -np.sum(divergence**2) / 2 - np.sum(divergence * noisy)


def ours(**options):
    f, g = fn.SquaredL2(center=noisy), fn.L21(WEIGHT)
    return afba.solve(afba.Problem(f=f, g=g, L=op.Gradient(noisy.shape)), throw=False, **options)


def timed(run):
    started = time.perf_counter()
    result = np.asarray(run())
    return time.perf_counter() - started, result


def cheapest(run, optimum):
    """The least step count that is accurate enough, and the best of three times for it."""
    grid = np.unique(np.geomspace(20, 3000, 54).astype(int)).tolist()
    low, high = -1, len(grid) - 1
    while high - low > 1:
        middle = (low + high) // 2
        reached = objective(run(grid[middle])) <= optimum * (1 + ERROR)
        low, high = (low, middle) if reached else (middle, high)
    trials = [timed(lambda: run(grid[high])) for _ in range(3)]
    return grid[high], min(t for t, _ in trials), objective(trials[0][1]) / optimum - 1


def main():
    first, _ = timed(lambda: ours(max_steps=0).x)
    warm, x = timed(lambda: ours().x)
    reference = ours(rtol=0, max_steps=2000)
    optimum = dual_bound(reference.y)
    print(f"optimum {optimum:.4f}, known to {objective(reference.x) / optimum - 1:.0e}")
    print(
        f"default tolerance: {ours().steps} steps, error {objective(x) / optimum - 1:.0e}, "
        f"{warm:.3f} s"
    )
    print(f"compilation and setup, once: {first:.2f} s")
    runs = {
        "afba-jax": lambda steps: ours(max_steps=steps).x,
        "scikit-image": lambda steps: denoise_tv_chambolle(
            noisy, WEIGHT, eps=0, max_num_iter=steps
        ),
    }
    results = {name: cheapest(run, optimum) for name, run in runs.items()}
    for name, (steps, seconds, error) in results.items():
        ratio = seconds / results["afba-jax"][1]
        print(f"{name:13} {steps:5} steps {seconds:7.3f} s  error {error:.1e}  {ratio:5.1f}×")


if __name__ == "__main__":
    main()
