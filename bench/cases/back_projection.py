"""The adjoint of `projection`, on the Gaussian's sinogram."""

import numpy as np
from scipy.special import i0e

from bench.cases.projection import DTYPE, SIDE, TARGET, VIEWS, WIDTH, error, generate, runners

__all__ = ["DTYPE", "TARGET", "error", "generate"]
TITLE, RUNNERS = "X-ray back-projection, 512², 360 views", runners(is_adjoint=True)


def reference(d):
    squares = ((np.arange(SIDE) - (SIDE - 1) / 2) / WIDTH) ** 2
    return {"exact": VIEWS * np.sqrt(2 * np.pi) * WIDTH * i0e((squares + squares[:, None]) / 4)}
