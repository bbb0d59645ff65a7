"""The iterations, and the step sizes they run with."""

from afba_jax.methods.base import Condition, Count, Method, State
from afba_jax.methods.default import adapt
from afba_jax.methods.geometry import Geometry

__all__ = ["Condition", "Count", "Geometry", "Method", "State", "adapt"]
