"""ADMM's subproblem: argmin_x f(x) + ⟨Lx, w⟩ + (γ/2)‖Lx‖²."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.internal import by_lapack
from afba_jax.base.linalg.linear import solve_definite
from afba_jax.base.linalg.spectrum import eigenvalue_bound
from afba_jax.base.spaces import space_of
from afba_jax.base.tree import Flag, Scalar, Vector
from afba_jax.functions import Function
from afba_jax.operators import Operator

_LARGEST_INVERTED = 1024
_INNER_STEPS = 2000
_PROXIMAL_SHARE = 1e-2  # of the modulus: each inner step then gains two digits


class Subproblem(NamedTuple):
    """What can be worked out once for a block, given γ."""

    inverse: Array | None
    """(∇²f + γL*L)⁺, for a small quadratic f."""
    stiffness: Scalar
    """The Lipschitz constant γ‖L‖² of the smooth part; for γ = 0, a tiny share of f's modulus."""
    is_exact: Flag
    """Whether L*L is a multiple of I, so that one prox is the answer."""


def prepare(f: Function, L: Operator, like: Vector, gamma: Scalar | None) -> Subproblem:
    """`gamma` is `None` for the first block, which has no penalty and a strongly convex f."""
    dtype = tree.real_dtype(like)
    unused = Subproblem(None, jnp.ones((), dtype), jnp.asarray(False))
    if gamma is None and f.has_conjugate_grad:
        return unused
    if f.is_quadratic:
        flat, unflatten = ravel_pytree(like)
        if flat.size > _LARGEST_INVERTED or jnp.iscomplexobj(flat):
            return unused
        hessian = _hessian(f, L, like, gamma)
        matrix = jax.vmap(lambda e: ravel_pytree(hessian(unflatten(e)))[0])(
            jnp.eye(flat.size, dtype=dtype)
        )
        return unused._replace(
            inverse=by_lapack(lambda a: jnp.linalg.pinv(a, hermitian=True), matrix)
        )
    if gamma is None:
        return unused._replace(stiffness=jnp.asarray(_PROXIMAL_SHARE * f.strong_convexity(), dtype))  # pyright: ignore
    noise = tree.noise_like(like)
    image = jax.lax.stop_gradient(L.gram(noise))
    multiple = tree.dot(noise, image) / tree.squared_norm(noise)
    error = tree.norm(tree.add_scaled(image, -multiple, noise))
    is_exact = error <= 32 * jnp.finfo(dtype).eps * tree.norm(image)
    squared_norm = jnp.where(is_exact, multiple, eigenvalue_bound(L.gram, space_of(like)))
    return Subproblem(None, gamma * jnp.where(squared_norm > 0, squared_norm, 1), is_exact)


def minimise(
    f: Function, L: Operator, w: Vector, gamma: Scalar | None, known: Subproblem, start: Vector
) -> Vector:
    pull = L.adjoint(w)
    if gamma is None and f.has_conjugate_grad:
        return f.conjugate_grad(tree.negate(pull))
    if not f.is_quadratic:
        return _proximal_gradient(f, L, pull, gamma, known, start)
    rhs = tree.negate(tree.add(f.grad(tree.zeros_like(start)), pull))
    if known.inverse is None:
        return solve_definite(_hessian(f, L, start, gamma), rhs, guess=start)
    flat, unflatten = ravel_pytree(rhs)
    return unflatten(jnp.matmul(known.inverse, flat, precision="highest"))


def _hessian(f: Function, L: Operator, like: Vector, gamma: Any) -> Callable[[Vector], Vector]:
    _, curvature = jax.linearize(f.grad, tree.zeros_like(like))
    return curvature if gamma is None else lambda v: tree.add_scaled(curvature(v), gamma, L.gram(v))


def _proximal_gradient(
    f: Function, L: Operator, pull: Vector, gamma: Any, known: Subproblem, start: Vector
) -> Vector:
    """Restarted FISTA from the last iterate, until the step is lost in rounding."""
    step = 1 / known.stiffness
    tolerance = 16 * jnp.finfo(step.dtype).eps

    def iterate(carry: Any) -> Any:
        count, age, x, previous, _ = carry
        gradient = pull if gamma is None else tree.add_scaled(pull, gamma, L.gram(x))
        descended = tree.add_scaled(x, -step, gradient)
        landed = f.prox(descended, step)
        move, velocity = tree.subtract((landed, landed), (x, previous))
        age = jnp.where(tree.dot(move, velocity) < 0, 0, age)
        done = known.is_exact | ~(tree.norm(move) > tolerance * tree.norm((descended, x)))
        momentum = (age / (age + 3)).astype(step.dtype)
        return count + 1, age + 1, tree.add_scaled(landed, momentum, velocity), landed, done

    zero = jnp.zeros((), jnp.int32)
    return eqxi.while_loop(
        lambda carry: ~carry[-1] & (carry[0] < _INNER_STEPS),
        iterate,
        (zero, zero, start, start, jnp.asarray(False)),
        kind="checkpointed",
        checkpoints=8,
    )[3]
