"""Model predictive control of a robot that balances on wheels. Its P is ill-conditioned.

The data is from the MPC test set of qpbenchmark: see `bench.mpc`.
"""

from bench import mpc
from bench.mpc import BATCH, DTYPE, RUNNERS, TARGET, error, reference  # noqa: F401

TITLE, ROBOT = f"{BATCH} QPs of a balancing robot, 50 variables", "WHLIPBAL"


def generate():
    return mpc.mixtures(ROBOT)
