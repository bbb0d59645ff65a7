"""Steps that are diagonal in frequency, for deblurring and MRI."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.tree import Scalar, Vector
from afba_jax.functions import LeastSquares
from afba_jax.functions.calculus import Scaled
from afba_jax.methods import penalties
from afba_jax.methods.base import Count, Method, Repeat, State
from afba_jax.methods.geometry import Geometry, measure
from afba_jax.problems import Probe, Problem, Steps
from afba_jax.problems.base import resolved

# A long step covers distance early on. A shorter one damps the oscillations that remain.
_OPENING_RELAXATION, _RELAXATION = 1.8, 1.5
_OPENING_STEPS = 64
_PATIENCE = 0.2  # the penalties rest for this fraction of all steps


class FourierState(State):
    """`x` is the extrapolated point, `memory` the FFT of the iterate, and `steps` (1/ρ₀, ρ)."""

    u: Vector
    """The dual variable of f."""
    next_steps: Steps
    """New penalties wait for the dual half of an iteration to finish with the old."""
    alpha: Scalar
    anchor: Vector
    """(x, y, u) when the penalties last changed."""
    age: Count


def with_fourier_h(problem: Problem) -> Problem | None:
    """`problem` with an h that `FourierADMM` can invert, or `None` if it has no such term."""
    if problem.h is None:
        problem = problem.replace(f=None, h=problem.f)
    h = problem.h
    if isinstance(h, Scaled) and isinstance(plain := h.function, LeastSquares):
        root = jnp.sqrt(h.factor)
        h = plain.replace(A=root * plain.A, b=tree.multiply(root, plain.b))
    suits = problem.l is None and isinstance(h, LeastSquares) and h.A.gram_spectrum() is not None
    return problem.replace(h=h) if suits else None


class FourierADMM(Method):
    """The θ = 2 step in a matrix metric M, for h = ½‖Ax − b‖², with f moved into the dual.

        x̄ = x − (A*A + M)⁻¹(∇h(x) + u + L*y),       M ⪰ ρ₀I + Σ ρᵢLᵢ*Lᵢ
        ū = prox_{ρ₀f*}(u + ρ₀(2x̄ − x))
        ȳᵢ = prox_{ρᵢgᵢ*}(yᵢ + ρᵢLᵢ(2x̄ − x))
        z⁺ = z + α(z̄ − z)

    The FFT makes A*A and M diagonal, so a step costs what a gradient of h does, and the
    conditioning of A and L hardly slows it. Where M equals its bound, this is ADMM. A step starts
    at the second line, so that a probe needs no linear solve.
    """

    def measure(self, problem: Problem, x: Vector, y: Vector) -> Geometry:
        return measure(problem, x, y, precondition=True)

    def start(self, problem: Problem, x: Vector, y: Vector, geometry: Geometry) -> FourierState:
        steps = penalties.first(geometry)
        # This u is exact at a solution, so a warm start loses nothing.
        u = problem.probe(x, y, geometry.steps()).stationarity[0]
        spectrum, alpha = _Frequencies(problem, x).of(x), jnp.ones_like(geometry.norm)
        age = jnp.zeros((), jnp.int32)
        return FourierState(x, y, spectrum, steps, geometry, u, steps, alpha, (x, y, u), age)

    def step(self, problem: Any, state: FourierState) -> FourierState:
        return _step(problem, state, _Frequencies(problem, state.x).of(problem.h.adjoint_b))

    def run(self, problem: Any, state: Any, clock: Count, count: Count, repeat: Repeat) -> Any:
        data = _Frequencies(problem, state.x).of(problem.h.adjoint_b)
        return repeat(lambda state: _step(problem, state, data), state, count)

    def probe(self, problem: Problem, state: FourierState) -> Probe:
        return problem.probe_at(*_proxes(problem, state))

    def review(self, problem: Problem, state: FourierState, probe: Probe, clock: Count) -> Any:
        problem, seen, probe = tree.stop_gradient((problem, state, probe))
        settled = clock >= _OPENING_STEPS
        steps, geometry = penalties.retuned(
            problem, seen.steps, seen.geometry, probe, seen.anchor, settled
        )
        fresh = state.replace(
            next_steps=steps,
            geometry=geometry,
            alpha=jnp.where(settled, _RELAXATION, state.alpha),
            anchor=(probe.x, probe.y, probe.stationarity[0]),
            age=jnp.zeros_like(state.age),
        )
        return tree.where(state.age >= _PATIENCE * clock, fresh, state)


def _step(problem: Any, state: FourierState, data: Array) -> FourierState:
    """`data` is the FFT of A*b. Added to u first, it would round away the last digits of u."""
    fourier, alpha, spectrum = _Frequencies(problem, state.x), state.alpha, state.memory
    _, y_bar, u_bar, _ = _proxes(problem, state)
    u, y = tree.apply(lambda z, z_bar: z + alpha * (z_bar - z), (state.u, state.y), (u_bar, y_bar))

    steps = state.next_steps
    gram = fourier.crop(problem.h.A.gram_spectrum())
    metric = fourier.crop(penalties.metric_spectrum(problem, steps, state.geometry))
    force = gram * spectrum - data + fourier.of(u + problem.couple_adjoint(y))
    move = force * (-1 / (gram + metric))
    # The first move, at α = 1, can be huge. Overshooting it would set off an oscillation.
    is_first = alpha == 1
    reach = jnp.where(is_first, alpha, 2)
    extrapolated = spectrum + reach * move
    return state.replace(
        x=fourier.inverse(extrapolated),
        y=y,
        u=u,
        memory=spectrum + alpha / reach * (extrapolated - spectrum),  # read back: no copy
        steps=steps,
        alpha=jnp.where(is_first, _OPENING_RELAXATION, alpha),
        age=state.age + 1,
    )


def _proxes(problem: Problem, state: FourierState) -> tuple[Vector, Vector, Vector, Vector]:
    """x and ȳ, with ū ∈ ∂f(x) and v ∈ ∂g*(ȳ)."""
    primal_input = state.x + state.steps.primal * state.u
    dual_input = problem.ascend(state.y, problem.couple(state.x), state.steps.dual)
    warm = problem.near(state.x)
    x, u = resolved(warm.resolvent, primal_input, state.steps.primal)
    y, v = resolved(warm.dual_resolvent, dual_input, state.steps.dual)
    return x, y, u, v


class _Frequencies:
    """The FFT of arrays like x, along the axes on which a spectrum varies. A real x needs half."""

    def __init__(self, problem: Any, x: Array):
        spectra = problem.h.A.gram_spectrum(), penalties.spectrum_bounds(problem)
        shape = jnp.broadcast_shapes(*(spectrum.shape for spectrum in jax.tree.leaves(spectra)))
        self.axes = [axis for axis, size in enumerate(shape) if size > 1] or [0]
        self.shape, self.is_real = x.shape, not jnp.iscomplexobj(x)

    def of(self, x: Array) -> Array:
        return (jnp.fft.rfftn if self.is_real else jnp.fft.fftn)(x, axes=self.axes)

    def inverse(self, spectrum: Array) -> Array:
        sizes = [self.shape[axis] for axis in self.axes]
        return (jnp.fft.irfftn if self.is_real else jnp.fft.ifftn)(spectrum, sizes, self.axes)

    def crop(self, spectrum: Array) -> Array:
        full, last = jnp.broadcast_to(spectrum, self.shape), self.axes[-1]
        size = self.shape[last] // 2 + 1 if self.is_real else self.shape[last]
        return jax.lax.slice_in_dim(full, 0, size, axis=last)
