"""Methods: a splitting in a metric, within an acceleration. `plan.py` picks the default."""

from afba_jax.base.tree import Count
from afba_jax.methods.base import Condition, Method, State
from afba_jax.methods.metrics import Geometry

__all__ = ["Condition", "Count", "Geometry", "Method", "State"]
