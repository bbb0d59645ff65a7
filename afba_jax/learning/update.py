"""One step of the optimizer on one batch, and the reasons to refuse it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from afba_jax.base import tree
from afba_jax.base.tree import Flag, Scalar
from afba_jax.learning.objective import Objective, Weights
from afba_jax.learning.optimizers import Carry, Trainer
from afba_jax.solver.stopping.status import Status


class Report(NamedTuple):
    """The outcome of a batch."""

    loss: Any
    starts: Any
    """For the next solve of each sample."""
    codes: Any
    has_finite_gradient: Any = True
    has_finite_parameters: Any = True

    def failure(self, rows: np.ndarray) -> str | None:
        """Why it must not be used, if so."""
        failed = np.flatnonzero(self.codes != Status.converged.code)
        if failed.size:
            status = Status(self.codes[failed[0]])
            advice = status.advice
            if status == Status.invalid:
                advice += " Train the logarithm of a weight that must stay positive."
            return f"the solve of sample {rows[failed[0]]} ended with status `{status}`. {advice}"
        if not np.isfinite(float(self.loss)):
            return (
                "the loss is not finite. Check `loss` and the samples; a layer gives NaN for "
                "invalid data, such as a negative weight."
            )
        if not self.has_finite_gradient:
            return (
                "the gradient is not finite. Either `model` or `loss` has no derivative here, or "
                "the implicit derivative failed: tighten `rtol`, raise `accuracy` of "
                "`ImplicitAdjoint`, or pass `adjoint=afba.UnrolledAdjoint()`."
            )
        if not self.has_finite_parameters:
            return (
                "the optimizer gave parameters that are not finite. Lower its learning rate, and "
                "that of any trial step, at which a solve may have failed."
            )
        return None


def update(
    objective: Objective, trainer: Trainer, carry: Carry, samples: Any, warm: Any, weights: Weights
) -> tuple[Carry, Report]:
    def trial(trained: Any) -> tuple[Scalar, Flag]:
        value, (_, codes) = objective.mean(trained, samples, warm, weights)
        return value, jnp.all(codes == Status.converged.code)

    trained = trainer.current(carry)
    (value, outcome), gradient = objective.with_gradient(trained, samples, warm, weights)
    carry = trainer.step(carry, value, gradient, trial)
    solved, codes = outcome
    return carry, Report(value, solved, codes, _is_finite(gradient), _is_finite(carry.parameters))


def evaluate(
    objective: Objective, trained: Any, samples: Any, warm: Any, weights: Weights
) -> Report:
    value, (solved, codes) = objective.mean(trained, samples, warm, weights)
    return Report(value, solved, codes)


def _is_finite(vector: Any) -> Flag:
    return tree.total(jax.tree.map(lambda leaf: ~jnp.isfinite(leaf), vector)) == 0
