"""Metrics that factorise Γ₁⁻¹ = ∇²h + ρ(W₀ + L*WL), for diagonal weights and one penalty ρ.

The weights depend on the matrices and on which bounds hold. A batch that shares the matrices shares
the weights and the factor, and each member tunes its own ρ.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.internal import by_lapack, largest_in_batch
from afba_jax.base.linalg import banded, dense
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Scalar, Vector
from afba_jax.functions.catalogue.cones import with_tied_cones
from afba_jax.methods import bands, tuning
from afba_jax.methods.metrics.balance import distances_moved, rebalance
from afba_jax.methods.metrics.base import Leg, Scaling
from afba_jax.methods.metrics.geometry import Geometry
from afba_jax.methods.metrics.matrix import Basis, MatrixMetric
from afba_jax.methods.metrics.weights import Holds, Weights, by_leverage, equilibrated, holds
from afba_jax.problems import AbstractProblem, Problem, Steps


class FactorisedMetric(MatrixMetric):
    """A subclass gives `factorised` and `inverse`. The penalties are `Steps(1/ρ, ρ)`."""

    first_relaxation: ClassVar[float] = tuning.EXACT_RELAXATION

    diagonals: Scaling | None = None
    weights: Weights | None = None
    factor: Any = None

    def prepared_for(self, problem: Problem, x: Vector, y: Vector) -> Self:
        x, y = tree.zeros_like((x, y))  # so that a batch of starts shares the result
        diagonals, problem = super().scaling(problem, x, y), with_tied_cones(problem)
        weights = equilibrated(problem, x, y, diagonals), holds(problem, x, y)
        (columns, rows), factor = self.factorised(problem, *weights)
        # A prox that couples all entries takes only a scalar.
        return type(self)(diagonals, (problem.pool(columns), problem.dual_pool(rows)), factor)

    def scaling(self, problem: AbstractProblem, x: Vector, y: Vector) -> Scaling:
        return self.diagonals or super().scaling(problem, x, y)

    @abc.abstractmethod
    def factorised(self, problem: Problem, plain: Weights, held: Holds) -> tuple[Weights, Any]:
        """The weights and the factor, from `equilibrated` weights."""

    @abc.abstractmethod
    def inverse(self, problem: Problem, x: Vector, rho: Scalar) -> LinearMap:
        """Γ₁."""

    def basis(self, problem: Problem, x: Vector, penalties: Steps) -> Basis:
        return _Residual(problem, self.inverse(*tree.stop_gradient((problem, x, penalties.dual))))

    def steps(self, penalties: Steps) -> Steps:
        rho0, rho = tree.multiply(penalties.dual, self.weights)
        return Steps(tree.reciprocal(rho0), rho)

    def first_penalties(self, geometry: Geometry) -> Steps:
        # The weights are in the units of h. With no curvature, those of the balance must do.
        flat = geometry.balance * jnp.where(geometry.norm > 0, geometry.norm, 1)
        rho = jnp.where(geometry.smoothness > 0, 1, flat)
        return Steps(1 / rho, rho)

    def next_penalties(
        self, problem: Problem, penalties: Steps, geometry: Geometry, leg: Leg, u0: Vector
    ) -> tuple[Steps, Geometry]:
        """ρ moved toward ‖Δ(u, y)‖/‖Δ(x, Lx)‖ over the leg, in the norms of the weights."""
        (x0, y0), probe, rho = leg.start, leg.end, penalties.dual
        dx, dy = tree.subtract((probe.x, probe.y), (x0, y0))
        images, duals = (probe.x, probe.feasibility[2]), (probe.stationarity[0], probe.y)
        primal, dual, *distances = distances_moved(
            ((dx, problem.couple(dx)), images, self.weights),
            (tree.subtract(duals, (u0, y0)), duals, tree.reciprocal(self.weights)),
            (dx, probe.x, geometry.columns),
            (dy, probe.y, geometry.rows),
        )
        # Rows that come and go mislead the first moves, so only a gross error counts early on.
        slack = jnp.where(leg.clock < tuning.SETTLED_STEPS, tuning.EARLY_SLACK, 1)
        excused = jnp.clip(tree.safe_divide(dual, rho * primal, 1), 1 / slack, slack)
        rho = jnp.where(
            (dual == 0) & (primal > 0),
            rho / tuning.BALANCE_STRIDE,
            rebalance(rho, primal, tree.safe_divide(dual, excused)),
        )
        eps = jnp.finfo(rho.dtype).eps
        rho = jnp.where(geometry.smoothness > 0, jnp.clip(rho, eps, 1 / eps), rho)
        return Steps(1 / rho, rho), geometry._replace(
            balance=rebalance(geometry.balance, *distances)
        )


class _Residual(NamedTuple):
    """x as its own coordinates. Each move starts from the true gradient, so that the rounding of a
    factor costs steps and not digits, and an unrolled derivative sees the data."""

    problem: Problem
    inverse: LinearMap

    def point(self, coordinates: Vector) -> Vector:
        return coordinates

    def move(self, at: Vector, force: Vector, geometry: Geometry) -> Vector:
        return tree.negate(self.inverse(tree.add(self.problem.forward(at), force)))


class DenseMetric(FactorisedMetric):
    """Γ₁ = V diag(1/(1 − λ + ρλ)) V*, from the eigenvalues λ of the penalties against the sum."""

    name: ClassVar[str] = "factorised"

    def factorised(self, problem: Problem, plain: Weights, held: Holds) -> tuple[Weights, Any]:
        weights, H, M = _weighted_matrices(problem, plain, held)
        root = dense.whitened(H + M, jnp.eye(len(H), dtype=H.dtype))
        shares, vectors = by_lapack(jnp.linalg.eigh, root @ M @ root.T)
        # Rounded up, since Γ₁⁻¹ may exceed its formula and must not fall short of it.
        shares, error = jnp.clip(shares, 0, 1), tuning.FACTOR_ROUNDING * jnp.finfo(H.dtype).eps
        return weights, (vectors.T @ root, 1 - shares + error, shares + error)

    def inverse(self, problem: Problem, x: Vector, rho: Scalar) -> LinearMap:
        rows, curvatures, penalties = self.factor
        return _on_packed(lambda r: rows @ r / (curvatures + rho * penalties) @ rows, x)


class CholeskyMetric(FactorisedMetric):
    """Γ₁ for ρ = 1, which the weights make nearly best. It suits steps that a finish cuts short."""

    name: ClassVar[str] = DenseMetric.name  # a run of either can go on in the other

    def steps(self, penalties: Steps) -> Steps:
        return super().steps(Steps(1.0, 1.0))

    def next_penalties(
        self, problem: Problem, penalties: Steps, geometry: Geometry, leg: Leg, u0: Vector
    ) -> tuple[Steps, Geometry]:
        return penalties, geometry

    def factorised(self, problem: Problem, plain: Weights, held: Holds) -> tuple[Weights, Any]:
        weights, H, M = _weighted_matrices(problem, plain, held)
        return weights, dense.whitened(H + M, jnp.eye(len(H), dtype=H.dtype))

    def inverse(self, problem: Problem, x: Vector, rho: Scalar) -> LinearMap:
        return _on_packed(lambda r: self.factor @ r @ self.factor, x)


class LowRankMetric(FactorisedMetric):
    """For a wide L, by its singular vectors. W₀ and a bound on ∇²h share one diagonal."""

    name: ClassVar[str] = "low-rank factorised"

    def factorised(self, problem: Problem, plain: Weights, held: Holds) -> tuple[Weights, Any]:
        columns, rows = plain[0], tree.multiply(held.firmness[1], plain[1])
        share = jnp.minimum(tree.largest(held.firmness[0]), 1)
        unit, heights = jax.lax.rsqrt(dense.packed(columns)), jnp.sqrt(dense.packed(rows))
        L = heights[:, None] * dense.transpose_of(problem.couple_adjoint, rows) * unit
        _, values, vectors = dense.thin_svd(L)
        diagonal = problem.curvature(tree.zeros_like(columns), tree.reciprocal(columns))
        factor = unit, vectors, values**2, tree.largest(diagonal), share
        return (tree.multiply(share, columns), rows), factor

    def inverse(self, problem: Problem, x: Vector, rho: Scalar) -> LinearMap:
        unit, vectors, squares, beta, share = self.factor
        flat = beta + rho * share
        damped = rho * squares / (flat + rho * squares)
        return _on_packed(
            lambda r: unit / flat * (unit * r - vectors @ (unit * r) * damped @ vectors), x
        )


class BandedMetric(FactorisedMetric):
    """For a banded Γ₁⁻¹, which is cheap enough to factorise again for each run of steps."""

    name: ClassVar[str] = "banded"

    def factorised(self, problem: Problem, plain: Weights, held: Holds) -> tuple[Weights, Any]:
        return tree.multiply(held.firmness, plain), None

    def inverse(self, problem: Problem, x: Array, rho: Scalar) -> LinearMap:
        rho0, rhos = tree.multiply(rho, self.weights)

        def product(v: Array) -> Array:
            coupled = problem.couple_adjoint(tree.multiply(rhos, problem.couple(v)))
            return problem.curvature(jnp.zeros_like(v), v) + rho0 * v + coupled

        return banded.inverse(product, x, bands.stages(problem, space_of(x)))  # pyright: ignore


class SharedBandedMetric(BandedMetric):
    """All members of a batch take its largest ρ, so that shared matrices have one factor."""

    has_dear_basis: ClassVar[bool] = True

    def steps(self, penalties: Steps) -> Steps:
        return super().steps(penalties._replace(dual=_shared(penalties.dual)))

    def inverse(self, problem: Problem, x: Array, rho: Scalar) -> LinearMap:
        return super().inverse(problem, x, _shared(rho))


def _shared(rho: Scalar) -> Scalar:
    return largest_in_batch(tree.finite(tree.stop_gradient(rho)))


def _weighted_matrices(
    problem: Problem, plain: Weights, held: Holds
) -> tuple[Weights, dense.Matrix, dense.Matrix]:
    """The weights, ∇²h and W₀ + L*WL."""
    origin = tree.zeros_like(plain[0])
    both = dense.transpose_of(lambda v: (problem.curvature(origin, v), problem.couple(v)), origin)
    H, adjoint = both[:, : len(both)], both[:, len(both) :]
    weights = by_leverage(problem, H, adjoint, plain, held)
    M = jnp.diag(dense.packed(weights[0])) + adjoint * dense.packed(weights[1]) @ adjoint.T
    return weights, H, M


def _on_packed(linear: Callable[[Array], Array], like: Vector) -> LinearMap:
    return lambda v: dense.unpacked(linear(dense.packed(v)), like)
