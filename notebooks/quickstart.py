"""Restore a blurred, noisy photograph by total-variation deblurring with box constraints.

Usage: python notebooks/quickstart.py [IMAGE] [--output PNG]

The image is blurred and noise is added here, so that the result can be scored against it.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import scipy.ndimage
import skimage.data
from matplotlib.figure import Figure
from photographs import read_photograph

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op

BLUR, NOISE, WEIGHT = 2.0, 0.02, 0.002


def restore(blurred, kernel):
    """minimize ½‖kernel ∗ x − blurred‖² + WEIGHT · TV(x) subject to 0 ≤ x ≤ 1."""
    g, L = fn.total_variation(blurred.shape, WEIGHT, channel_axis=2 if blurred.ndim == 3 else None)
    h = fn.LeastSquares(op.Convolution(kernel, blurred.shape), blurred)
    return afba.solve(afba.Problem(f=fn.Box(0.0, 1.0), h=h, g=g, L=L), rtol=1e-3)


def degrade(clean):
    taps = np.exp(-((np.arange(-6, 7) / BLUR) ** 2) / 2)
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    blurred = scipy.ndimage.gaussian_filter(clean, BLUR, mode="wrap", radius=6, axes=(0, 1))
    return blurred + NOISE * np.random.default_rng(0).normal(size=clean.shape), kernel


def psnr(image, clean):
    return -10 * np.log10(np.mean((image - clean) ** 2))


def draw(panels, path):
    height, width = next(iter(panels.values())).shape[:2]
    figure = Figure(figsize=(12, np.clip(4 * height / width, 1, 8) + 0.4), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(np.clip(image, 0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", nargs="?", type=Path, help="grey or colour, 8 or 16 bits")
    parser.add_argument("--output", type=Path, default=Path("out/quickstart.png"))
    arguments = parser.parse_args()
    try:
        clean = read_photograph(arguments.image) if arguments.image else skimage.data.camera() / 255
    except ValueError as error:
        sys.exit(str(error))

    blurred, kernel = degrade(clean)
    started = time.perf_counter()
    solution = restore(blurred, kernel)
    seconds = time.perf_counter() - started
    restored = np.asarray(solution.x)
    before, after = psnr(blurred, clean), psnr(restored, clean)
    panels = {
        "Original": clean,
        f"Before: blurred and noisy, {before:.1f} dB": blurred,
        f"After: restored, {after:.1f} dB": restored,
    }
    draw(panels, arguments.output)
    print(f"image   {' × '.join(map(str, clean.shape))}")
    print(f"status  {solution.status}")
    print(f"steps   {solution.steps}")
    print(f"time    {seconds:.2f} s, compilation included")
    print(f"PSNR    {before:.2f} dB before, {after:.2f} dB after")
    print(f"wrote   {arguments.output}")


if __name__ == "__main__":
    main()
