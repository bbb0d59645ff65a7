"""The prox of a spectral function, with first and second derivatives that survive ties.

Singular vectors have no derivative where singular values meet, although the prox has one.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from afba_jax.base import tree
from afba_jax.base.internal import by_lapack, directional, stored
from afba_jax.base.linalg.dense import thin_svd
from afba_jax.base.scope import scoped
from afba_jax.functions.base import Function
from afba_jax.operators.matrix import product

Matrix = Inexact[Array, "m n"]
Values = Float[Array, "k"]


class Factors(NamedTuple):
    u: Inexact[Array, "m k"]
    s: Values
    vh: Inexact[Array, "k n"]

    def rebuilt(self, values: Values) -> Matrix:
        return product(self.u * values, self.vh)


def hermitian(x: Array) -> Array:
    return (x + jnp.conj(x.mT)) / 2


def skew(x: Array) -> Array:
    x = stored(x)  # two roundings of one entry would leave a symmetric part
    return (x - jnp.conj(x.mT)) / 2


def decompose(x: Matrix, symmetric: bool) -> Factors:
    """The eigenvalue or singular value decomposition. It carries no derivative."""
    x = jax.lax.stop_gradient(x)
    if symmetric:
        values, vectors = by_lapack(jnp.linalg.eigh, x)
        return Factors(vectors, values, jnp.conj(vectors.T))
    return Factors(*thin_svd(x))


def spectrum(x: Matrix, symmetric: bool) -> Values:
    """The eigenvalues or singular values."""

    @jax.custom_jvp
    def values(x: Matrix) -> Values:
        return by_lapack(jnp.linalg.eigvalsh if symmetric else jnp.linalg.svdvals, x)

    @values.defjvp
    @scoped
    def _(primals: Any, tangents: Any) -> tuple[Values, Values]:
        (x,), (dx,) = primals, tangents
        factors = decompose(x, symmetric)
        counted = [span != 0 for span in _spans(factors.s)[: 1 if symmetric else 3]]
        u, s, vh = _following(x, factors, counted)
        return s, jnp.diag(_in_basis(dx, u, vh)[0]).real

    return values(hermitian(x) if symmetric else x)


def spectral_prox(function: Function, x: Matrix, step: Array, symmetric: bool) -> Matrix:
    return _prox((function, x, step, decompose(x, symmetric)), symmetric=symmetric)


@eqx.filter_custom_jvp
def _prox(arguments: Any, *, symmetric: bool) -> Matrix:
    function, _, step, factors = arguments
    return factors.rebuilt(function.prox(factors.s, step))


@_prox.def_jvp
@scoped
def _prox_jvp(primals: Any, tangents: Any, *, symmetric: bool) -> tuple[Matrix, Matrix]:
    """Divided differences, written so that their own derivative is right too."""
    ((function, x, step, factors),), ((d_function, dx, d_step, _),) = primals, tangents
    dx = jnp.zeros_like(x) if dx is None else dx
    ties = _ties(tree.stop_gradient(function), factors.s, tree.stop_gradient(step), symmetric)

    def change(u: Array, s: Values, vh: Array) -> Matrix:
        core, right, left = _in_basis(dx, u, vh)
        p, dp = directional(
            lambda a: a[0].prox(*a[1:]),
            (function, s, step),
            (d_function, jnp.diag(core).real, d_step),
        )
        slopes = [
            tree.safe_divide(rise, jnp.where(tied, 0, run), limit)
            for tied, (rise, run, limit) in zip(ties, _secants(function, p, s, step), strict=False)
        ]
        middle = slopes[0] * hermitian(core) + jnp.diag(dp)
        if symmetric:
            return product(product(u, middle), vh)
        middle += slopes[1] * (core - hermitian(core))
        return product(product(u, middle) + right * slopes[2], vh) + product(u * slopes[2], left)

    def within_ties() -> Matrix:
        # Split the ties by less than rounding. The vectors then turn as fast as the split is
        # small, and the product of the two is the part of the second derivative that they hide.
        u, s, vh = factors
        size = jnp.where(tree.largest(s) > 0, tree.largest(s), 1) * jnp.finfo(s.dtype).eps
        split = size * jnp.linspace(1, 0, s.size, endpoint=False, dtype=s.dtype)
        du, _, dvh = _turn(x - jax.lax.stop_gradient(x), Factors(u, split, vh), ties)
        return jax.jvp(lambda s: change(u + du, s, vh + dvh), (s,), (split,))[1]

    is_tied = sum(map(jnp.sum, ties)) > factors.s.size  # each value is tied with itself
    hidden = jax.lax.cond(is_tied, within_ties, lambda: jnp.zeros_like(x))
    apart = _following(x, factors, [~tied for tied in ties])
    return _prox(*primals, symmetric=symmetric), change(*apart) + hidden


def _spans(values: Values) -> tuple[Array, Array, Array]:
    """From each value to the others, to their negatives, and to 0. Eigenvalues need the first."""
    return values[:, None] - values, values[:, None] + values, values


def _secants(function: Function, p: Values, s: Values, step: Array) -> list[tuple[Array, ...]]:
    """The rise of the prox p over each span, the run, and the limit of their quotient."""
    jacobian = jax.jacfwd(lambda s: function.prox(s, step))(s)
    own = jnp.diag(jacobian)
    mean = (own[:, None] + own) / 2
    return list(zip(_spans(p), _spans(s), (mean - hermitian(jacobian), mean, own), strict=True))


def _ties(function: Function, s: Values, step: Array, symmetric: bool) -> list[Array]:
    """The spans so short that the limit is as accurate as the quotient."""
    p, eps, size = function.prox(s, step), jnp.finfo(s.dtype).eps, tree.largest(s)
    rounding = 4 * eps * tree.largest((p, s))
    return [
        (abs(run) <= eps**0.7 * size)
        | ((abs(run) <= eps ** (1 / 3) * size) & (abs(rise - limit * run) <= rounding))
        for rise, run, limit in _secants(function, p, s, step)[: 1 if symmetric else 3]
    ]


def _in_basis(dx: Matrix, u: Array, vh: Array) -> tuple[Array, Array, Array]:
    """U* dx V, and the parts of dx V and of U* dx that lie outside U and V."""
    left, right = product(jnp.conj(u.T), dx), product(dx, jnp.conj(vh.T))
    core = product(jnp.conj(u.T), right)
    return core, right - product(u, core), left - product(core, vh)


def _turn(dx: Matrix, factors: Factors, counted: list[Array]) -> Factors:
    """The change in the factors, from the `counted` spans alone."""
    u, s, vh = factors
    core, right, left = _in_basis(dx, u, vh)
    inverses = [
        tree.safe_divide(1, jnp.where(kept, span, 0))
        for kept, span in zip(counted, _spans(s), strict=False)
    ]
    together, ds = -inverses[0] * hermitian(core), jnp.diag(core).real
    if len(counted) == 1:
        return Factors(product(u, together), ds, -product(together, vh))
    opposed = inverses[1] * (core - hermitian(core))
    du = product(u, together + opposed) + right * inverses[2]
    return Factors(du, ds, product(opposed - together, vh) + inverses[2][:, None] * left)


@jax.custom_jvp
def _following(x: Matrix, factors: Factors, counted: list[Array]) -> Factors:
    """The `factors` of x, with the derivative that `_turn` gives them."""
    return factors


@_following.defjvp
@scoped
def _following_jvp(primals: Any, tangents: Any) -> tuple[Factors, Factors]:
    factors = _following(*primals)
    return factors, _turn(tangents[0], factors, primals[2])
