"""A bound on the error of the objective, from the residuals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.tree import Scalar, Vector
from afba_jax.problems import AbstractProblem, Probe
from afba_jax.solver.stopping.sizes import CANCELLATION, finite, magnitude, ratio

Parts = Float[Array, "3"]

# Each part may be this many tolerances. The first has more, as it overrates the error of x by far.
_TOLERANCES = 8, 4, 4


class Gap(NamedTuple):
    """F(x) − F* ≤ ⟨dual residual, x − x*⟩ + ⟨y, primal residual⟩ + g(Lx) − g(v), in these parts."""

    parts: Parts
    """Products are summed by magnitude, so that none hides another."""
    signed: Parts
    """With the middle one summed as it is, so that noise cancels."""
    rounding: Parts
    objective: Scalar
    extents: Parts
    """How much the terms that bear on each part change between x/2 and x."""
    uncancelled: Scalar
    """The size of the objective's terms before they cancel."""
    resolution: Scalar
    """How much the rounding of x alone changes the objective."""

    def error(self, atol: Scalar, units: int = 0) -> Scalar:
        """Relative to the objective, beyond so many units of rounding."""
        error = self._relative(self.parts - units * self.rounding, atol, 0.0, CANCELLATION)
        return error if units else jnp.maximum(error, self._least(atol))

    def _least(self, atol: Scalar) -> Scalar:
        """Far along a ray, residuals can round to 0 at an x whose objective has no digit right."""
        size = self.objective + self.extents[0] + self.uncancelled
        return tree.safe_divide(jnp.maximum(self.resolution / _TOLERANCES[0] - atol, 0), size)

    def final_error(self, atol: Scalar, units: int) -> Scalar:
        """Once only rounding is left, all parts get the tolerance of the first.

        The rounding of the objective itself excuses them, but not so far as to meet any tolerance.
        """
        parts = self.signed * jnp.array(_TOLERANCES, atol.dtype) / _TOLERANCES[0]
        excused = self._relative(parts, atol, units * jnp.finfo(atol.dtype).eps, CANCELLATION)
        whole = jnp.maximum(self._relative(parts, atol, 0.0, 1), self._least(atol))
        return jnp.maximum(excused, whole)

    def _relative(self, parts: Parts, atol: Scalar, excused: Any, share: float) -> Scalar:
        """The gap against the objective; or, if that is 0, both against its uncancelled size."""

        def against(parts: Parts, extents: Array) -> Scalar:
            beyond = (parts - excused * extents) / jnp.array(_TOLERANCES, atol.dtype) - atol
            return jnp.max(ratio(beyond, self.objective + share * extents))

        whole = self.extents[0] + self.uncancelled
        least = jnp.minimum(against(parts, self.extents), against(parts + self.objective, whole))
        # An objective that is 0 all around, as in a feasibility problem, has no error.
        return jnp.where(self.objective + whole > 0, least, 0)


def measure(
    problem: AbstractProblem, probe: Probe, v: Vector, uncancelled: Vector, rounding: Vector
) -> Gap:
    """|x| stands for |x − x*|, unless strong convexity bounds that.

    `uncancelled` and `rounding` are those of the residuals, and shaped like (x, y).
    """
    x, y = z = magnitude((probe.x, probe.y))
    dual_residual, primal_residual = magnitude((probe.dual_residual, probe.primal_residual))
    image = tree.negate(tree.add(*probe.feasibility[1:]))
    direct, composed = problem.values(probe.x, image)
    _, inside = problem.values(probe.x, v)
    direct_halved, composed_halved = problem.values(*tree.multiply(0.5, (probe.x, image)))

    slopes = tree.dot(x, magnitude(*probe.stationarity[:2]))
    objective = abs(tree.total(jax.tree.map(finite, [direct, inside])))
    objective += abs(tree.dot(probe.y, probe.feasibility[1]))
    extent = _change(composed, composed_halved)
    if not direct + composed:  # an inclusion has no objective
        objective, extent = slopes, tree.dot(z, uncancelled)

    curved = tree.safe_divide(tree.squared_norm(dual_residual), problem.strong_convexity(), jnp.inf)
    of_x, of_g = jnp.minimum(tree.dot(x, dual_residual), curved), _change(composed, inside)
    # g is off by its slope times the residual, and that slope can far exceed y.
    g_rounding = of_g * tree.safe_divide(tree.norm(rounding[1]), tree.norm(primal_residual), 1)
    figures = (
        (of_x, tree.dot(y, primal_residual), of_g),
        (of_x, abs(tree.dot(probe.y, probe.primal_residual)), of_g),
        (tree.dot(x, rounding[0]), tree.dot(y, rounding[1]), g_rounding),
        objective,
        (extent + _change(direct, direct_halved), extent, extent + slopes),
        *_off_any_ray(problem, probe, slopes, uncancelled[0]),
    )
    return Gap(*(jnp.asarray(figure, tree.real_dtype(x)) for figure in figures))


def _off_any_ray(
    problem: AbstractProblem, probe: Probe, slopes: Scalar, uncancelled: Vector
) -> tuple[Scalar, Scalar]:
    """The lesser of the primal and dual objective, summed by magnitude; and the first's rounding.

    Far out along a ray of solutions, or of multipliers, one of them is so large that its rounding
    hides the objective. Bounds at 0 add nothing to the dual objective, so it is divided by the
    share of the cost that the others hold.
    """
    x, (u, gradient, _), tilt = probe.x, probe.stationarity, problem.tilt(probe.x)
    u, cost = tree.subtract(u, tilt), magnitude(gradient, tilt)
    # A quadratic with no linear term and no multipliers has all of its terms inside the gradient.
    is_form = tree.largest((probe.y, tilt, problem.smooth_slope(tree.zeros_like(x)))) == 0
    primal = tree.dot(magnitude(x), tree.add(cost, tree.where(is_form, uncancelled, 0)))

    far = float(jnp.finfo(slopes.dtype).max) ** 0.5
    bounds = problem.violated_bounds(jax.tree.map(lambda y: far * jnp.sign(y), probe.y))
    u, y = tree.apply(lambda force, at: jnp.where(at == 0, 0, force), (u, probe.y), (x, bounds))
    held = magnitude(u, tree.broadcast(problem.couple_adjoint(y), u))
    share = jnp.minimum(tree.largest(tree.apply(tree.safe_divide, held, cost)), 1)
    dual = tree.safe_divide(tree.dot(magnitude((u, y)), magnitude((x, bounds))), share, jnp.inf)
    rounding = jnp.finfo(primal.dtype).eps * primal
    return jnp.where(primal > 0, jnp.minimum(primal, dual), slopes), rounding


def _change(first: list[Scalar], second: list[Scalar]) -> Scalar:
    return tree.total([finite(abs(a - b)) for a, b in zip(first, second, strict=True)])
