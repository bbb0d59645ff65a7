"""What the driver carries, and what limits it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from afba_jax.base.tree import Count, Flag, Vector
from afba_jax.methods.base import Iterate
from afba_jax.solver.reporting import history as histories
from afba_jax.solver.stopping import infeasibility
from afba_jax.solver.stopping.status import Status
from afba_jax.solver.stopping.survey import Pair
from afba_jax.solver.stopping.verdict import Record, Tolerance, Tries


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
    residuals: Pair
    record: Record
    tries: Tries
    history: histories.History | None
    certificate: infeasibility.Certificate | None

    @property
    def has_ended(self) -> Flag:
        """Whether it came as near to a solution as it was asked to, or can."""
        return (self.status == Status.converged.code) | (self.status == Status.stalled.code)


class Limits(NamedTuple):
    tolerance: Tolerance
    max_steps: Count
    pause: Count
    """Return at the first test from this step on, to let Python see a Ctrl-C."""
    keeps_best: Any = np.False_
    """Whether a run that is cut short returns its most accurate iterate, and not its last."""


class Sequel(NamedTuple):
    """How far a run that has ended goes on, for the sake of a derivative."""

    aim: float
    """The share of its tolerance to go on to."""
    least_rtol: float
    """A tighter one counts as this."""
    effort: float
    """The further steps allowed for each one that it took."""
    max_steps: int | None
    """Or else their number."""
    least_steps: int = 2**12
    """Allowed beside those of `effort`."""

    def tolerance(self, asked: Tolerance) -> Tolerance:
        return Tolerance(self.aim * jnp.maximum(asked.rtol, self.least_rtol), self.aim * asked.atol)

    def limits(self, asked: Limits, run: Run, taken: int | None = None) -> Limits:
        """For a run that counts from `taken`, or goes on. One that was cut short stays as it is."""
        steps = run.earlier + run.clock
        further = (self.effort * jnp.float32(jnp.minimum(steps, 2**25))).astype(jnp.int32)
        further += self.least_steps
        further = further if self.max_steps is None else min(self.max_steps, 2**29)
        most = (steps if taken is None else taken) + jnp.where(run.has_ended, further, 0)
        most = most.astype(jnp.int32)
        return Limits(self.tolerance(asked.tolerance), most, most, keeps_best=run.has_ended)
