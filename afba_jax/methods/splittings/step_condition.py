"""The step-size conditions of the primal-dual family, and the largest steps that meet them.

Steps enter through three pure numbers, their `Load`. The derivation is in `docs/methods.md`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.linalg.spectrum import eigenvalue_estimate
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Vector
from afba_jax.methods import tuning
from afba_jax.methods.metrics.geometry import Geometry, local_smoothness
from afba_jax.problems import AbstractProblem, Steps


class Load(NamedTuple):
    """t = γ₁γ₂‖L‖², p = γ₁β_h and q = γ₂β_l."""

    t: Any
    p: Any
    q: Any

    def scaled(self, primal: Any, dual: Any) -> "Load":
        """The load once γ₁ and γ₂ are multiplied by these factors."""
        return Load(self.t * primal * dual, self.p * primal, self.q * dual)

    def mirrored(self) -> "Load":
        return Load(self.t, self.q, self.p)


RELAXED_CONDITION = "a = 2 − λ − p/2 > 0, b = 2 − λ − q/2 > 0 and a·b ≥ (2 − λ)²θ²t/4"
CONSTANT_CONDITION = (
    "a = 2 − α − p/2 − α(1−μ)(1−θ)(2−θ)t > 0, b = 2 − α − q/2 − αμ(2−θ)t > 0, "
    "a·b ≥ (θ + α((1−μ)(1−θ) − μ))²t and θ²t ≤ 4"
)
UNLIMITED = 2.0**39  # a factor from the top of the range that `largest_factor` searches
_ROUNDING = 1 + 1e-6  # θ = 2 allows t = 1 exactly, which rounding must not reject


def relaxed_step_converges(load: Load, theta: Any, relaxation: Any) -> Array:
    """Whether (2 − λ)P ≻ ½ diag(β_h, β_l), which the varying αₙ of relaxation λ needs."""
    a, b = 2 - relaxation - load.p / 2, 2 - relaxation - load.q / 2
    return (a > 0) & (b > 0) & (a * b * _ROUNDING >= ((2 - relaxation) * theta / 2) ** 2 * load.t)


def constant_step_converges(load: Load, theta: Any, mu: Any, alpha: Any) -> Array:
    """Whether 2P − αD ≻ ½ diag(β_h, β_l), which makes the step of constant α nonexpansive."""

    def positive(t: Any) -> Array:
        a = 2 - alpha - load.p / 2 - alpha * (1 - mu) * (1 - theta) * (2 - theta) * t
        b = 2 - alpha - load.q / 2 - alpha * mu * (2 - theta) * t
        cross = theta + alpha * ((1 - mu) * (1 - theta) - mu)
        return (a > 0) & (b > 0) & (a * b * _ROUNDING >= cross**2 * t)

    return (theta**2 * load.t <= 4 * _ROUNDING) & positive(0) & positive(load.t)


def largest_factor(converges: Callable[[Array], Array], like: Array) -> Array:
    """The largest factor in [2⁻⁴⁰, 2⁴⁰] that `converges`, by bisection; 0 if there is none."""

    def bisect(index: Array, exponent: Array) -> Array:
        trial = exponent + 40 * jnp.exp2(-jnp.asarray(index, like.dtype))
        return jnp.where(converges(jnp.exp2(trial)), trial, exponent)

    exponent = jax.lax.fori_loop(0, 24, bisect, jnp.full_like(like, -40), unroll=False)
    return jax.lax.stop_gradient(jnp.where(exponent > -40, jnp.exp2(exponent), 0))


def load_bound(geometry: Geometry, steps: Steps) -> Load:
    """An upper bound on the load, with a margin: convergence is slow at the very limit."""

    def peak(step: Any, metric: Any) -> Array:
        return tree.largest(tree.combine(jnp.multiply, step, metric))

    t = geometry.norm**2 * peak(steps.primal, geometry.columns) * peak(steps.dual, geometry.rows)
    p = geometry.smoothness * peak(steps.primal, geometry.curvatures)
    q = geometry.dual_smoothness * tree.largest(steps.dual)
    return Load(t / tuning.COUPLING_SHARE, p / tuning.SMOOTH_SHARE, q / tuning.SMOOTH_SHARE)


def load_estimate(problem: AbstractProblem, x: Vector, steps: Steps) -> Load:
    """The load from below, so that a check never rejects valid steps for a norm's safety margin."""
    problem, x, steps = tree.stop_gradient((problem, x, steps))
    root = jax.tree.map(jnp.sqrt, steps.primal)

    def scaled_gram(v: Vector) -> Vector:
        image = tree.multiply(steps.dual, problem.couple(tree.multiply(root, v)))
        return tree.multiply(root, problem.couple_adjoint(image))

    t = 0.0 if problem.coupling is None else eigenvalue_estimate(scaled_gram, space_of(x))
    if problem.is_smooth_free:
        return Load(t, jnp.zeros_like(t), jnp.zeros_like(t))
    declared = None if problem.has_affine_gradient else problem.smoothness()
    if declared is None:
        p = local_smoothness(problem, x, tree.reciprocal(steps.primal), eigenvalue_estimate)
    else:
        p = declared * tree.largest(steps.primal)
    return Load(t, p, problem.dual_smoothness() * tree.largest(steps.dual))
