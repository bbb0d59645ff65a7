"""Many problems of one structure, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from afba_jax.base.arrays import as_count
from afba_jax.base.internal import is_eager
from afba_jax.base.scope import scoped
from afba_jax.base.spaces import common_length
from afba_jax.base.term import replace
from afba_jax.problems import AbstractProblem
from afba_jax.solver.reporting.solution import Solution, SolveError
from afba_jax.solver.solve import solve


@scoped
def solve_batch(
    build: Callable[[Any], AbstractProblem],
    batch: Any,
    method: object = None,
    *,
    chunk_size: int = 128,
    x0: Any = None,
    y0: Any = None,
    **options: Any,
) -> Solution:
    """solve(build(member)) for each member of `batch`, with `vmap` over `chunk_size` at a time.

    A slow member holds up only its own chunk, and working memory is that of one chunk. The result
    is stacked as `vmap` would stack it, but has no `state` to resume from.

    Args:
        build: Makes the problem of one member. Data that it closes over is shared.
        batch: An array, or a pytree of them, with the members along the first axis.
        x0, y0: Starts, one for each member.
        **options: The other arguments of `solve`.

    Example:
        >>> def shrinkage(b):
        ...     return afba.Problem(f=fn.L1(), h=fn.SquaredL2(center=b))
        >>> afba.solve_batch(shrinkage, [3.0, 0.5, 2.0], chunk_size=2).x.round(4).tolist()
        [2.0, 0.0, 1.0]
    """
    members = jax.tree.map(jnp.asarray, (batch, x0, y0), is_leaf=lambda node: type(node) is list)
    count = common_length(
        members, "`batch`, `x0` and `y0`", "Let `build` close over data that all members share."
    )
    chunks = -(-count // as_count(chunk_size, "chunk_size"))
    # Repeating the last member fills the last chunk, so that one program serves all.
    places = np.minimum(np.arange(chunks * -(-count // chunks)), count - 1).reshape(chunks, -1)

    def solve_chunk(places: Any, **overrides: Any) -> Solution:
        def solve_one(member: Any, x0: Any, y0: Any) -> Solution:
            solution = solve(build(member), method, x0=x0, y0=y0, **options | overrides)
            return replace(solution, state=None)

        return jax.vmap(solve_one)(*jax.tree.map(lambda leaf: leaf[places], members))

    if not is_eager(members):
        stacked = jax.lax.map(solve_chunk, places)
        return jax.tree.map(lambda a: a.reshape(places.size, *a.shape[2:])[:count], stacked)
    # Outside a trace, `lax.map` would compile on every call and hide the iterates of a failure.
    solved = [solve_chunk(chunk, throw=False) for chunk in places]
    solution = jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *solved)
    if options.get("throw", True) and not solution.converged.all():
        raise SolveError(solution)
    return solution
