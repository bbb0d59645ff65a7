"""The plain step T, whose fixed point a derivative follows."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Vector
from afba_jax.functions.custom import has_denoiser
from afba_jax.methods import Geometry
from afba_jax.methods.plan import plan
from afba_jax.problems import AbstractProblem, Probe, Steps

_MOST_RAISE = 100  # an x that is 0 but for noise must not set the balance


class Graph(NamedTuple):
    """A near-solution with u ∈ ∂f(x) and v ∈ ∂g*(y), which tell what is active at any step size."""

    x: Vector
    y: Vector
    u: Vector
    v: Vector

    @staticmethod
    def of(probe: Probe) -> "Graph":
        return Graph(probe.x, probe.y, probe.stationarity[0], probe.feasibility[0])


def plain_steps(problem: AbstractProblem, geometry: Geometry, z: Vector) -> Steps:
    """Those of the map T. The error of y hides an active set unless ω is at least about ‖y‖/‖x‖.

    A solve tends to stop just when ω has swung far below that.
    """
    if has_denoiser(problem):  # its step has set the balance
        return problem.pinned(geometry.steps(coupling=1.05))
    x_size, y_size = tree.norms((z[0], geometry.columns), (z[1], geometry.rows))
    own = geometry.balance
    balance = jnp.clip(tree.safe_divide(y_size, x_size), own, _MOST_RAISE * own)
    primal, dual = geometry._replace(balance=balance).steps(coupling=1.05)
    if tree.is_entrywise(primal):  # the default may have moved an f that takes only one step
        primal = tree.reciprocal(problem.pool(tree.broadcast_to(tree.reciprocal(primal), z[0])))
    return Steps(primal, dual)


@eqx.filter_jit
def landing(problem: AbstractProblem, geometry: Geometry, z: Vector) -> Graph:
    """That of one step from z, on `problem` as the default method has it."""
    arranged = plan(problem, None, space_of(z[0])).problem.prepare()
    return Graph.of(arranged.probe(z[0], z[1], plain_steps(arranged, geometry, z)))
