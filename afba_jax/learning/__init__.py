"""Learning through the solver: an unrolled layer, bilevel training and a gradient check."""

from afba_jax.learning.checks import check_gradient
from afba_jax.learning.layer import Iterate, UnrolledAFBA
from afba_jax.learning.result import Fit, FitError
from afba_jax.learning.training import fit

__all__ = ["Fit", "FitError", "Iterate", "UnrolledAFBA", "check_gradient", "fit"]
