"""dz = (I − ∂T)⁻¹ ∂T/∂θ · dθ and its transpose, each by one `Piggyback` solve.

With S the inverse of the frozen conditions and P the metric of a plain step, (I − ∂T)⁻¹ = I + SP.
The transpose of S only changes the sign of y, so both modes solve the same problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.internal import moving
from afba_jax.base.linalg.linear import linear_solution
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.problems import Problem
from afba_jax.solver.derivatives.frozen import in_metric, move_at
from afba_jax.solver.derivatives.linear_solve import Failure, scale_unless_failed
from afba_jax.solver.derivatives.piggyback import Piggyback
from afba_jax.solver.derivatives.plain_step import Graph

_FAR_MISS = 5  # a derivative fails if its error is this many times what is tolerated


class Changes(NamedTuple):
    """The unknowns of the linear solve. With dθ among them, the solve may move the point."""

    data: dict[int, Any]
    z: Vector
    kept: Vector
    """Nothing depends on this. Its cotangent carries the adjoint out, for the next start."""


class Checks(NamedTuple):
    is_usable: Flag
    is_settled: Flag
    tolerated: Scalar
    throw: bool


def change(
    problem: Problem,
    d_problem: Problem,
    z: Vector,
    solver: Piggyback,
    kept: tuple[Vector, Vector],
    checks: Checks,
) -> Vector:
    """dz. `kept` is the adjoint to start from and its tangent, each `None` if there is none."""
    (values, moves, rebuilt), steps = moving(problem, d_problem), solver.steps
    fixed, _, with_values = moving(tree.stop_gradient(problem), d_problem)
    zero = tree.zeros_like(z)

    def matrix(d: Changes) -> Changes:
        """Only a higher derivative reads this."""

        def plain(values: Any, z: Vector) -> Vector:
            return rebuilt(values).prepare().plain_move(*z, steps)

        return d._replace(z=tree.negate(jax.jvp(plain, (values, z), (d.data, d.z))[1]))

    def move(at: Graph) -> Callable[[Any], Vector]:
        return lambda values: move_at(with_values(values).prepare(), at, steps)

    def metric(at: Graph, v: Vector) -> Vector:
        return in_metric(solver.problem, at, steps, v)

    def solve(_: Any, b: Changes) -> Changes:
        peak, (data, extra) = normalised((b.data, b.z))

        def push(at: Graph) -> Vector:
            return tree.add(extra, jax.jvp(move(at), (fixed,), (data,))[1])

        found = solver.solve(
            lambda at: metric(at, push(at)),
            lambda at, adjoint: tree.add(push(at), adjoint),
            zero,
            checks.is_usable & (peak != 0),
        )
        return b._replace(z=scaled(found.derivative, found.error, peak, checks))

    def transposed(_: Any, c: Changes) -> Changes:
        peak, cotangent = normalised(_conjugate(c.z))

        def pulled(at: Graph, adjoint: Vector) -> Vector:
            return _conjugate(tree.add(cotangent, metric(at, _flipped(adjoint))))

        found = solver.solve(
            lambda _: _flipped(cotangent),
            lambda at, adjoint: (*jax.vjp(move(at), fixed)[1](pulled(at, adjoint)), None),
            zero if kept[0] is None else tree.finite(tree.divide(kept[0], peak)),
            checks.is_usable & (peak != 0),
        )
        results = found.derivative[0], pulled(found.at, found.adjoint), found.adjoint
        gradient, v, adjoint = scaled(results, found.error, peak, checks)
        return Changes(tree.add(c.data, gradient), v, None if kept[1] is None else adjoint)

    return linear_solution(matrix, Changes(moves, zero, kept[1]), solve, transposed).z


def normalised(b: Vector) -> tuple[Scalar, Vector]:
    """The peak, unlike the norm, cannot underflow for a tiny cotangent."""
    peak = tree.largest(b)
    return peak, tree.divide(b, jnp.where(peak > 0, peak, 1))


def scaled(
    results: Any, error: Scalar, peak: Scalar, checks: Checks, cause: int = Failure.INACCURATE
) -> Any:
    """`results` for a right-hand side with this peak, or a failure as `throw` says."""
    is_wanted = checks.is_usable & (peak != 0)
    failed = is_wanted & ~((error <= _FAR_MISS * checks.tolerated) & checks.is_settled)
    message = jnp.where(checks.is_settled, cause, Failure.UNSETTLED)
    scale = scale_unless_failed(peak, failed, message, checks.throw)
    return tree.where(is_wanted, tree.multiply(scale, results), 0)


def _flipped(z: Vector) -> Vector:
    return z[0], tree.negate(z[1])


def _conjugate(vector: Vector) -> Vector:
    """JAX transposes without conjugating."""
    return jax.tree.map(jnp.conj, vector)
