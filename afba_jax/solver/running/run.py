"""What the driver carries, and what limits it."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from afba_jax.base.tree import Count, Flag, Scalar, Vector
from afba_jax.methods.base import Iterate
from afba_jax.solver.reporting import history as histories
from afba_jax.solver.stopping import infeasibility
from afba_jax.solver.stopping import verdict as stopping


class Tries(NamedTuple):
    """What has come of a finish so far."""

    clock: Count
    """That of the last try."""
    is_final: Flag
    """Whether another could add nothing."""
    confirmed: Scalar
    """The error at that clock, if it was found in float64; else ∞."""

    @staticmethod
    def none(like: Scalar) -> "Tries":
        clock, is_final = jnp.full(like.shape, -1, jnp.int32), jnp.zeros(like.shape, bool)
        return Tries(clock, is_final, jnp.full(like.shape, jnp.inf, like.dtype))


class Run(NamedTuple):
    """Everything the loop carries, and so all that is needed to continue it."""

    state: Iterate
    clock: Count
    """The steps that this method has taken."""
    earlier: Count
    """Those of other methods before it."""
    checksum: Count
    """Of the numbers that the user gave the method; 0 if they are not known."""
    status: Count
    """The code of `max_steps` while the run could go on."""
    x: Vector
    y: Vector
    residuals: stopping.Pair
    record: stopping.Pair
    """A packed `stopping.Record` of x and y."""
    tries: Tries
    history: histories.History | None
    certificate: infeasibility.Certificate | None


class Limits(NamedTuple):
    tolerance: Any
    """A `stopping.Tolerance`. The loop also takes `None` for one that is not set."""
    max_steps: Count
    pause: Count
    """Return at the first test from this step on, to let Python see a Ctrl-C."""
