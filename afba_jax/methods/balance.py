"""The primal-dual balance ω ≈ ‖y − y*‖ / ‖x − x*‖, which sets γ₂/γ₁ = ω²."""

from typing import Any

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.fusion import stored
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions import Function
from afba_jax.functions.base import Indicator
from afba_jax.problems import AbstractProblem, Probe, Problem

# Stand-ins for infinity whose squares, summed over many entries, still fit in float32.
_FAR = 1e12
_LONG_STEP = 1e24
_GAIN = 0.75  # on imaging problems, going only halfway leaves ω lagging for hundreds of steps


def initial_balance(
    problem: AbstractProblem,
    x: Vector,
    y: Vector,
    norm: Any,
    smoothness: Scalar,
    columns: Scale,
    rows: Scale,
    curvatures: Scale,
) -> Scalar:
    """A first ω that follows any change in the units of x or of the objective.

    The size of x is read from where the terms have their minima and bounds. The size of y is
    the slope of the objective over that distance. A warm start gives both directly.
    """
    norm = jnp.where(norm > 0, norm, 1)
    x_size, y_size = tree.weighted_norm(x, columns), tree.weighted_norm(y, rows)
    warm = tree.safe_divide(y_size, x_size)
    if not isinstance(problem, Problem):
        return _first_positive(warm, 1.0)

    f, g = problem.f, problem.total_g
    x_noise, y_noise = stored((tree.noise_like(x), tree.noise_like(y)))
    inverse_rows = tree.reciprocal(rows)
    origin = tree.zeros_like(x)
    gradient = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), problem.forward(origin))
    newton = tree.apply(lambda a, d: tree.safe_divide(a, smoothness * d), gradient, curvatures)
    f_minimum, f_bounds = _landmarks(f, x_noise, columns)
    _, g_bounds = _landmarks(g, y_noise, inverse_rows)
    # Bounds on x are often slack, so they count only if nothing else does.
    reach = jnp.stack([x_size, f_minimum, g_bounds / norm, tree.weighted_norm(newton, columns)])
    x_size = _first_positive(jnp.max(reach), f_bounds, 1.0)

    h_slope = tree.weighted_norm(gradient, tree.reciprocal(columns)) / norm
    f_slope = _slope(f, x_noise, columns, x_size) / norm
    g_slope = _slope(g, y_noise, inverse_rows, norm * x_size)
    # A finite g bounds y by its own slope; a constraint must balance the other terms.
    y_size = _first_positive(g_slope, jnp.maximum(h_slope, f_slope))
    return _first_positive(warm, y_size / x_size, smoothness / norm, 1.0)


def rebalance(balance: Scalar, x_distance: Scalar, y_distance: Scalar) -> Scalar:
    """Move log ω most of the way to the log of the ratio of how far y and x have moved."""
    moved = (x_distance > 0) & (y_distance > 0)
    target = jnp.clip(tree.safe_divide(y_distance, x_distance) / balance, 1e-4, 1e4)
    return jnp.where(moved, balance * target**_GAIN, balance)


def rebalanced(geometry: Any, probe: Probe, anchor: Vector) -> Any:
    """`geometry`, with the balance that the move from `anchor` to the probe suggests."""
    probe, anchor = tree.stop_gradient((probe, anchor))
    dx, dy = tree.subtract((probe.x, probe.y), anchor[:2])
    x_distance = distance_moved(dx, probe.x, geometry.columns)
    y_distance = distance_moved(dy, probe.y, geometry.rows)
    balance = rebalance(geometry.balance, x_distance, y_distance)
    # While y rests, the coupling only shortens the step on x: give way until h limits that step.
    curved = geometry.smoothness * tree.weighted_norm(dx, geometry.curvatures) ** 2
    held_back = balance * geometry.norm * x_distance**2 > 1e-2 * curved
    balance = jnp.where((y_distance == 0) & held_back, balance / 4, balance)
    return geometry._replace(balance=stored(_above_rounding(balance, geometry, probe)))


def distance_moved(move: Vector, point: Vector, metric: Scale = 1.0) -> Scalar:
    """0 for a move at the level of rounding, which says nothing and would send ω to an extreme."""
    distance = tree.weighted_norm(move, metric)
    rounding = 64 * jnp.finfo(distance.dtype).eps * tree.weighted_norm(point, metric)
    return jnp.where(distance > rounding, distance, 0)


