"""What two values of a nonlinear M show: how steep it is, and whether it is monotone."""

from typing import NamedTuple

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.methods import tuning

_ROUNDING = 16


class Secant(NamedTuple):
    move: Vector
    """d = z − z̄."""
    change: Vector
    """Mz − Mz̄."""
    slope: Scalar
    """Their lengths' ratio, rounding aside. It is infinite where M is not finite."""
    rise: Scalar
    """The same for the part of the change along d."""
    refutes_monotonicity: Flag
    has_room: Flag
    """Whether a longer step could move z further. It cannot at a vertex that solves the problem."""

    def allows(self, gamma: Scalar, smoothness: Scalar | float = 0.0) -> Flag:
        """Whether the halfspace lies at least ‖d‖²/(4γ) deep."""
        return gamma * (self.rise + smoothness / 4) <= 3 / 4

    def next_norm(self, norm: Scalar, gamma: Scalar, is_safe: Flag) -> Scalar:
        """The estimate of the Lipschitz constant, after a step γ from the estimate `norm`."""
        lowered = jnp.where(norm > 0, norm, 1 / gamma) / tuning.SECANT_FALL
        seen = jnp.maximum(self.slope, jnp.where(self.has_room, lowered, norm))
        raised = jnp.clip(self.slope, tuning.OVERFLOW_RISE / gamma, tuning.MOST_RISE / gamma)
        return tree.stop_gradient(jnp.where(is_safe, seen, raised))


def measured(z: Vector, z_bar: Vector, Mz: Vector, Mz_bar: Vector, norm: Scalar) -> Secant:
    """`norm` is about the Lipschitz constant, and so tells how much cancels inside M."""
    move, change = tree.subtract((z, Mz), (z_bar, Mz_bar))
    d, e, z, values = tree.stop_gradient((move, change, z, (Mz, Mz_bar)))
    eps, length = jnp.finfo(norm.dtype).eps, tree.norm(d)
    along, terms = tree.safe_divide(tree.dot(d, e), length), tree.norm(values) + norm * tree.norm(z)

    def relative(size: Scalar) -> Scalar:
        ratio = tree.safe_divide(jnp.maximum(size - _ROUNDING * eps * terms, 0), length)
        return jnp.where(jnp.isfinite(terms), ratio, jnp.inf)

    # This verdict ends a solve. So it also allows for constants that cancel, as in eᶻ − 1 near 0.
    doubt = eps**0.5 * terms + _ROUNDING**2 * eps * norm * tree.size(z) ** 0.5
    force, size = tree.norm(values), tree.norm(z)
    has_room = (length > _ROUNDING * eps * size) | ((force > 0) & (force < norm * size))
    return Secant(move, change, relative(tree.norm(e)), relative(along), along < -doubt, has_room)
