"""Certificates of infeasibility and unboundedness, read from the drift of the iterates.

The drift only suggests a direction. A claim needs that direction to pass Farkas' test on the
problem's own data, by a margin that rules out any solution up to `_margin` times the iterate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.internal import stored
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.functions import Function, Zero
from afba_jax.functions.custom import has_denoiser
from afba_jax.methods import Geometry
from afba_jax.problems import AbstractProblem, Problem
from afba_jax.solver.stopping.spreads import sensitivity
from afba_jax.solver.stopping.status import Status

_ENTRY_DEFECT = 1e-3
_FEASIBILITY_STEPS = 4096


class Certificate(NamedTuple):
    """The proof behind an infeasible status, with norm 1; zero under any other status."""

    x: Vector
    """For `dual_infeasible`: a direction along which the objective falls without limit."""
    y: Vector
    """For `primal_infeasible`: a y with sup ⟨y, dom g⟩ + sup ⟨−L*y, dom f⟩ < 0."""


def blank(problem: AbstractProblem, x: Vector, y: Vector) -> Certificate | None:
    """A zero certificate, or `None` if the problem's structure can yield none."""
    wanted = _may_be_infeasible(problem) or _may_be_unbounded(problem)
    return Certificate(*tree.zeros_like((x, y))) if wanted else None


def certify(
    problem: Problem, z: Vector, move: Vector, geometry: Geometry
) -> tuple[Any, Certificate]:
    """The status code that a move near z proves, or that of `max_steps`."""
    (x, y), (dx, dy) = z, _units(move)
    infeasible = unbounded = jnp.asarray(False)
    if _may_be_unbounded(problem):
        dx, unbounded = _descends(problem, x, y, dx, geometry)
    if _may_be_infeasible(problem):
        if _may_be_unbounded(problem):
            # A ray of descent may exist with no feasible point, and the run along it hides that.
            nearest, slope = _least_violation(problem, (x, y), geometry, unbounded)
            x, dy = tree.where(unbounded, (nearest, _units((dx, slope))[1]), (x, dy))
        # Where that ray has ruled out a solution, this only tells the cause, and may be less sure.
        margin = jnp.where(unbounded, _margin(x) ** 0.5, _margin(x)).astype(geometry.norm.dtype)
        dy, infeasible = _separates(problem, x, dy, geometry, margin)
    unbounded &= ~infeasible
    code = jnp.where(unbounded, Status.dual_infeasible.code, Status.max_steps.code)
    dx, dy = _units((dx, dy))
    certificate = Certificate(tree.where(unbounded, dx, 0), tree.where(infeasible, dy, 0))
    return jnp.where(infeasible, Status.primal_infeasible.code, code), certificate


def _separates(
    problem: Problem, x: Vector, dy: Vector, geometry: Geometry, margin: Scalar
) -> tuple[Vector, Flag]:
    dy, g_support = _or_zero(problem.total_g).domain_support(dy)
    pull = tree.negate(problem.couple_adjoint(dy))
    held, f_support = _or_zero(problem.f).domain_support(pull)
    defect = tree.subtract(pull, held)
    C, R = geometry.columns, geometry.rows
    error, reach, length = tree.norms((defect, tree.reciprocal(C)), (x, C), (dy, R))
    proved = _proves(stored(-(g_support + f_support)), error, geometry.norm * length, reach, margin)
    return dy, proved & _holds_by_entry(problem, (tree.zeros_like(x), dy), 0, defect, geometry)


def _descends(
    problem: Problem, x: Vector, y: Vector, dx: Vector, geometry: Geometry
) -> tuple[Vector, Flag]:
    dx, f_slope = _or_zero(problem.f).recession(dx)
    image, origin = problem.couple(dx), tree.zeros_like(x)
    free, g_slope = (None, 0.0) if problem.g is None else _or_zero(problem.total_g).recession(image)
    slope, defect = problem.cocoercive(origin), tree.subtract(image, free)
    gain, (N, beta, _, _, C, R, D) = stored(-(f_slope + g_slope + tree.dot(slope, dx))), geometry
    # It must stay feasible, and h must stay flat along it.
    softness = jax.tree.map(lambda d: tree.safe_divide(1, d), D)
    defects = (defect, tree.reciprocal(R)), (problem.curvature(origin, dx), softness)
    norms = tree.norms(*defects, (dx, C), (dx, D), (y, R), (x, D), (slope, 1.0))
    sizes = jnp.stack([N, beta]) * norms[2:4]
    proved = jnp.all(_proves(gain, norms[:2], sizes, norms[4:6], _margin(x)))
    proved &= _holds_by_entry(problem, (dx, tree.zeros_like(y)), 1, defect, geometry)
    # A slope lost in the rounding of its own terms is no descent.
    scale = abs(f_slope) + abs(g_slope) + norms[6]
    return dx, proved & (gain > 100 * jnp.finfo(gain.dtype).eps * scale)


