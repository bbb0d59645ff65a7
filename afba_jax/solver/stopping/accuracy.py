"""The stopping rule: how far a point is from a solution, as a share of the problem's scales.

The point takes one prox step, so long that a force as large as the terms of an entry would move that
entry by its own size. The method's steps play no part, since rounding can swallow a short one.
With r = move/step, each of the two optimality conditions has three errors:

    norm       ‖r‖ / (√(‖terms‖ ‖sizes‖) + share · ‖sizes‖)
    entries    the root mean square of rᵢ/sizeᵢ, in which no entry can hide by being small
    gap        its part of the duality gap / (|objective| + share · the objective's scale)

The sizes are those of the terms before they cancel. `share` keeps a scale where the terms vanish.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from afba_jax.base import tree
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.methods import Geometry
from afba_jax.problems import AbstractProblem, Probe, Problem, Steps
from afba_jax.solver.stopping.scales import Lengths, Pair, Scales, uncancelled

_CANCELLATION = 1e-3
USUAL_ROUNDING, MOST_ROUNDING = 4, 64
"""What an iteration makes of one rounding error: as a rule, and at most."""
_GAP_TOLERANCES = 8, 1  # Σ|x||r| overrates what the error of x costs by far


class Errors(NamedTuple):
    """The least `rtol` that each condition meets."""

    usual: Pair
    final: Pair
    """With a larger share, for when no digits are left."""
    is_rounding: Bool[Array, "2"]
    """Whether the rounding of the method's step could account for its whole residual."""


def default_rtol(precision: Any) -> float:
    return 1e-6 if jnp.finfo(precision).bits == 64 else 1e-4


def errors(
    problem: AbstractProblem,
    probe: Probe,
    steps: Steps,
    geometry: Geometry,
    scales: Scales,
    lengths: Lengths,
    atol: Scalar,
) -> Errors:
    x, y, (u, gradient, _), (_, smoothing, minus_Lx) = probe
    eps, warm = jnp.finfo(atol.dtype).eps, problem.near(x)
    sizes = uncancelled(problem, geometry, lengths, scales.cost / max(tree.size(x), 1), scales.force)
    sizes = tree.broadcast_to((sizes[0], None if y is None else sizes[1]), (x, y))
    ceilings = scales.ceilings or sizes
    of_x = _long_step(
        x, probe.stationarity, sizes[0], ceilings[0], lengths.in_metric[0], geometry.columns, steps.primal,
        warm.resolvent, warm.pool,
    )  # fmt: skip
    of_y = _long_step(
        y, probe.feasibility, sizes[1], ceilings[1], lengths.in_metric[1], geometry.rows, steps.dual,
        warm.dual_resolvent, warm.dual_pool,
    )  # fmt: skip

    # F(x) − F* ≤ ⟨r, x − x*⟩ + ⟨y, v − Lx⟩ + g(Lx) − g(v), in which |x| stands for |x − x*|.
    image = tree.negate(tree.add(smoothing, minus_Lx))
    direct, composed = problem.values(x, image)
    _, inside = problem.values(x, tree.add(image, of_y.residual))
    values = tree.finite(jnp.array([*direct, *inside], atol.dtype))
    cost = tree.magnitude(gradient, problem.tilt(x))
    pull = tree.magnitude(u, tree.add(*probe.stationarity[1:]))
    sums = tree.totals(
        *(term for pair in zip(of_x.summands, of_y.summands, strict=True) for term in pair),
        tree.products(pull, tree.magnitude(of_x.move)),
        tree.products(cost, tree.magnitude(x)),
        tree.squares(probe.dual_residual),
        tree.products(y, smoothing),
        tree.products(
            tree.magnitude(
                x,
            ),
            tree.magnitude(u, gradient),
        ),
        tree.products(tree.magnitude(x), of_x.size),
        [abs(tree.finite(a - b)) for a, b in zip(composed, inside, strict=True)],
    )
    residual, terms, size, entries, plain, noise, rounding = jnp.sqrt(sums[:14]).reshape(7, 2)
    gaps, (unspent, resolution, square, smoothed, work, most_work, of_g) = sums[14:16], sums[16:]

    curved = tree.safe_divide(square, problem.strong_convexity(), jnp.inf)
    # Far along a ray, residuals can round to 0 at an x whose objective has no digit right.
    of_f = jnp.minimum(gaps[0] + unspent, curved) + eps * resolution
    gaps = jnp.stack([of_f, jnp.maximum(gaps[1], of_g)])
    objective = abs(jnp.sum(values)) + abs(smoothed) + eps * resolution
    scale = jnp.sum(abs(tree.finite(scales.values - values))) + scales.cost
    if not isinstance(problem, Problem):
        objective, scale = work, most_work

    units = np.array([[USUAL_ROUNDING], [MOST_ROUNDING]])
    share = (_CANCELLATION + units * eps / default_rtol(atol.dtype)).astype(atol.dtype)
    of_norm = _ratio(residual, jnp.sqrt(terms) * jnp.sqrt(size) + share * size)
    whole = np.array(_GAP_TOLERANCES, atol.dtype) * objective + share * scale
    of_gap = tree.safe_divide(jnp.maximum(gaps - atol, 0), whole)
    apart = _ratio(problem.disagreement(x) - atol, lengths.plain[0] * tree.size(x) ** 0.5)
    beyond_atol = jnp.maximum(1 - _ratio(atol, plain), 0)
    found = jnp.maximum(beyond_atol * jnp.maximum(of_norm, entries), of_gap)
    return Errors(*jnp.maximum(found, apart), noise <= MOST_ROUNDING * eps * rounding)


