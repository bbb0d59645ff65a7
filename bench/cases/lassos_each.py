"""The batch of lassos again, with a matrix for each member."""

from bench.cases import lassos
from bench.cases.lassos import DTYPE, RUNNERS, TARGET, WEIGHT, error, reference  # noqa: F401

TITLE = "1024 lassos of 100×200, a matrix each"


def generate():
    return lassos.generate(shared=False)
