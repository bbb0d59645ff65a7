"""Rules that make a function from others."""

from afba_jax.functions.calculus.derived import Conjugate, Scaled, Shifted
from afba_jax.functions.calculus.sums import add

__all__ = ["Conjugate", "Scaled", "Shifted", "add"]
