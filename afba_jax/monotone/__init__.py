"""Monotone operators for `Inclusion` and `ThreeOperatorInclusion`.

Where an operator is expected by its resolvent, a convex function stands for its subdifferential,
an indicator for its normal cone, a tuple for a product, and a callable for `Resolvent`.
"""

from afba_jax.monotone.maps import Cocoercive, Lipschitz, Skew, saddle
from afba_jax.monotone.resolvents import (
    Inverse,
    Linear,
    Monotone,
    NormalCone,
    Product,
    Resolvent,
    Subdifferential,
)

__all__ = [
    "Cocoercive",
    "Inverse",
    "Linear",
    "Lipschitz",
    "Monotone",
    "NormalCone",
    "Product",
    "Resolvent",
    "Skew",
    "Subdifferential",
    "saddle",
]
