"""Agents on a graph that must agree, as one `Problem`."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from afba_jax.base import tree
from afba_jax.base.arrays import as_vector, is_concrete
from afba_jax.base.scope import scoped
from afba_jax.base.sharding import entered
from afba_jax.base.spaces import Space, common_length, describe, same_shapes, space_of
from afba_jax.base.stacked import for_each, outline_of_one
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.functions import Function, LeastSquares, Point, Quadratic
from afba_jax.functions.calculus.agents import OwnFunctions
from afba_jax.operators import Identity
from afba_jax.operators.agents import Disagreement, OwnOperators
from afba_jax.problems.base import prefixing_errors
from afba_jax.problems.composite import Problem
from afba_jax.problems.split import as_problem
from afba_jax.problems.start import start

_LAYOUT = (
    "A list has an item for each agent. In a tuple such as (A, b), the first axis of each array "
    "runs over the agents."
)


class Consensus(Problem):
    """Each term sums over the agents, and the last g holds the differences along edges at 0."""

    def __init__(self, agents: Problem, graph: Disagreement, agreement: Point):
        space = graph.domain

        def own(stack: Function | None, space: Space) -> Any:
            return None if stack is None else OwnFunctions(stack, Identity(space))

        terms = [(g, OwnOperators(L, space), l) for g, L, l in agents.dual_terms]
        self.f, self.h = own(agents.f, space), own(agents.h, space)
        self.g = (*(own(g, L.codomain) for g, L, _ in terms), agreement)
        self.L = (*(L for _, L, _ in terms), graph)
        self.l = None if agents.l is None else (*(own(l, L.codomain) for _, L, l in terms), None)

    @property
    def graph(self) -> Disagreement:
        return self.L[-1]  # pyright: ignore

    @property
    def agents(self) -> Problem:
        """The agents' own problems, stacked."""

        def stacks(term: Any) -> Any:
            if isinstance(term, tuple):
                return tuple(map(stacks, term[:-1])) or None
            return None if term is None else term.stack

        return Problem().replace(**{name: stacks(getattr(self, name)) for name in "fgLhl"})

    def bind(self, space: Space) -> Self:
        if not same_shapes(space, self.graph.domain):
            raise ValueError(
                f"x has shape {describe(space)}, but needs a row for each agent: "
                f"{describe(self.graph.domain)}. Only `consensus` takes the `x0` of a single one."
            )
        return self._with(lambda agent: agent.bind(outline_of_one(space)))

    def disagreement(self, x: Vector) -> Scalar:
        return tree.safe_divide(tree.norm(self.graph(x)), self.graph.norm()).astype(
            tree.real_dtype(x)
        )

    def prepare(self) -> Self:
        return self._with(Problem.prepare)

    def _with(self, change: Callable[[Problem], Problem]) -> Self:
        agents = for_each(lambda agent, _: change(agent), self.agents, self.graph.degrees)

        def restacked(term: Any, stack: Any) -> Any:
            if isinstance(term, tuple):
                return *map(restacked, term[:-1], stack or ()), term[-1]
            return None if term is None else term.replace(stack=stack)

        return self.replace(**{n: restacked(getattr(self, n), getattr(agents, n)) for n in "fgLhl"})


