"""Model predictive control of a walking humanoid, as a linear inverted pendulum.

The data is from the MPC test set of qpbenchmark: see `bench.mpc`.
"""

from bench import mpc
from bench.mpc import BATCH, DTYPE, RUNNERS, TARGET, error, reference  # noqa: F401

TITLE, ROBOT = f"{BATCH} QPs of a walking robot, 16 variables", "LIPMWALK"


def generate():
    return mpc.mixtures(ROBOT)
