"""Monotone inclusions of three operators."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.linalg.linear import transposed
from afba_jax.base.linalg.spectrum import eigenvalue_estimate
from afba_jax.base.spaces import Space, require_same_shapes, space_of, widest
from afba_jax.base.tree import Flag, Scalar, Scale, Vector
from afba_jax.functions.numerics.definiteness import require_monotone
from afba_jax.monotone import Cocoercive, Lipschitz, Monotone, Product, Skew, Subdifferential
from afba_jax.monotone.maps import as_cocoercive
from afba_jax.monotone.resolvents import as_monotone
from afba_jax.operators import Identity, Operator, as_operator
from afba_jax.problems.base import AbstractProblem, Steps, bind_named
from afba_jax.problems.composite import Problem
from afba_jax.problems.start import check_shapes

_NUDGE = 1e-2  # the relative length of the secant that gives the first step


class _Inclusion(AbstractProblem):
    """What both inclusions share: an optional cocoercive term, and terms that all act on x."""

    def _terms(self) -> dict[str, Any]:
        return {name: term for name, term in self._dynamic_fields() if term is not None}

    @property
    def _cocoercive(self) -> Cocoercive | None:
        return next((t for t in self._terms().values() if isinstance(t, Cocoercive)), None)

    def __check_init__(self) -> None:
        check_shapes(self)

    @property
    def domain(self) -> Space | None:
        return widest(*(term.domain for term in self._terms().values()))

    def bind(self, space: Space) -> Self:
        terms = self._terms().items()
        return self.replace(**{name: bind_named(term, space, name, "x") for name, term in terms})

    def cocoercive(self, x: Vector) -> Vector:
        return tree.zeros_like(x) if self._cocoercive is None else self._cocoercive(x)

    def smoothness(self) -> Scalar | None:
        return jnp.asarray(0.0) if self._cocoercive is None else self._cocoercive.smoothness()

    @property
    def is_smooth_free(self) -> bool:
        return self._cocoercive is None

    @property
    def has_affine_gradient(self) -> bool:
        return self._cocoercive is None or self._cocoercive.is_affine_gradient


class Inclusion(_Inclusion):
    """Find z with 0 ∈ Az + Mz + Cz. `Solution.x` is z.

    Args:
        A: A maximally monotone operator, by its resolvent: see `afba.monotone`.
        M: A linear map with ⟨Mz, z⟩ ≥ 0, or a nonlinear one as `afba.monotone.Lipschitz`.
        C: A cocoercive map: a smooth function, a callable or `afba.monotone.Cocoercive`.

    Example:
        >>> payoff = [[2.0, -1.0], [-1.0, 1.0]]
        >>> game = afba.Inclusion(A=(fn.Simplex(), fn.Simplex()), M=afba.monotone.Skew(payoff))
        >>> afba.solve(game).x[0].round(4).tolist()
        [0.4, 0.6]
    """

    A: Monotone
    M: Operator | Lipschitz | None
    C: Cocoercive | None

    def __init__(self, A: Any = None, M: Any = None, C: Any = None):
        self.A = as_monotone(A, "A")
        self.M = M if M is None or isinstance(M, Lipschitz) else as_operator(M, name="M")
        self.C = as_cocoercive(C)
        if isinstance(self.M, Operator):
            require_monotone(self.M)

    def bind(self, space: Space) -> Self:
        bound = super().bind(space)
        if bound.M is not None:
            require_same_shapes(jax.eval_shape(bound.M.__call__, space), space, "The output of `M`")
        return bound

    def resolvent(self, x: Vector, step: Scale) -> Vector:
        return self.A.resolvent(x, step)

    def pool(self, sizes: Vector) -> Scale:
        return self.A.pool(sizes)

    def forward(self, x: Vector) -> Vector:
        return self.cocoercive(x) if self.M is None else tree.add(self.cocoercive(x), self.M(x))

    def as_problem(self) -> Problem | None:
        blocks = self.A.blocks if isinstance(self.A, Product) else ()
        functions = [block.function for block in blocks if isinstance(block, Subdifferential)]
        if not (isinstance(self.M, Skew) and self.C is None and len(functions) == 2):
            return None
        return Problem().replace(f=functions[0], g=functions[1].conjugate(), L=self.M.L)

    def within_domain(self, x: Vector) -> Vector:
        """The nearest point at which A is defined. A nonlinear M may be monotone only there."""
        return self.resolvent(x, float(jnp.finfo(tree.real_dtype(x)).tiny) ** 0.5)

    def linear_norm(self, x: Vector) -> Scalar:
        if not isinstance(self.M, Lipschitz):
            return jnp.asarray(0.0) if self.M is None else self.M.bind(space_of(x)).norm()
        if self.M.lipschitz is not None:
            return self.M.lipschitz
        x = self.within_domain(x)
        nudge = _NUDGE * jnp.where(tree.largest(x) > 0, tree.largest(x), 1)
        near = self.within_domain(tree.add_scaled(x, nudge, tree.noise_like(x)))
        change, move = tree.subtract((self.M(near), near), (self.M(x), x))
        return jnp.nan_to_num(tree.safe_divide(tree.norm(change), tree.norm(move)), posinf=0)

    def curvature_bound(self, x: Vector) -> Callable[[Vector], Vector]:
        if self.C is None or self.C.is_affine_gradient or self.C.smoothness() is None:
            return super().curvature_bound(x)
        return self.C.curvature_bound

    def is_not_monotone(self, x: Vector) -> Flag:
        """Whether Lanczos steps find a z with ⟨Mz, z⟩ < 0, for a linear M."""
        if not isinstance(self.M, Operator) or isinstance(self.M, Skew):
            return jnp.asarray(False)
        M = tree.stop_gradient(self.M).bind(space_of(x))
        lowest = -eigenvalue_estimate(lambda z: tree.negate(tree.add(M(z), M.adjoint(z))), x) / 2
        return lowest < -(jnp.finfo(lowest.dtype).eps ** 0.5) * M.norm()

    def plain_move(self, x: Vector, y: Vector, steps: Steps) -> tuple[Vector, Vector]:
        # Forward-backward alone is expansive on a skew M; the adjoint step mends that.
        change, _ = super().plain_move(x, y, steps)
        if self.M is None:
            return change, None
        if isinstance(self.M, Lipschitz):  # a constant factor, which leaves the zeros in place
            M, at = tree.stop_gradient((self.M, x))
            pushed = transposed(jax.linearize(M.__call__, at)[1], space_of(at), change)
        else:
            pushed = self.M.adjoint(change)
        return tree.divide(tree.add_scaled(change, steps.primal, pushed), 3), None


def is_nonlinear(problem: AbstractProblem) -> bool:
    return isinstance(problem, Inclusion) and isinstance(problem.M, Lipschitz)


def has_general_map(problem: AbstractProblem) -> bool:
    """Whether it has an M, linear or not, that is no `Skew`."""
    return isinstance(problem, Inclusion) and not isinstance(problem.M, Skew | None)


class ThreeOperatorInclusion(_Inclusion):
    """Find x with 0 ∈ Dx + Ex + Fx. `Solution.y` is the element of Ex that shows it.

    Args:
        D, E: Maximally monotone operators, by their resolvents: see `afba.monotone`.
        F: A cocoercive map.

    Example:
        >>> fit = fn.SquaredL2(center=[3.0])
        >>> problem = afba.ThreeOperatorInclusion(fn.Box(0.0, 1.5), fn.L1(), fit)
        >>> afba.solve(problem, afba.DouglasRachford()).x.round(4).tolist()
        [1.5]
    """

    D: Monotone
    E: Monotone
    F: Cocoercive | None

    def __init__(self, D: Any = None, E: Any = None, F: Any = None):
        self.D, self.E, self.F = as_monotone(D, "D"), as_monotone(E, "E"), as_cocoercive(F)

    @property
    def coupling(self) -> Operator:
        return Identity()

    def resolvent(self, x: Vector, step: Scale) -> Vector:
        return self.D.resolvent(x, step)

    def dual_resolvent(self, y: Vector, step: Scale) -> Vector:
        return self.E.inverse_resolvent(y, step)

    def pool(self, sizes: Vector) -> Scale:
        return self.D.pool(sizes)

    def dual_pool(self, sizes: Vector) -> Scale:
        return self.E.pool(sizes)