@scoped
def consensus(local: Callable[[Any], Any], data: Any, edges: Any, *, x0: Any = None) -> Problem:
    """minimize Σᵢ fᵢ(xᵢ) + hᵢ(xᵢ) + gᵢ(Lᵢxᵢ), subject to xᵢ = xⱼ along each edge.

    x has one row for each agent. A step exchanges values between neighbours alone. With
    `precondition=True`, an agent's step size follows from its own data and degree. The default
    method also shares the mean of the agents' scales, once.

    Args:
        local: Maps an agent's data to its `Problem` or a sum of functions. It runs under `vmap`.
        data: A pytree of arrays whose first axis runs over the agents, or a list with an item each.
        edges: Pairs of agents' numbers. They must connect all agents.
        x0: Shaped like one agent's x, and needed only if no term fixes that shape.

    Example:
        >>> def local(reading):
        ...     return afba.Problem(f=fn.L1().shift(reading))
        >>> median = afba.consensus(local, jnp.array([1.0, 2.0, 9.0]), edges=[(0, 1), (1, 2)])
        >>> afba.solve(median).x.round(4).tolist()
        [2.0, 2.0, 2.0]
    """
    data, x0 = _stacked(data), as_vector(x0, "x0")
    count = common_length(data, "`data`", _LAYOUT)
    edges = _checked(edges, count)

    def build(own: Any) -> tuple[Problem, Vector, Flag]:
        problem = local(own)
        problem = as_problem(problem, x0) if isinstance(problem, Function) else problem
        if not isinstance(problem, Problem) or (
            isinstance(problem.l, tuple) and not problem.is_listed
        ):
            raise TypeError(
                "`local` must return a sum of functions, or a `Problem` with an `L` for each `l`, "
                f"but gave {type(problem).__name__}."
            )
        if problem.h is None and isinstance(problem.f, LeastSquares | Quadratic):
            problem = problem.replace(f=None, h=problem.f)  # whose columns get their own steps
        with prefixing_errors("In the problem of one agent:"):
            problem, x, _ = start(problem, x0)
        return problem.bind(space_of(x)), tree.zeros_like(x), problem.is_invalid()

    agents, zeros, is_invalid = eqx.filter_vmap(build)(data)
    if is_concrete(is_invalid) and is_invalid.is_fully_addressable:
        for i in np.flatnonzero(jax.device_get(is_invalid))[:1]:
            with prefixing_errors(f"Agent {i}:"):  # outside `vmap`, its own checks name the fault
                local(jax.tree.map(lambda leaf, i=i: jax.device_get(leaf)[i], data))
    graph = Disagreement(edges, space_of(zeros))
    # On explicit mesh axes, these zeros tell a solve to shard x and y as the agents are.
    layout = jax.typeof(jax.tree.leaves(data)[0]).sharding
    if layout.mesh.explicit_axes:
        with entered(layout.mesh, jax.tree.leaves(data)):
            zeros = jax.sharding.reshard(zeros, jax.sharding.PartitionSpec(layout.spec[0]))
    return Consensus(agents, graph, Point((zeros,) * len(graph.shifts) if graph.shifts else 0.0))


def _stacked(data: Any) -> Any:
    if isinstance(data, list) and data:
        try:
            return jax.tree.map(lambda *own: jnp.stack(list(map(jnp.asarray, own))), *data)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"The items of `data` must have the same shapes. {_LAYOUT} Pad smaller agents."
            ) from error
    return jax.tree.map(jnp.asarray, data)


def _checked(edges: Any, count: int) -> np.ndarray:
    """Each edge once, as a row (i, j) with i < j."""
    from scipy.sparse import coo_array, csgraph

    if not is_concrete(edges):
        raise TypeError("`edges` is traced. The graph must be known: pass a list or a NumPy array.")
    edges = np.asarray(edges if hasattr(edges, "shape") else list(edges))
    edges = np.zeros((0, 2), int) if edges.size == 0 else edges
    if edges.shape[1:] != (2,) or edges.dtype.kind not in "iu":
        raise ValueError("`edges` must be pairs of agents' numbers, such as [(0, 1), (1, 2)].")
    for i, j in edges[((edges < 0) | (edges >= count)).any(axis=1)][:1]:
        raise ValueError(
            f"The edge ({i}, {j}) leads to agent {j if 0 <= i < count else i}, who does not exist: "
            f"`data` holds agents 0 to {count - 1}."
        )
    edges = np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]].astype(int)), axis=0)
    links = coo_array((np.ones(len(edges)), edges.T), (count, count))
    parts, labels = csgraph.connected_components(links, directed=False)
    if parts > 1:
        raise ValueError(
            f"The graph is disconnected: `edges` leaves the {count} agents of `data` in {parts} "
            f"parts, with no path from agent 0 to agent {np.argmax(labels != labels[0])}. "
            "Add edges between the parts."
        )
    return edges
