"""The paper's preconditioners, from which automatic steps follow."""

from afba_jax.methods.metrics.adaptive import AdaptiveMetric
from afba_jax.methods.metrics.base import Metric, Scaling
from afba_jax.methods.metrics.diagonal import DiagonalMetric
from afba_jax.methods.metrics.fourier import FourierMetric
from afba_jax.methods.metrics.geometry import Geometry

__all__ = ["AdaptiveMetric", "DiagonalMetric", "FourierMetric", "Geometry", "Metric", "Scaling"]
