"""Diagonal steps that each agent of a consensus finds from its own data and degree."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.stacked import for_each
from afba_jax.base.tree import Vector
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.problems import Problem
from afba_jax.problems.consensus import Consensus


def by_agent(
    measure: Callable[[Problem, Vector, Vector], Geometry], problem: Consensus, x: Vector, y: Vector
) -> Geometry:
    """From the stiffness s = 1/γ₁ that each agent would have alone.

    An edge gets R = 1/sᵢ + 1/sⱼ, under which it adds at most sᵢ and sⱼ to the columns of its ends.
    So do an agent's own L and h. All norms are then 1, and nothing is measured across the graph.
    """

    def alone(agent: Problem, x: Vector, y: Vector, degree: Vector) -> Vector:
        own = measure(agent, x, y or None)
        stiffness = tree.broadcast_to(tree.reciprocal(own.steps().primal), x)
        unit = jnp.where(own.norm > 0, own.norm, 1) / own.balance
        rows = tree.broadcast_to(tree.multiply(unit, own.rows), y)
        links = jnp.maximum(degree + bool(y), 1).astype(unit.dtype)
        return stiffness, tree.multiply(links, stiffness), rows

    graph = problem.graph
    stiffness, columns, rows = for_each(alone, problem.agents, x, y[:-1], graph.degrees)
    rows = *rows, graph.over_edges(jnp.add, tree.reciprocal(stiffness))
    beta_h = float(problem.h is not None)
    geometry = Geometry(1.0, beta_h, problem.dual_smoothness(), 1.0, columns, rows, stiffness)  # pyright: ignore
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, tree.real_dtype(x)), geometry)
