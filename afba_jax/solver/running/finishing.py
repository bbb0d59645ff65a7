"""When a run takes the Newton steps of its `Finish`, and what becomes of it."""

from typing import Any

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.tree import Flag
from afba_jax.methods import Method
from afba_jax.methods.finish import Finish, polished
from afba_jax.problems import AbstractProblem
from afba_jax.solver.running.run import Run
from afba_jax.solver.stopping.scales import Scales
from afba_jax.solver.stopping.status import Status
from afba_jax.solver.stopping.verdict import Record, Tries


def is_due(finish: Finish, status: Any, clock: Any, max_steps: Any, tries: Tries) -> Any:
    """For NumPy or JAX numbers. A run that may take no further step is left as it is."""
    is_slow = (status == Status.max_steps.code) & finish.is_scheduled(clock)
    is_unsure = status == Status.stalled.code
    if finish.distrusts is not None:
        is_unsure |= finish.distrusts & (status == Status.converged.code)
    return (is_slow | is_unsure) & ~tries.is_final & (clock != tries.clock) & (clock < max_steps)


def finished(
    problem: AbstractProblem, method: Method, run: Run, scales: Scales, is_due: Flag
) -> tuple[Run, Scales]:
    """`run`, restarted where Newton steps land if that is better. It then needs a test."""
    geometry = run.state.geometry
    found = polished(problem, (run.x, run.y), geometry, is_due)
    x, y = found.z
    restarted = run._replace(
        state=method.start(problem, x, y, geometry),
        x=x,
        y=y,
        status=jnp.full_like(run.status, Status.max_steps.code),
        record=Record.none(like=run.record.error),
    )
    tried = Tries(run.clock, found.is_exact | (run.status != Status.max_steps.code), found.error)
    tries = tree.where(is_due, tried, run.tries)
    scales = scales._replace(clock=jnp.where(found.is_better, -1, scales.clock))
    return tree.where(found.is_better, restarted, run)._replace(tries=tries), scales