def _above_rounding(balance: Scalar, geometry: Any, probe: Probe) -> Scalar:
    """`balance`, held back where it would make a step so short that rounding hides the residual.

    A step γ on x leaves noise of about eps · ‖x‖/γ in the dual residual, and likewise for y.
    """
    eps, old = jnp.finfo(balance.dtype).eps, geometry.balance

    def limit(point: Vector, metric: Scale, terms: Any, residual: Vector, now: Scalar) -> Scalar:
        """The largest ω for x, or 1/ω for y."""
        inverse, reach = tree.reciprocal(metric), geometry.norm * tree.weighted_norm(point, metric)
        size = tree.weighted_norm(terms[0], inverse) + tree.weighted_norm(terms[2], inverse)
        quiet = tree.safe_divide(eps**-0.42 * size / 2, reach, jnp.inf)
        drowned = tree.weighted_norm(residual, inverse) <= eps * reach * now
        return jnp.maximum(quiet, jnp.where(drowned, now / 2, now))

    most = limit(probe.x, geometry.columns, probe.stationarity, probe.dual_residual, old)
    least = 1 / limit(probe.y, geometry.rows, probe.feasibility, probe.primal_residual, 1 / old)
    return balance if probe.y is None else jnp.clip(balance, least, most)


def _landmarks(function: Function | None, noise: Vector, metric: Scale) -> tuple[Any, Any]:
    """The sizes of the minimiser nearest the origin, and of the finite bounds around it."""
    if function is None or function.is_norm_like:
        return 0.0, 0.0
    if function.is_quadratic and not function.is_separable:
        # An ill-posed fit has its minimiser absurdly far out. Take the best along the gradient.
        gradient, hessian = jax.linearize(function.grad, tree.zeros_like(noise))
        unit = tree.multiply(tree.safe_divide(1, tree.norm(gradient)), gradient)
        curvature = tree.dot(unit, hessian(unit))
        reach = tree.safe_divide(tree.weighted_norm(gradient, metric), curvature)
        return reach, reach

    def size(start: Vector) -> Scalar:
        point = function.prox(start, _LONG_STEP)
        held = jax.tree.map(lambda a: jnp.where(jnp.abs(a) < _FAR * 1e-3, a, 0), point)
        # A quadratic leaves a trace of the start, which is no landmark.
        return jnp.where(
            tree.largest(held) > 1e2 * _FAR / _LONG_STEP, tree.weighted_norm(held, metric), 0
        )

    if function.is_quadratic:  # it has no bounds
        minimum = size(tree.zeros_like(noise))
        return minimum, minimum
    signs = jax.tree.map(lambda a: jnp.sign(a.real).astype(a.dtype), noise)
    distances = jnp.array([0, _FAR], tree.real_dtype(noise))
    minimum, bounds = jax.lax.map(lambda distance: size(tree.multiply(distance, signs)), distances)
    return minimum, jnp.maximum(minimum, bounds)


def _slope(function: Function | None, noise: Vector, metric: Scale, distance: Scalar) -> Any:
    """The rise of `function` per unit distance, from the origin to a random point in its domain."""
    if function is None or isinstance(function, Indicator):
        return 0.0
    direction = tree.divide(noise, jax.tree.map(jnp.sqrt, metric))
    direction = tree.multiply(tree.safe_divide(distance, tree.norm(noise)), direction)

    def value(fraction: Scale) -> Scalar:
        return function(function.prox(tree.multiply(fraction, direction), 1 / _LONG_STEP))

    if function.is_norm_like:
        near, far = 0, value(1.0)
    else:
        near, far = jax.lax.map(value, jnp.array([0, 1], tree.real_dtype(noise)))
    return jnp.nan_to_num(jnp.abs(far - near) / distance, nan=0, posinf=0)


def _first_positive(*candidates: Any) -> Scalar:
    chosen = candidates[-1]
    for candidate in reversed(candidates[:-1]):
        chosen = jnp.where(jnp.isfinite(candidate) & (candidate > 0), candidate, chosen)
    return chosen
