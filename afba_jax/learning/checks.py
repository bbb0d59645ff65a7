"""A test of derivatives that users can run on their own functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from afba_jax.base.arrays import as_count, is_concrete, is_inexact
from afba_jax.base.scope import scoped
from afba_jax.learning.arguments import split_parameters
from afba_jax.solver.reporting.solution import Solution

# By precision. A short step magnifies the error of a solve and a long one crosses kinks, so no
# single step suits every function.
_STEPS = {64: (1e-4, 1e-5, 1e-3, 1e-6, 1e-2), 32: (1e-2, 3e-3, 1e-3, 3e-2), 16: (0.1, 0.05, 0.2)}
_RTOLS = {64: 1e-4, 32: 1e-2, 16: 0.1}


@scoped
def check_gradient(
    fun: Callable[[Any], Any],
    parameters: Any,
    *,
    directions: int = 3,
    step: float | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    seed: int = 0,
) -> float:
    """Test ⟨∇F(p), v⟩ ≈ (F(p + εv) − F(p − εv)) / 2ε along random v, for each leaf of p in turn.

    F is `fun`, or a random linear function of its output. The gradient is by reverse mode.

    Args:
        fun: parameters ↦ an array or a pytree of arrays.
        parameters: The point p, a pytree whose floating leaves are tested.
        directions: How many v to try for each leaf.
        step: ε, relative to the size of the leaf. By default several, of which one must agree.
        rtol: The error allowed, relative to the size of the leaf's slopes. 1e-4 by default, 1e-2
            if a parameter or an output is float32, and 0.1 in half precision.
        atol: The error allowed besides, for a point where the gradient vanishes.
        seed: Of the directions.

    Returns:
        The largest relative error, beyond `atol`.

    Raises:
        AssertionError: If the two disagree, or either is not finite.

    Example:
        >>> def shrink(weight):
        ...     return afba.solve(afba.Problem(f=fn.L1(weight), h=fn.SquaredL2(center=3.0))).x
        >>> afba.learning.check_gradient(shrink, 0.5) < 1e-4
        True
    """
    directions = as_count(directions, "directions")
    if (step is not None and not step > 0) or (rtol is not None and not rtol > 0) or not atol >= 0:
        raise ValueError("`step` and `rtol` must be positive, and `atol` at least 0.")
    floating, rest = split_parameters(parameters)
    named, structure = jax.tree.flatten_with_path(floating)
    leaves = [leaf for _, leaf in named]
    if not is_concrete(leaves):
        raise TypeError("`parameters` is traced. Call `check_gradient` outside `jit` and `vmap`.")

    def outputs(leaves: list[Any]) -> list[Any]:
        return _floating_outputs(fun(eqx.combine(structure.unflatten(leaves), rest)))

    generator = np.random.default_rng(seed)
    values, pullback = jax.vjp(outputs, leaves)
    bits = max(min(jnp.finfo(a.dtype).bits for a in leaves + values), 16)
    rtol, steps = rtol or _RTOLS[bits], _STEPS[bits] if step is None else (step,)

    def difference(index: int, direction: np.ndarray, weights: list[Any], step: float) -> float:
        def at(shift: float) -> list[Any]:
            moved = leaves[index] + jnp.asarray(shift * direction, leaves[index].dtype)
            return outputs([*leaves[:index], moved, *leaves[index + 1 :]])

        changes = zip(weights, at(step), at(-step), strict=True)
        return sum(_pair(weight, ahead - behind) for weight, ahead, behind in changes) / (2 * step)

    is_scalar = sum(a.size for a in values) == 1 and not np.iscomplexobj(values[0])
    worst = 0.0
    for _ in range(directions):
        weights = [np.ones_like(a) if is_scalar else _noise(generator, a) for a in values]
        (gradients,) = pullback([jnp.asarray(weight) for weight in weights])
        for index, ((path, leaf), gradient) in enumerate(zip(named, gradients, strict=True)):
            name, size = f"`parameters{jax.tree_util.keystr(path)}`", _size(leaf)
            if not np.all(np.isfinite(gradient)):
                raise AssertionError(
                    f"The gradient in {name} is not finite. Look for a root or a division at "
                    "zero, or for a failed derivative of a solve under `throw=False`."
                )
            direction = _noise(generator, leaf)
            slope, errors = _pair(gradient, direction), {}
            # One slope can be near zero by chance. Its typical size is the gradient's norm.
            typical = _pair(gradient, np.conj(gradient)) ** 0.5
            for trial in steps:
                estimate = difference(index, direction, weights, trial * size)
                excess = abs(estimate - slope) - atol
                error = 0.0 if excess <= 0 else excess / max(abs(estimate), typical)
                errors[error if np.isfinite(error) else np.inf] = estimate
                if error <= rtol:
                    break
            error = min(errors)
            if error > rtol:
                raise AssertionError(
                    f"The gradient in {name} gives a slope of {slope:.6g}, but central differences "
                    f"give {errors[error]:.6g}: a relative error of {error:.2g}, above `rtol` = "
                    f"{rtol:g}. To rule out the differences, use float64, tighten `rtol` of any "
                    "solve, move off any kink, and set `atol` if the gradient should vanish."
                )
            worst = max(worst, error)
    return worst


def _floating_outputs(output: Any) -> list[Any]:
    leaves = jax.tree.leaves(output, is_leaf=lambda node: isinstance(node, Solution))
    if any(isinstance(leaf, Solution) for leaf in leaves):
        raise TypeError("`fun` returns a Solution. Return its `x`, `y` or `objective`.")
    floating = [jnp.asarray(leaf) for leaf in leaves if is_inexact(leaf)]
    if not floating:
        raise TypeError("`fun` must return a floating-point array, or a pytree that holds one.")
    return floating


def _noise(generator: np.random.Generator, like: Any) -> np.ndarray:
    """Entries of modulus near 1, so that none goes untested."""
    phases = generator.random(like.shape)
    signs = np.exp(2j * np.pi * phases) if np.iscomplexobj(like) else np.where(phases < 0.5, -1, 1)
    return np.asarray(signs * generator.uniform(0.5, 1.5, like.shape), like.dtype)


def _pair(cotangent: Any, tangent: Any) -> float:
    """Re Σ cotangent · tangent, as JAX pairs them, summed in double precision."""
    return float(np.sum(np.asarray(cotangent, complex) * np.asarray(tangent, complex)).real)


def _size(leaf: Any) -> float:
    """The mean modulus of the finite entries, or 1 if that is zero."""
    moduli = np.abs(np.asarray(leaf)[np.isfinite(leaf)])
    return float(moduli.mean()) if moduli.any() else 1.0