class _LongStep(NamedTuple):
    move: Vector
    residual: Vector
    size: Vector
    summands: list[Vector]


def _long_step(
    point: Vector,
    terms: tuple[Vector, Vector, Vector],
    whole: Vector,
    ceiling: Vector,
    length: Scalar,
    metric: Scale,
    short: Scale,
    prox: Callable[[Vector, Scale], Vector],
    pool: Callable[[Vector], Scale],
) -> _LongStep:
    if point is None:
        return _LongStep(None, None, None, [None] * 8)
    tiny, own = jnp.finfo(length.dtype).eps ** 2, tree.magnitude(*terms)
    reach = tree.apply(lambda z, m: abs(z) + length * jax.lax.rsqrt(m), point, metric)
    size, whole = tree.add(own, tree.apply(jnp.minimum, whole, ceiling)), tree.add(own, whole)
    # Where either is 0 the step is extreme, but finite.
    reach, size = tree.add_scaled(reach, tiny, tree.multiply(short, size)), size
    size = tree.add_scaled(size, tiny, tree.divide(reach, short))
    reach, size = pool(reach), pool(size)
    step = tree.apply(tree.safe_divide, reach, size, pool(tree.broadcast_to(short, point)))
    force = tree.add(*terms[1:])
    move = tree.subtract(point, prox(tree.subtract(point, tree.multiply(step, force)), step))
    residual, size = tree.divide(move, step), tree.broadcast_to(size, point)
    weights = tree.reciprocal(metric)
    summands = [
        tree.squares(residual, weights),
        tree.squares(own, weights),
        tree.squares(tree.apply(jnp.maximum, size, whole), weights),
        tree.squares(tree.apply(_ratio, tree.magnitude(move), reach), 1 / max(tree.size(point), 1)),
        tree.squares(tree.magnitude(residual, tree.add(terms[0], force)), 0.25),
        tree.squares(tree.add(terms[0], force), short),
        tree.squares(tree.add(size, tree.divide(tree.magnitude(point), short)), short),
        tree.products(tree.magnitude(point), tree.magnitude(residual)),
    ]
    return _LongStep(move, residual, size, summands)


def _ratio(error: Any, size: Any) -> Array:
    """error/size, or 0 if there is no error."""
    return jnp.maximum(error, 0) / jnp.where(error > 0, size, 1)
