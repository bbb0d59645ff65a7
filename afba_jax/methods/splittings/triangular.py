"""(H + A)⁻¹ for a product A and a block-triangular H, by substitution."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.tree import Scale, Vector
from afba_jax.methods.base import Condition
from afba_jax.problems.monotone_form import MonotoneForm


def resolvent(form: MonotoneForm, H: LinearMap, r: Vector, triangle: str) -> Vector:
    """z̄ᵢ = (Hᵢᵢ + Aᵢ)⁻¹(rᵢ − Σⱼ Hᵢⱼz̄ⱼ), summing over the blocks already found."""

    def solve_block(index: int, remainder: Vector, diagonal: Scale) -> Vector:
        step = tree.reciprocal(diagonal)
        return form.blocks[index].resolvent(tree.multiply(step, remainder), step)

    return _substitute(form, H, r, triangle, solve_block)


def condition(form: MonotoneForm, H: LinearMap, like: Vector, triangle: str) -> Condition:
    """With A = 0, substitution inverts H exactly if and only if H has the assumed pattern."""
    z = tree.noise_like(like)
    found = _substitute(form, H, H(z), triangle, lambda _, r, diagonal: tree.divide(r, diagonal))
    error = jax.lax.stop_gradient(tree.norm(tree.subtract(found, z)) / tree.norm(z))
    error = jnp.nan_to_num(error, nan=jnp.inf)
    message = (
        f"H = P + K is not {triangle} block triangular over the factors of A, with diagonal blocks "
        "that their resolvents accept as steps (relative error {error:.2g}). Change `P`, `K` or "
        "`triangle`, or pass (H + A)⁻¹ as `resolvent`."
    )
    return Condition(error < jnp.finfo(error.dtype).eps ** 0.5, {"error": error}, message)


def _substitute(
    form: MonotoneForm, H: LinearMap, r: Vector, triangle: str, solve_block: Callable[..., Vector]
) -> Vector:
    zeros, parts = form.split(tree.zeros_like(r)), form.split(r)

    def row(index: int, blocks: list[Vector]) -> Vector:
        return form.split(H(form.join(blocks)))[index]

    found, order = list(zeros), range(len(parts))
    for index in order if triangle == "lower" else reversed(order):
        ones = [tree.add(zero, 1) if i == index else zero for i, zero in enumerate(zeros)]
        diagonal = form.blocks[index].pool(jax.tree.map(jnp.real, row(index, ones)))
        found[index] = solve_block(index, tree.subtract(parts[index], row(index, found)), diagonal)
    return form.join(found)