def _least_violation(problem: Problem, like: Vector, geometry: Geometry, is_wanted: Flag) -> Vector:
    """The x in dom f whose Lx is nearest to dom g, by restarted FISTA; and the slope y there."""
    C, R, precision = geometry.columns, geometry.rows, jnp.finfo(geometry.norm.dtype)
    no_step, step = float(precision.tiny) ** 0.5, tree.safe_divide(1, geometry.norm**2)

    def iterate(carry: Any) -> Any:
        count, age, ahead, (last, _), _ = carry
        image = problem.couple(ahead)
        y = tree.divide(tree.subtract(image, _or_zero(problem.total_g).prox(image, no_step)), R)
        descended = tree.add_scaled(ahead, -step, tree.divide(problem.couple_adjoint(y), C))
        x = problem.resolvent(descended, no_step)
        move, velocity = tree.subtract((x, x), (ahead, last))
        along, moved, size = tree.totals(
            tree.products(move, tree.multiply(C, velocity)),
            *(tree.squares(v, C) for v in (move, x)),
        )
        age, moves = jnp.where(along < 0, 0, age), moved > precision.eps**2 * size
        return count + 1, age + 1, tree.add_scaled(x, age / (age + 3), velocity), (x, y), moves

    zeros = tree.zeros_like(like)
    start = 0, jnp.zeros_like(step), zeros[0], zeros, is_wanted
    return jax.lax.while_loop(lambda c: c[-1] & (c[0] < _FEASIBILITY_STEPS), iterate, start)[3]


def _proves(gain: Scalar, defect: Scalar, size: Scalar, reach: Scalar, margin: Any) -> Flag:
    """Any solution has norm at least gain/defect; `size` is what the defect is small against."""
    eps = jnp.finfo(gain.dtype).eps
    return (gain > (margin * defect + 100 * eps * size) * reach) & (margin * defect <= size)


def _holds_by_entry(
    problem: Problem, ray: Vector, side: int, defect: Vector, geometry: Geometry
) -> Flag:
    """Whether no row or column of L that is too small to show in a norm blocks the ray.

    Stored entries are equilibrated by the steps, so that the iterate feels each of them.
    """
    L = problem.coupling
    if L is None or L.bind(space_of(ray[0])).entrywise(abs) is not None:
        return jnp.asarray(True)

    def sums(x: Vector, y: Vector) -> Vector:
        return problem.couple_adjoint(y), problem.couple(x)

    # An entry of the ray that is 0 still shows the scale of its row or column.
    metrics = geometry.columns, geometry.rows
    lengths = tree.norms(*zip(ray, metrics, strict=True))
    reach = tuple(
        tree.apply(
            lambda z, m, least=length * _ENTRY_DEFECT: abs(z) + least * jax.lax.rsqrt(m),
            half,
            metric,
        )
        for half, metric, length in zip(ray, metrics, lengths, strict=True)
    )
    origin = tree.zeros_like(ray)
    sizes = sensitivity(sums, origin, origin, reach)[side]
    shares = tree.apply(lambda d, size: jnp.where(d == 0, 0, abs(d) / size), defect, sizes)
    return tree.norm(shares) <= _ENTRY_DEFECT * tree.size(defect) ** 0.5


def _margin(like: Vector) -> float:
    return 1e7 if jnp.finfo(tree.real_dtype(like)).bits == 64 else 1e5


def _may_be_infeasible(problem: AbstractProblem) -> bool:
    if not isinstance(problem, Problem) or problem.total_g is None or problem.l is not None:
        return False
    return problem.total_g.has_domain_support


def _may_be_unbounded(problem: AbstractProblem) -> bool:
    if not isinstance(problem, Problem) or not problem.has_affine_gradient or problem.l is not None:
        return False
    terms = problem.f, problem.total_g, problem.h
    return not has_denoiser(terms) and any(_or_zero(term).may_fall_forever for term in terms)


def _or_zero(function: Function | None) -> Function:
    return Zero() if function is None else function


def _units(z: tuple[Vector, Vector]) -> Any:
    """Each half with norm 1."""
    return tuple(map(tree.multiply, tree.safe_divide(1, tree.norms((z[0], 1.0), (z[1], 1.0))), z))
