"""When a run tries its `Finish`, and what becomes of it."""

from typing import Any

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.tree import Flag
from afba_jax.methods import Method
from afba_jax.methods.finishes.base import Finish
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
    problem: AbstractProblem, method: Method, finish: Finish, run: Run, scales: Scales, is_due: Flag
) -> tuple[Run, Scales]:
    """`run`, restarted where the finish lands if that is better. It then needs a test.

    Until that test, its certificate holds the ray that the finish suggests.
    """
    geometry = run.state.geometry
    # The method may have dropped the user's start, which the run still holds at first.
    z = tree.where(run.clock == 0, (run.state.x, run.state.y), (run.x, run.y))
    found = finish.polished(problem, z, geometry, is_due)
    x, y = found.z
    restarted = run._replace(
        state=method.start(problem, x, y, geometry),
        x=x,
        y=y,
        status=jnp.full_like(run.status, Status.max_steps.code),
        record=Record.none(like=run.record.error),
    )
    if found.ray is not None and run.certificate is not None:
        restarted = restarted._replace(certificate=run.certificate._replace(y=found.ray))
    tried = Tries(run.clock, found.is_final | (run.status != Status.max_steps.code), found.error)
    tries = tree.where(is_due, tried, run.tries)
    scales = scales._replace(clock=jnp.where(found.is_better, -1, scales.clock))
    return tree.where(found.is_better, restarted, run)._replace(tries=tries), scales
