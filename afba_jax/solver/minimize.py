"""The entry point for an objective that is written as a sum."""

from typing import Any

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.scope import scoped
from afba_jax.base.tree import Vector
from afba_jax.functions import Function, SquaredL2
from afba_jax.problems import Problem
from afba_jax.problems.split import WHOLE, split
from afba_jax.problems.start import start
from afba_jax.solver.reporting.solution import Solution
from afba_jax.solver.solve import solve


@scoped
def minimize(objective: Function, method: object = None, **options: Any) -> Solution:
    """argmin Σ functionᵢ(Lᵢx), for a sum of functions and of `function @ L`, in any order.

    Constraints on x itself hold exactly as far as one prox can take them, and the others to the
    tolerance. `explain(objective)` shows the split, and `duals` gives each term's multiplier.

    Args:
        objective: The sum.
        method, **options: Those of `solve`.

    Example:
        >>> fit = fn.LeastSquares(np.eye(3), [3.0, 0.5, -3.0]) + fn.L1() + fn.NonNegative()
        >>> afba.minimize(fit).x.round(4).tolist()
        [2.0, 0.0, 0.0]
    """
    given = options.get("x0") if options.get("resume") is None else options["resume"]
    x = given.x if isinstance(given, Solution) else given
    return solve(split(objective, x).problem, method, **options)


@scoped
def duals(objective: Function, solution: Solution) -> tuple[Vector, ...]:
    """yᵢ ∈ ∂functionᵢ(Lᵢx) with Σ Lᵢ*yᵢ = 0, for each term of `objective` in the order written.

    That of a constraint is its multiplier: positive at an upper bound and negative at a lower one.
    That of a smooth term is its gradient. For a batch of solutions, call this under `vmap`.

    Example:
        >>> objective = fn.SquaredL2(center=[3.0, 3.0]) + fn.Box(upper=2.0) @ np.ones((1, 2))
        >>> _, price = afba.duals(objective, afba.minimize(objective))
        >>> price.round(4).tolist()
        [2.0]
    """
    if not isinstance(solution, Solution):
        raise TypeError("`solution` must be what `minimize(objective)` returned.")
    problem, terms, f, g, h = split(objective, solution.x)
    problem, x, y = start(problem, solution.x, solution.y)
    found = dict(zip(g, (y,) if len(g) == 1 else y or (), strict=True))
    found |= {i: terms[i].function.grad(terms[i].image(x)) for i in h}
    rest = tree.negate(tree.add(problem.cocoercive(x), problem.couple_adjoint(y)))
    for place, own in f.items():
        point, total = (x, rest) if place == WHOLE else (x[place], rest[place])
        shares = _shared_out(total, [terms[i].function for i in own], point)
        found |= dict(zip(own, shares, strict=True))
    return tuple(found[i] for i in range(len(terms)))


def _shared_out(total: Vector, functions: list[Function], x: Vector) -> list[Vector]:
    """A subgradient at x of each function, such that they add up to `total`."""
    shares = {i: function.grad(x) for i, function in enumerate(functions) if function.has_grad}
    for gradient in shares.values():
        total = tree.subtract(total, gradient)
    rough = {i: function for i, function in enumerate(functions) if i not in shares}
    if len(rough) < 2:
        shares |= dict.fromkeys(rough, total)
    else:  # x is the prox of their sum at x + t · total, and the duals of that problem are these
        sizes = tree.norm(x), tree.norm(total)
        t = tree.stop_gradient(jnp.where(sizes[0] * sizes[1] > 0, tree.safe_divide(*sizes), 1))
        pull = SquaredL2(1 / t, tree.add_scaled(x, t, total))
        shares |= zip(rough, solve(Problem(f=pull, g=tuple(rough.values()))).y, strict=True)
    return [shares[i] for i in range(len(functions))]
