"""Rules that make a function from others."""

from afba_jax.functions.calculus.compositions import Composed
from afba_jax.functions.calculus.derived import Conjugate, Scaled, Shifted
from afba_jax.functions.calculus.sums import add

__all__ = ["Composed", "Conjugate", "Scaled", "Shifted", "add"]
