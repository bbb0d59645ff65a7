"""The optimality conditions that every problem class reduces to."""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.arrays import as_vector
from afba_jax.base.internal import reflected, stored
from afba_jax.base.spaces import Space, space_of
from afba_jax.base.term import Term
from afba_jax.base.tree import Flag, Scalar, Scale, Vector
from afba_jax.operators import Operator


class Steps(NamedTuple):
    """The primal and dual step sizes γ₁ and γ₂: scalars, or diagonal matrices Γ₁ and Γ₂."""

    primal: Scale
    dual: Scale


class Probe(NamedTuple):
    """A pair of resolvent outputs, with the terms of each optimality condition there."""

    x: Vector
    y: Vector
    stationarity: tuple[Vector, Vector, Vector]
    """u ∈ ∂f(x), ∇h(x) and L*y. Their sum is the dual residual."""
    feasibility: tuple[Vector, Vector, Vector]
    """v ∈ ∂g*(y), ∇l*(y) and −Lx. Their sum is the primal residual."""

    @property
    def dual_residual(self) -> Vector:
        return jax.tree.map(lambda a, b, c: a + b + c, *self.stationarity)

    @property
    def primal_residual(self) -> Vector:
        return jax.tree.map(lambda a, b, c: a + b + c, *self.feasibility)

    @property
    def magnitudes(self) -> tuple[Vector, Vector]:
        """Those of each condition's terms, with the u and v that would meet it.

        The actual u and v grow with the distance that the prox has just covered.
        """
        forces = self.stationarity[1:], self.feasibility[1:]
        return tuple(tree.magnitude(tree.add(*pair), *pair) for pair in forces)

    def residual_in(self, steps: Steps) -> Scalar:
        """Both residuals in the metric of `steps`, where their units do not count."""
        return tree.norms(((self.dual_residual, self.primal_residual), tuple(steps)))[0]


