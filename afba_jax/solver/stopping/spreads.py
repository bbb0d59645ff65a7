"""The sizes of the conditions' entries, measured where the metric may overrate them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.internal import stored
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Scalar, Vector
from afba_jax.functions.custom import has_denoiser
from afba_jax.methods import Geometry
from afba_jax.methods.metrics.probing import holds_data
from afba_jax.problems import AbstractProblem, Problem
from afba_jax.solver.stopping.survey import Iterate, Lengths

_DRAWS = 2


class Spreads(NamedTuple):
    """How much each entry of a condition changes if x and y move by random shares of themselves."""

    forces: Vector
    images: Vector
    room: Vector
    """That of Lx, if each entry of x moves as far as it can before it matters to the objective."""


def blank(problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry) -> Spreads | None:
    """Zeros, or `None` where the metric can be trusted, or the test reads no single entry."""
    if has_denoiser(problem):
        return None
    has_own_rows = y is None and not isinstance(problem, Problem)
    zeros = tree.magnitude(tree.zeros_like((x, y, x if has_own_rows else y)))
    return Spreads(*zeros) if _may_mislead(problem, x, geometry) else None


def _may_mislead(problem: AbstractProblem, x: Vector, geometry: Geometry) -> bool:
    """Whether the metric may overrate an entry by far.

    It may not be diagonal at all. And if it is, it leaves open the scale of any block of L that
    shares no row with the rest. The library's matrix-free operators are evenly scaled.
    """
    if not isinstance(problem, Problem):
        return True
    h, L = None if tree.is_entrywise(geometry.curvatures) else problem.h, problem.coupling
    return holds_data((h, L)) or (L is not None and L.bind(space_of(x)).entrywise(abs) is not None)


def measured(iterate: Iterate, lengths: Lengths, cost: Scalar) -> Spreads:
    problem, probe, _, geometry = iterate

    def sums(x: Vector, y: Vector) -> Vector:
        force = tree.add(problem.forward(x), problem.couple_adjoint(y))
        return force, tree.subtract(problem.dual_forward(y), problem.couple(x))

    base = tuple(tree.add(*terms[1:]) for terms in (probe.stationarity, probe.feasibility))
    forces, images = sensitivity(sums, probe[:2], base, tree.magnitude(probe[:2]))
    if probe.y is None and isinstance(problem, Problem):
        return Spreads(forces, None, None)

    prices = tree.magnitude(forces, probe.magnitudes[0], problem.tilt(probe.x))
    work = cost + tree.totals(tree.products(tree.magnitude(probe.x), prices))[0]

    def farthest(price: Array, column: Array) -> Array:
        in_metric = tree.safe_divide(lengths.in_metric[0], jnp.sqrt(column))
        return jnp.minimum(tree.safe_divide(work, price, jnp.inf), in_metric)

    reach, zero = tree.apply(farthest, prices, geometry.columns), tree.zeros_like(probe[:2])
    if probe.y is None:
        room = sensitivity(problem.forward, probe[:1], base[0], reach=(reach,))
        return Spreads(forces, None, room)
    return Spreads(forces, images, sensitivity(problem.couple, zero[:1], zero[1], reach=(reach,)))


def sensitivity(sums: Callable[..., Vector], z: Vector, base: Vector, reach: Vector) -> Vector:
    """How much `base` = sums(*z) changes if each entry of z moves by a random share of `reach`."""
    nudge = float(jnp.finfo(tree.real_dtype(z)).eps) ** 0.5

    def draw(index: Array, total: Vector) -> Vector:
        move = tree.multiply(reach, tree.noise_like(z, index))
        change = tree.subtract(sums(*stored(tree.add_scaled(z, nudge, move))), base)
        return tree.add_scaled(total, 1 / nudge, tree.finite(tree.magnitude(change)))

    return jax.lax.fori_loop(0, _DRAWS, draw, tree.magnitude(tree.zeros_like(base)))
