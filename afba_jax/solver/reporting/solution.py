"""What `solve` returns or raises."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from afba_jax.base.arrays import is_concrete
from afba_jax.base.scope import scoped
from afba_jax.base.spaces import describe
from afba_jax.base.term import replace
from afba_jax.base.tree import Vector
from afba_jax.solver.reporting.history import History
from afba_jax.solver.stopping.infeasibility import Certificate
from afba_jax.solver.stopping.status import Status


@dataclasses.dataclass(frozen=True)
class Label:
    """A name that is no part of a pytree's structure, so that solutions of any methods stack."""

    text: str = dataclasses.field(default="unknown", compare=False)


class Solution(eqx.Module):
    """The result of `solve`, a pytree. Under `vmap` every field gains the batch axis.

    Attributes:
        x: The output of the prox of f, so its constraints hold exactly and zeros are exact.
        y: The dual variable, from the prox of g*; a tuple for several g, `None` without g.
        status: How the solve ended.
        converged: Whether `status` is `Status.converged`.
        steps: The number of iterations taken.
        objective: The objective at x. A constraint in g counts as met: `primal_residual` says
            how nearly it is. NaN for an inclusion, and with a `Denoiser`.
        primal_residual: The norm of v + ∇l*(y) − Lx, for a v ∈ ∂g*(y).
        dual_residual: The norm of u + ∇h(x) + L*y, for a u ∈ ∂f(x).
        certificate: The proof behind an infeasible status; `None` if the terms rule one out.
        history: The record that `history=True` asks for.
        state: What `solve(..., resume=solution)` continues from.
    """

    x: Vector
    y: Vector
    status: Status
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    objective: Float[Array, "*batch"]
    primal_residual: Float[Array, "*batch"]
    dual_residual: Float[Array, "*batch"]
    certificate: Certificate | None
    history: History | None
    state: Any
    label: Label = eqx.field(static=True, default=Label())

    @property
    def method(self) -> str:
        """The name of the method that ran."""
        return self.label.text

    @property
    @scoped
    def accuracy(self) -> Float[Array, "*batch"]:
        """The least `rtol` that x and y meet.

        NaN if it was not measured, as with no tolerance at all, or after `solve_batch`.
        """
        if self.state is None:
            return np.full(self.objective.shape, np.nan, self.objective.dtype)  # pyright: ignore
        return self.state.record.error

    def with_answer(self, x: Vector, y: Vector, objective: Float[Array, "*batch"]) -> "Solution":
        return replace(self, x=x, y=y, objective=objective)

    def __repr__(self) -> str:
        if not (is_concrete(self) and isinstance(self.steps, jax.Array | np.ndarray)):
            return "Solution(traced)"
        names, counts = np.unique(np.ravel(self.status.name), return_counts=True)
        tally = ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        rows = {
            "status": tally if self.steps.ndim else self.status.name,
            "steps": _span(self.steps, "d"),
            "objective": _span(self.objective, ".8g"),
            "primal residual": _span(self.primal_residual, ".2e"),
            "dual residual": _span(self.dual_residual, ".2e"),
            "accuracy": _span(self.accuracy, ".1e"),
            "x": f"shape {describe(self.x)}, {jax.tree.leaves(self.x)[0].dtype}",
        }
        if np.isnan(self.accuracy).all():
            del rows["accuracy"]
        lines = (f"  {name:<16} {text}" for name, text in rows.items())
        return "\n".join([f"Solution by {self.method}", *lines])


class SolveError(RuntimeError):
    """A solve failed. `solution` holds its status and the iterate that it reached."""

    def __init__(self, solution: Solution):
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        solution, subject = self.solution, "The solve"
        if solution.steps.ndim:
            failed = np.flatnonzero(~np.asarray(solution.converged))
            subject = f"{len(failed)} of {len(solution.steps)} solves failed. Member {failed[0]}"
            solution = jax.tree.map(lambda leaf: leaf[failed[0]], solution)
        reached = "" if np.isnan(solution.accuracy) else f"accuracy {solution.accuracy:.1e}, "
        return (
            f"{subject} ended with status `{solution.status}` after {solution.steps} steps, at "
            f"{reached}primal residual {solution.primal_residual:.2e} and dual residual "
            f"{solution.dual_residual:.2e}. {solution.status.advice} The last iterate is in this "
            "error's `.solution`; `throw=False` returns it without raising."
        )


def _span(values: Any, style: str) -> str:
    values = np.asarray(values)
    if values.size == 0:
        return "none"
    return (
        f"{values.min():{style}} to {values.max():{style}}" if values.ndim else f"{values:{style}}"
    )