class AbstractProblem(Term):
    """Find (x, y) with 0 ∈ ∂f(x) + ∇h(x) + L*y and 0 ∈ ∂g*(y) + ∇l*(y) − Lx.

    Any monotone operators may stand for the subdifferentials and gradients. The stopping rule
    and the implicit derivative see a problem through this interface alone. Where there is no
    coupling L, y is `None`.
    """

    @property
    @abc.abstractmethod
    def domain(self) -> Space | None:
        """The shapes of x as far as the data tell."""

    @abc.abstractmethod
    def bind(self, space: Space) -> Self:
        """This problem for x in `space`: shapes checked, callables traced."""

    @abc.abstractmethod
    def resolvent(self, x: Vector, step: Scale) -> Vector:
        """prox of step · f."""

    @abc.abstractmethod
    def cocoercive(self, x: Vector) -> Vector:
        """∇h(x)."""

    @abc.abstractmethod
    def smoothness(self) -> Scalar | None:
        """The Lipschitz constant β_h of ∇h, or `None` if it has to be estimated."""

    @property
    @abc.abstractmethod
    def is_smooth_free(self) -> bool:
        """Whether there is neither h nor l."""

    @property
    @abc.abstractmethod
    def has_affine_gradient(self) -> bool:
        """Whether h is quadratic or absent."""

    def forward(self, x: Vector) -> Vector:
        """All that is evaluated at x directly: ∇h(x), and the M of an `Inclusion`."""
        return self.cocoercive(x)

    def as_problem(self) -> Any:
        """The `Problem` with these conditions, if there is one. A saddle's x is its (x, y)."""
        return None

    def is_not_monotone(self, x: Vector) -> Flag:
        """Whether a test on vectors like x shows that it is not."""
        return jnp.asarray(False)

    def tilt(self, x: Vector) -> Vector:
        """The slope of a linear term in f."""
        return tree.zeros_like(x)

    def misfit(self, x: Vector) -> Scalar | float:
        """h(x), if that holds no constant of the user's choosing; else 0."""
        return 0.0

    def inner_slope(self, x: Vector) -> Vector:
        """A term that cancels within ∂f(x), and so sets the rounding of its prox; or `None`."""
        return None

    def strong_convexity(self) -> Scalar:
        """A modulus of f + h; 0 if none is known."""
        return jnp.asarray(0.0)

    def hessian_diagonal(self) -> Scale | None:
        """That of a quadratic h, if it is cheap to find."""
        return None

    def linear_norm(self, x: Vector) -> Scalar:
        """A bound on the norm of L, or of M."""
        return jnp.asarray(0.0) if self.coupling is None else self.coupling.bind(space_of(x)).norm()

    @property
    def coupling(self) -> Operator | None:
        """L."""
        return None

    def dual_resolvent(self, y: Vector, step: Scale) -> Vector:
        """prox of step · g*."""
        return y

    def dual_forward(self, y: Vector) -> Vector:
        """∇l*(y)."""
        return tree.zeros_like(y)

    def dual_smoothness(self) -> Scalar:
        """The Lipschitz constant β_l of `dual_forward`."""
        return jnp.asarray(0.0)

    def near(self, x: Vector) -> Self:
        """This problem, with any iterative prox started from what x implies."""
        return self

    def pool(self, sizes: Vector) -> Scale:
        """`sizes` evened out to a pattern that `resolvent` accepts as its step."""
        return tree.largest(sizes)

    def dual_pool(self, sizes: Vector) -> Scale:
        """The same for `dual_resolvent`."""
        return tree.largest(sizes)

    def pinned(self, steps: Steps) -> Steps:
        """`steps`, but for those that a denoiser fixes."""
        return steps

    def objective(self, x: Vector, y: Vector, steps: Steps) -> Scalar:
        """The objective at a near-solution; NaN for an inclusion, which has none."""
        return jnp.full((), jnp.nan, tree.real_dtype(x))

    def values(self, x: Vector, image: Vector) -> tuple[list[Scalar], list[Scalar]]:
        """The values of f and h at x, and of each g at `image`, but for those of constraints."""
        return [], []

    @property
    def is_constrained(self) -> bool:
        """Whether `nearest` can move a point."""
        return False

    def nearest(self, x: Vector, image: Vector) -> tuple[Vector, Vector]:
        """The points of dom f and dom g that are nearest to these, as far as those are known."""
        return x, image

    def disagreement(self, x: Vector) -> Scalar:
        """The distance between parts of x that must be equal, whatever their weight in L."""
        return jnp.zeros((), tree.real_dtype(x))

    def violated_bounds(self, image: Vector) -> Vector:
        """The bound that g puts on each entry of `image` which lies beyond it, and 0 elsewhere."""
        return tree.zeros_like(image)

    def couple(self, x: Vector) -> Vector:
        """Lx."""
        return None if self.coupling is None else self.coupling(x)

    def couple_adjoint(self, y: Vector) -> Vector:
        """L*y; a scalar zero without coupling."""
        return 0.0 if self.coupling is None else self.coupling.adjoint(y)

    def curvature(self, x: Vector, direction: Vector) -> Vector:
        """∇²h(x) · direction."""
        return jax.jvp(self.cocoercive, (x,), (direction,))[1]

    def curvature_bound(self, x: Vector) -> Callable[[Vector], Vector]:
        """A linear map above ∇²h: everywhere if the smoothness is known, and else at x."""
        return jax.linearize(self.cocoercive, x)[1]

    def as_point(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """(x, y) as arrays, with y zero if it is `None`."""
        x = as_vector(x, "x0")
        return x, tree.zeros_like(self.couple(x)) if y is None else as_vector(y, "y0")

    def descend(self, x: Vector, force: Scale, step: Scale, at: Vector = None) -> Vector:
        """x − step · (∇h(at) + force), the input of the primal resolvent. `at` defaults to x."""
        gradient = self.forward(x if at is None else at)
        return tree.apply(lambda x, s, a, b: x - s * (a + b), x, step, gradient, force)

    def ascend(self, y: Vector, force: Vector, step: Scale) -> Vector:
        """y + step · (force − ∇l*(y)), the input of the dual resolvent."""
        return tree.apply(lambda y, s, a, b: y + s * (a - b), y, step, force, self.dual_forward(y))

    def probe(self, x: Vector, y: Vector, steps: Steps, at: Vector = None) -> Probe:
        """One Vũ-Condat step from (x, y), and the optimality conditions where it lands.

        `at` moves the gradient of the step elsewhere. XLA drops the terms that go unused.
        """
        warm, (gamma1, gamma2) = self.near(x), steps
        primal_input = self.descend(x, self.couple_adjoint(y), gamma1, at)
        x_bar, u = resolved(warm.resolvent, primal_input, gamma1)
        dual_input = self.ascend(y, self.couple(reflected(x, x_bar)), gamma2)
        y_bar, v = resolved(warm.dual_resolvent, dual_input, gamma2)
        return self.probe_at(x_bar, y_bar, u, v)

    def probe_at(self, x: Vector, y: Vector, u: Vector, v: Vector) -> Probe:
        """The optimality conditions at (x, y), given u ∈ ∂f(x) and v ∈ ∂g*(y)."""
        return Probe(
            x,
            y,
            stationarity=(u, self.forward(x), tree.broadcast(self.couple_adjoint(y), x)),
            feasibility=(v, self.dual_forward(y), tree.negate(self.couple(x))),
        )

    def without_overflow(self, probe: Probe, x: Vector) -> Probe:
        """An overflow after a step from x that will be undone is a large residual, no failure."""
        subgradient, gradient, adjoint = probe.stationarity
        overflow = jnp.isfinite(tree.norm(self.forward(x))) & ~jnp.isfinite(tree.norm(gradient))
        gradient = tree.where(overflow, far_off(gradient), gradient)
        return probe._replace(stationarity=(subgradient, gradient, adjoint))

    def plain_move(self, x: Vector, y: Vector, steps: Steps) -> tuple[Vector, Vector]:
        """Tz − z, for a T that fixes the solutions and is nonexpansive for small enough steps.

        It is a step times the sum of the forces. Subtracting z would round away the small
        eigenvalues of its derivative, on which that of the solution depends most.
        """

        def move(z: Vector, push: Vector, resolvent: Callable[..., Vector], step: Scale) -> Vector:
            point = tree.add(z, push)
            return tree.add(push, tree.subtract(resolvent(point, step), point))

        warm, (gamma1, gamma2) = self.near(x), steps
        push = self.descend(tree.zeros_like(x), self.couple_adjoint(y), gamma1, at=x)
        dx = stored(move(x, push, warm.resolvent, gamma1))
        force = tree.subtract(self.couple(tree.add_scaled(x, 2, dx)), self.dual_forward(y))
        return dx, move(y, tree.multiply(gamma2, force), warm.dual_resolvent, gamma2)


def resolved(resolvent: Callable[..., Vector], point: Vector, step: Scale) -> tuple[Vector, Vector]:
    """The resolvent of `point`, and the subgradient there.

    That comes from `point` as rounded, so a step too small to move the iterate cannot pass for a
    zero residual.
    """
    landed = stored(resolvent(point, step))
    return landed, tree.divide(tree.subtract(point, landed), step)


def far_off(like: Vector) -> Vector:
    """A term that fails any test, and whose square is still finite."""
    return tree.add(tree.zeros_like(like), jnp.finfo(tree.real_dtype(like)).max ** 0.3)


def bind_named(term: Any, space: Space, name: str, variable: str) -> Any:
    """`term.bind(space)`, with the name of the problem's argument in any shape error."""
    with prefixing_errors(f"`{name}` does not fit {variable}."):
        return term.bind(space)


@contextlib.contextmanager
def prefixing_errors(prefix: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{prefix} {error}") from error
