"""Diagonal steps that each agent of a consensus finds from its own data and degree."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.stacked import for_each
from afba_jax.base.tree import Vector
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.problems import Problem
from afba_jax.problems.consensus import Consensus


def by_agent(
    measure: Callable[[Problem, Vector, Vector], Geometry],
    problem: Consensus,
    z: tuple[Vector, Vector],
    shares_floor: bool,
) -> Geometry:
    """From the stiffness s = 1/γ₁ that each agent would have alone.

    An edge gets R = 1/sᵢ + 1/sⱼ, under which it adds at most sᵢ and sⱼ to the columns of its ends.
    So do an agent's own L and h. All norms are then 1, and nothing is measured across the graph,
    unless it `shares_floor`: s is then at least the mean, or a weak agent would block the others.
    """

    def alone(agent: Problem, x: Vector, y: Vector) -> Vector:
        own = measure(agent, x, y or None)
        stiffness = tree.broadcast_to(tree.reciprocal(own.steps().primal), x)
        from_data = tree.apply(
            lambda s, d: jnp.where((own.norm > 0) | (own.smoothness * d > 0), s, 0),
            stiffness,
            own.curvatures,
        )
        unit = jnp.where(own.norm > 0, own.norm, 1) / own.balance
        return stiffness, from_data, tree.broadcast_to(tree.multiply(unit, own.rows), y)

    def columns(own: Vector, degree: Array) -> Vector:
        return tree.multiply(jnp.maximum(degree + bool(rows), 1).astype(dtype), own)

    (x, y), graph, dtype = z, problem.graph, tree.real_dtype(z)
    own, from_data, rows = for_each(alone, problem.agents, x, y[:-1])
    stiffness = jax.tree.map(_floored, own, from_data) if shares_floor else own
    geometry = Geometry(
        norm=jnp.ones(()),
        smoothness=jnp.asarray(problem.h is not None),
        dual_smoothness=problem.dual_smoothness(),
        balance=jnp.ones(()),
        columns=jax.vmap(columns)(stiffness, graph.degrees),
        rows=(*rows, graph.over_edges(jnp.add, tree.reciprocal(stiffness))),
        curvatures=jax.tree.map(jnp.minimum, own, stiffness),
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), geometry)


def _floored(own: Array, from_data: Array) -> Array:
    """Where neither h nor L acts on an entry, `own` is only a guess, and `from_data` is 0."""
    known = jnp.where(jnp.any(from_data > 0, axis=0), from_data, own)
    return jnp.maximum(known, jnp.mean(known, axis=0))
