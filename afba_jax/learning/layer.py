"""A fixed number of AFBA steps, as a trainable layer."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.arrays import as_count, precision_of, with_precision
from afba_jax.base.internal import on_each_device
from afba_jax.base.scope import scoped
from afba_jax.base.tree import Vector
from afba_jax.functions.custom import has_denoiser
from afba_jax.methods.metrics import Geometry, Metric
from afba_jax.methods.splittings.afba import AFBA, AFBAState
from afba_jax.methods.splittings.step_condition import load_bound
from afba_jax.problems import AbstractProblem, Steps
from afba_jax.problems.start import start

PerStep = Float[Array, "*depth"]

_LARGEST_EXPONENT = 12.0  # keeps every step positive and finite in float32
_INSIDE = 0.99  # the share of a limit that a step may reach, so that rounding cannot cross it
_DUAL_OFFSET = 3.0  # an untrained γ₂ is sigmoid(3) = 95% of that


class Iterate(NamedTuple):
    """The point (x, y) after the last step. `y` is `None` without g."""

    x: Vector
    y: Vector


class UnrolledAFBA(eqx.Module):
    """(x, y) = T_depth ∘ … ∘ T₁(x₀, y₀), for AFBA steps Tₖ with α = 1 and trainable θ, μ, γ₁, γ₂.

    The leaves are unconstrained: any finite values give steps that meet the convergence condition.
    They are relative to the problem's norms, so a layer carries over to other sizes and units.
    At zero, where they start, the layer is Vũ-Condat with nearly the automatic steps.

    Args:
        depth: The number of steps.
        shared: Whether all steps use the same four numbers, rather than four each.

    Example:
        >>> problem = afba.Problem(h=fn.SquaredL2(center=[0.0, 3.0]), g=fn.L1(), L=[[1.0, -1.0]])
        >>> afba.learning.UnrolledAFBA(100)(problem).x.round(3).tolist()
        [1.0, 2.0]
    """

    raw_theta: PerStep
    raw_mu: PerStep
    raw_gamma1: PerStep
    raw_gamma2: PerStep
    depth: int = eqx.field(static=True)

    def __init__(self, depth: int, shared: bool = False):
        self.depth = as_count(depth, "depth")
        zero = jnp.zeros(() if shared else (self.depth,))
        self.raw_theta = self.raw_mu = self.raw_gamma1 = self.raw_gamma2 = zero

    @scoped
    def __call__(
        self,
        problem: AbstractProblem,
        x0: Any = None,
        y0: Any = None,
        *,
        geometry: Geometry | None = None,
    ) -> Iterate:
        """The iterate after `depth` steps from (x0, y0), which is zero by default.

        The norms behind the steps are measured at each call and count as constants in a
        derivative. Pass a `geometry` from `measure` to fix them, which makes derivatives in the
        problem's data and the start exact. It must bound the norms of this problem too.
        """
        arguments = self, *_start(problem, x0, y0), geometry
        return on_each_device(lambda arguments: _unroll(*arguments), arguments)

    @staticmethod
    @scoped
    def measure(problem: AbstractProblem, x0: Any = None, y0: Any = None) -> Geometry:
        """‖L‖, the smoothness constants and the primal-dual balance of `problem`."""
        return on_each_device(lambda start: _measure(*start), _start(problem, x0, y0))

    @scoped
    def coefficients(self, geometry: Geometry) -> tuple[PerStep, PerStep, PerStep, PerStep]:
        """θ in (0, 4), μ in (0, 1), γ₁ and γ₂ for a problem of this geometry."""
        raw = self.raw_theta, self.raw_mu, self.raw_gamma1, self.raw_gamma2
        raw = with_precision(raw, geometry.norm.dtype)
        theta, mu, primal, dual = (_LARGEST_EXPONENT * jnp.tanh(a / _LARGEST_EXPONENT) for a in raw)
        theta, mu = 4 * jax.nn.sigmoid(theta), jax.nn.sigmoid(mu)

        # The load of unit steps is ‖L‖², β_h and β_l, with the margins of the automatic steps.
        one = jnp.ones_like(geometry.norm)
        squared_norm, beta_h, beta_l = load_bound(geometry, Steps(one, one))
        balance = geometry.balance
        uncoupled = jnp.where(beta_h > 0, beta_h / 2, balance)
        stiffness = jnp.where(squared_norm > 0, balance * jnp.sqrt(squared_norm), uncoupled)
        gamma1 = 1 / (beta_h / (2 * _INSIDE) + stiffness * jnp.exp(-primal))

        least = _least_dual_stiffness(theta, mu, gamma1 * squared_norm, gamma1 * beta_h, beta_l)
        share = _INSIDE * jax.nn.sigmoid(dual + _DUAL_OFFSET)
        return theta, mu, gamma1, share / jnp.where(least > 0, least, 1 / balance)


def _least_dual_stiffness(theta: Array, mu: Array, k: Array, p: Array, beta_l: Array) -> Array:
    """The least w = 1/γ₂ that meets the constant-step condition at α = 1, for k = γ₁‖L‖².

    With t = k/w the condition reads (w − A)(w − B) ≥ Cw, so w must pass the larger root.
    """
    slack = 1 - p / 2
    A = (1 - mu) * (1 - theta) * (2 - theta) * k / slack
    B = beta_l / 2 + mu * (2 - theta) * k
    C = (1 - mu * (2 - theta)) ** 2 * k / slack
    # In units of their size, so that the squares neither overflow nor vanish.
    unit = jax.lax.stop_gradient(jnp.abs(A) + jnp.abs(B) + C)
    A, B, C = (tree.safe_divide(term, unit) for term in (A, B, C))
    root = unit * (A + B + C + tree.safe_sqrt((A - B) ** 2 + C * (C + 2 * (A + B)))) / 2
    return jnp.maximum(root, jnp.maximum(theta**2 * k / 4, beta_l / 2))


def _start(problem: AbstractProblem, x0: Any, y0: Any) -> tuple[AbstractProblem, Vector, Vector]:
    problem, x0, y0 = start(problem, x0, y0)
    if has_denoiser(problem):
        raise TypeError("`problem` has a `Denoiser`, whose step a layer would change. Use `solve`.")
    if not problem.has_affine_gradient and eqx.filter_eval_shape(problem.smoothness) is None:
        raise ValueError(
            "`h` has no known smoothness, and a layer cannot backtrack. "
            "Declare it, as in `fn.Smooth(fun, lipschitz=...)`."
        )
    return problem, x0, y0


@eqx.filter_jit
def _measure(problem: AbstractProblem, x: Vector, y: Vector) -> Geometry:
    return Metric().measure(problem.prepare(), x, y)


@eqx.filter_jit
def _unroll(
    layer: UnrolledAFBA, problem: AbstractProblem, x: Vector, y: Vector, geometry: Geometry | None
) -> Iterate:
    problem = problem.prepare()
    geometry = Metric().measure(problem, x, y) if geometry is None else geometry
    geometry = with_precision(geometry, precision_of(x))
    assert geometry is not None
    coefficients = [jnp.broadcast_to(a, (layer.depth,)) for a in layer.coefficients(geometry)]

    def advance(state: AFBAState, row: list[Array]) -> tuple[AFBAState, None]:
        theta, mu, *steps = row
        return AFBA(theta, mu, alpha=1.0).step(problem, state.replace(steps=Steps(*steps))), None

    state = AFBA(*(a[0] for a in coefficients), alpha=1.0).start(problem, x, y, geometry)
    state, _ = jax.lax.scan(advance, state, coefficients)
    # There is no status to carry the news, and a negative weight gives plausible numbers.
    return Iterate(
        *tree.multiply(jnp.where(problem.is_invalid(), jnp.nan, 1.0), (state.x, state.y))
    )
