"""When a run takes the Newton steps of its `Finish`, and what becomes of it."""

from typing import Any

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.tree import Flag
from afba_jax.methods import Method
from afba_jax.methods.finish import Finish, polished
from afba_jax.problems import AbstractProblem
from afba_jax.solver.running.run import Run, Tries
from afba_jax.solver.stopping.status import Status


def is_due(finish: Finish, status: Any, clock: Any, max_steps: Any, tries: Tries) -> Any:
    """For NumPy or JAX numbers. A run that may take no further step is left as it is."""
    is_slow = (status == Status.max_steps.code) & finish.is_scheduled(clock)
    is_unsure = status == Status.stalled.code
    if finish.distrusts is not None:
        is_unsure |= finish.distrusts & (status == Status.converged.code)
    return (is_slow | is_unsure) & ~tries.is_final & (clock != tries.clock) & (clock < max_steps)


def finished(problem: AbstractProblem, method: Method, run: Run, is_due: Flag) -> Run:
    """`run`, restarted where Newton steps land if that is better. It then needs a test."""
    geometry = run.state.geometry
    found = polished(problem, (run.x, run.y), geometry, is_due)
    x, y = found.z
    restarted = run._replace(
        state=method.start(problem, x, y, geometry),
        status=jnp.full_like(run.status, Status.max_steps.code),
        record=jnp.zeros_like(run.record),
    )
    tried = Tries(run.clock, found.is_exact | (run.status != Status.max_steps.code), found.error)
    tries = tree.where(is_due, tried, run.tries)
    return tree.where(found.is_better, restarted, run)._replace(tries=tries)
