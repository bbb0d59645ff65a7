"""A float32 x that keeps the objective of a float64 one, where a steep g magnifies its rounding."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.arrays import precision_of, with_precision
from afba_jax.base.internal import stored
from afba_jax.base.linalg import banded
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Scalar, Vector
from afba_jax.methods import bands, tuning
from afba_jax.methods.metrics import Geometry
from afba_jax.problems import AbstractProblem, Problem


def rounded(problem: AbstractProblem, z: Vector, geometry: Geometry) -> tuple[Vector, Scalar]:
    """An x whose entries float32 can hold; and the relative change of x or the objective.

    The nearest one puts noise into each entry of Lx, and a heavy penalty on differences counts it
    all. Where L is banded, each entry can make up for the rounding of the ones after it. That
    trades an error e in x for one in Lx, by ‖e‖² + κ‖Le‖² over the rows at a kink of g. The best
    of several κ wins.
    """
    x, y, steps = *z, geometry.steps()
    exact = problem.objective(x, y, steps)

    def error(near: Vector) -> Scalar:
        # An inclusion has no objective, and rounding may leave a set such as the simplex.
        change = abs(problem.objective(near, y, steps) / exact - 1)
        distance = tree.safe_divide(*tree.norms((tree.subtract(near, x), 1.0), (x, 1.0)))
        return jnp.maximum(jnp.nan_to_num(change, nan=0, posinf=0), distance)

    plain, width = (_nearest(x), error(_nearest(x))), _bandwidth(problem, x)
    if width is None:
        return plain
    at = problem.ascend(y, problem.couple(x), steps.dual)
    _, at_kinks = jax.linearize(lambda y: problem.dual_resolvent(y, steps.dual), at)
    gram = banded.diagonals(lambda v: problem.couple_adjoint(at_kinks(problem.couple(v))), x, width)
    gram = tree.safe_divide(gram, tree.largest(gram))

    def better(best: tuple[Array, Scalar], kappa: Scalar) -> tuple[tuple[Array, Scalar], None]:
        near = banded.rounded((kappa * gram).at[:, 0].add(1), x, _nearest)
        helps = error(near) < jnp.minimum(best[1], tuning.WORST_TRADE)
        return tree.where(helps, (near, error(near)), best), None

    kappas = jnp.array(tuning.ROUNDING_TRADES, x.dtype)
    return jax.lax.scan(better, plain, kappas)[0]


def _nearest(x: Vector) -> Vector:
    """Without `stored`, XLA may skip a conversion to float32 and back."""
    return with_precision(stored(with_precision(x, np.dtype(np.float32))), precision_of(x))


def _bandwidth(problem: AbstractProblem, x: Vector) -> int | None:
    """That of L*L, if g has a value to spoil and no f must hold exactly."""
    if not isinstance(problem, Problem) or problem.f is not None or problem.total_g is None:
        return None
    return None if problem.total_g.is_indicator else bands.bandwidth(problem, space_of(x))
