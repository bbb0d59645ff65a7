"""A check for users' own operators."""

import math
from typing import Any

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.arrays import precision_of
from afba_jax.base.linalg.linear import typed_like
from afba_jax.base.scope import scoped
from afba_jax.operators.wrapped import as_operator


@scoped
def check_adjoint(L: Any, shape: Any = None, *, rtol: float | None = None) -> None:
    """Raise `AssertionError` unless Re ⟨Lx, y⟩ = Re ⟨x, L*y⟩ and ‖Lx‖ ≤ L.norm() · ‖x‖.

    The vectors are pseudo-random, and complex wherever the operator makes them so.

    Example:
        >>> op.check_adjoint(op.Gradient((5, 4)))
    """
    L = as_operator(L, shape, name="L")
    x = tree.noise_like(typed_like(L._known_domain("check"), precision_of(L)))
    x = tree.noise_like(L.gram(x))
    image = L(x)
    _, y = tree.noise_like((x, image))
    y = tree.add(y, tree.multiply(tree.safe_divide(tree.norm(y), tree.norm(image)), image))
    slack = 10 * math.pow(jnp.finfo(tree.real_dtype(x)).eps, 0.7) if rtol is None else rtol
    forward, backward = tree.dot(image, y), tree.dot(x, L.adjoint(y))
    if not abs(forward - backward) <= slack * tree.norm(image) * tree.norm(y):
        raise AssertionError(
            f"The adjoint is wrong: ⟨Lx, y⟩ = {forward:.8g} but ⟨x, L*y⟩ = {backward:.8g}. "
            "Look for a missing conjugate, flip or scale factor, and at the edges."
        )
    for _ in range(20):  # power iteration finds a vector that L stretches nearly most
        x = L.gram(tree.multiply(tree.safe_divide(1, tree.norm(x)), x))
    stretch = tree.norm(x) ** 0.5
    if not stretch <= L.norm() * (1 + slack):
        raise AssertionError(
            f"`norm()` is {L.norm():.8g}, but L stretches a vector by {stretch:.8g}."
        )
