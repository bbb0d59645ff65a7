"""CVXPY models: a solver for them, and a differentiable layer."""

try:
    import cvxpy  # noqa: F401
except ImportError as error:
    raise ImportError(
        'This needs CVXPY: run `pip install cvxpy`, or `pip install ".[cvxpy]"` in a clone.'
    ) from error

from afba_jax.cvxpy.layer import Layer
from afba_jax.cvxpy.solver import AFBASolver

__all__ = ["AFBASolver", "Layer"]
