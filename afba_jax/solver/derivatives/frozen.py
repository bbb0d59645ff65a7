"""The problem that a derivative solves: the same L, with each function frozen at a solution."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions import Function, LeastSquares, Linear, Zero
from afba_jax.functions.calculus.compositions import Composed, TightComposition
from afba_jax.functions.calculus.derived import Pair, Scaled, Shifted, Similar
from afba_jax.functions.calculus.sums import Sum
from afba_jax.problems import Problem, Steps
from afba_jax.solver.derivatives.plain_step import Graph


class Frozen(Similar):
    """½⟨d − offset, H(d − offset)⟩ + ⟨tilt, d⟩, where H is the curvature of `function` at `point`.

    H is infinite across a kink or an active bound. It is never formed: the prox of this function
    is the Jacobian of the other's, at the input that lands on `point` with the subgradient `slope`.
    """

    point: Vector
    slope: Vector
    tilt: Vector = None
    offset: Vector = None

    has_domain_support = may_fall_forever = False  # pyright: ignore

    def _value(self, x: Vector) -> Scalar:
        """Only the first guess at a balance reads it."""
        return jnp.zeros((), tree.real_dtype(x))

    def _prox(self, x: Vector, step: Scale) -> Vector:
        x = x if self.tilt is None else tree.subtract(x, tree.multiply(step, self.tilt))
        at = tree.add_scaled(self.point, step, self.slope)
        return _along(lambda at: self.function.prox(at, step), at, x)

    def conjugate_prox(self, y: Vector, step: Scale) -> Vector:
        y = y if self.offset is None else tree.subtract(y, tree.multiply(step, self.offset))
        at = tree.add_scaled(self.slope, step, self.point)
        return _along(lambda at: self.function.conjugate_prox(at, step), at, y)

    def _grad(self, x: Vector) -> Vector:
        return _along(self.function.grad, self.point, x)

    def conjugate_grad(self, y: Vector) -> Vector:
        return _along(self.function.conjugate_grad, self.slope, y)

    def curvature_bound(self, direction: Vector) -> Vector:
        return self.function.curvature_bound(direction)

    def hessian_bandwidth(self, space: Any) -> int | None:
        return self.function.hessian_bandwidth(space)

    def restricted(self, indices: Array) -> "Frozen | None":
        inner = self.function.restricted(indices)
        parts = jax.tree.map(lambda a: a[indices], (self.point, self.slope, self.tilt))
        return inner and Frozen(inner, *parts)

    def bind(self, space: Any) -> Function:
        return self


def frozen(problem: Problem, at: Graph, pushes: tuple[Vector, Vector]) -> Problem:
    """The one whose (p, q) has (∇²f + ∇²h)p + L*q = α and (∇²g* + ∇²l*)q − Lp = β, for (α, β)."""
    problem, (tilt, offset) = problem.near(at.x), tree.negate(pushes)
    g = problem.by_pair(lambda g, _, v, y, b: Frozen(g, v, y, offset=b), at.v, at.y, offset)
    l = problem.l and problem.by_pair(lambda _, l, y: l and Frozen(l, None, y), at.y)
    h = problem.h and _smooth(problem.h, at.x)
    return problem.replace(f=Frozen(problem.f or Zero(), at.x, at.u, tilt), g=g, h=h, l=l)


def _smooth(h: Function, x: Vector) -> Function:
    """h frozen part by part, so that a method still finds its operators and losses."""
    match h:
        case Linear():
            return Zero()
        case LeastSquares():
            return h.replace(b=tree.zeros_like(h.b), adjoint_b=tree.zeros_like(h.adjoint_b))
        case Pair() if h.order:
            return Sum(_smooth(h.function, x), _smooth(h.term, x), h.order)
        case Scaled():
            return h.replace(function=_smooth(h.function, x))
        case Shifted():
            return _smooth(h.function, tree.subtract(x, h.offset))
        case Composed() if not isinstance(h, TightComposition):
            return h.replace(function=_smooth(h.function, h.L(x)))
    return Frozen(h, x, h.grad(x))


def move_at(problem: Problem, at: Graph, steps: Steps) -> tuple[Vector, Vector]:
    """`plain_move` for its derivative in the data, with each prox on the branch that `at` is on."""
    (x, y, u, v), (gamma1, gamma2), warm = at, steps, problem.near(at.x)

    def change(value: Vector) -> Vector:
        return tree.subtract(value, tree.stop_gradient(value))

    force = tree.add(problem.forward(x), problem.couple_adjoint(y))
    dx = change(warm.resolvent(tree.add_scaled(x, gamma1, tree.subtract(u, change(force))), gamma1))
    force = tree.subtract(problem.couple(tree.add_scaled(x, 2, dx)), problem.dual_forward(y))
    return dx, warm.dual_resolvent(tree.add_scaled(y, gamma2, tree.add(v, change(force))), gamma2)


def in_metric(problem: Problem, at: Graph, steps: Steps, z: Vector) -> tuple[Vector, Vector]:
    """Pz, for the symmetric P in which a plain step is a resolvent of the frozen conditions."""
    (dx, dy), scaled = z, tree.divide(z, tuple(steps))
    curved = tree.add(problem.curvature(at.x, dx), problem.couple_adjoint(dy))
    smoothed = tree.add(_along(problem.dual_forward, at.y, dy), problem.couple(dx))
    return tree.subtract(scaled, (curved, smoothed))


def _along(function: Any, point: Vector, direction: Vector) -> Vector:
    return jax.jvp(function, (point,), (direction,))[1]
