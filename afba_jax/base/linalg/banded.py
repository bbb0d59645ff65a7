"""The inverse of a banded positive definite map, in time and memory linear in its size.

The vector is cut into pieces, kept apart by separators as wide as the band. All pieces are
eliminated at once, which leaves a shorter banded system on the separators (nested dissection).
So no loop of the inverse runs along the vector.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from afba_jax.base.internal import by_lapack
from afba_jax.base.linalg import dense
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.linalg.stages import Stages

_PIECE = 3  # blocks. A longer piece costs more to apply, and a shorter one needs more levels.
_LARGEST_WHOLE = 64
_WIDEST_UNROLLED = 8

Blocks = Float[Array, "count width width"]
Rows = Float[Array, "count width"]


def inverse(linear: LinearMap, like: Array, stages: Stages) -> LinearMap:
    """That of a map on real vectors that couples only neighbouring `stages`."""
    size, (width, count, places) = len(like), stages

    def as_rows(vector: Array) -> Rows:
        if places is None:
            return jnp.pad(vector, (0, count * width - size)).reshape(count, width)
        sources = np.full(count * width, size, places.dtype)
        sources[places] = np.arange(size)
        return jnp.append(vector, 0)[sources].reshape(count, width)

    def comb(phase: Array) -> Rows:
        order = jnp.arange(size) if places is None else jnp.asarray(places)
        return as_rows(linear((order % (3 * width) == phase).astype(like.dtype)))

    # Columns three blocks apart share no row, so one product reads them all.
    combs = jax.vmap(comb)(jnp.arange(3 * width)).reshape(3, width, count, width)
    index = jnp.arange(count)
    diagonal, left = (combs[(index - back) % 3, :, index].mT for back in (0, 1))
    shift = dense.shifted_diagonal(jnp.diagonal(diagonal, axis1=1, axis2=2), 1)
    solve = _dissected(diagonal + shift[..., None] * jnp.eye(width, dtype=like.dtype), left)
    return lambda b: solve(as_rows(b)).ravel()[slice(size) if places is None else places]


def diagonals(linear: LinearMap, like: Array, width: int) -> Float[Array, "n band"]:
    """The entries (i, i) to (i, i + `width`) of each row of a symmetric map."""
    index, period = jnp.arange(len(like)), 2 * width + 1
    combs = jax.vmap(lambda phase: linear((index % period == phase).astype(like.dtype)))
    return combs(jnp.arange(period))[
        (index[:, None] + jnp.arange(width + 1)) % period, index[:, None]
    ]


def rounded(band: Float[Array, "n band"], x: Array, nearest: LinearMap) -> Array:
    """x + e on the grid of `nearest`, with a small ⟨e, Me⟩ for the M of these `diagonals`.

    This is Babai's nearest plane: with M = RᵀR, each entry zeroes its row of Re as well as it can.
    """
    width = band.shape[1] - 1

    def eliminate(pending: Array, row: Array) -> tuple[Array, Array]:
        pending = jnp.pad(pending, ((0, 1), (0, 1)))
        row = row - pending[0]
        ratios = row[1:] / row[0]
        return pending[1:, 1:] + jnp.outer(row[1:], ratios), ratios

    def settle(errors: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        entry = nearest(row[1] - jnp.sum(row[0] * errors))
        return jnp.append(entry - row[1], errors[:-1]), entry

    _, ratios = jax.lax.scan(eliminate, jnp.zeros((width, width), x.dtype), band)
    return jax.lax.scan(settle, jnp.zeros(width, x.dtype), (ratios, x), reverse=True)[1]


def _dissected(diagonal: Blocks, left: Blocks) -> Callable[[Rows], Rows]:
    """The inverse of a block tridiagonal matrix. `left[k]` is its block (k, k − 1)."""
    (count, width, _), dtype = diagonal.shape, diagonal.dtype
    if count * width <= max(_LARGEST_WHOLE, width):
        root = _inverse_root(_assembled(diagonal[None], left[None]))[0]
        return lambda b: (root @ b.ravel() @ root).reshape(b.shape)

    group = _PIECE + 1  # with the separator after it
    missing = -count % group
    padding = jnp.broadcast_to(jnp.eye(width, dtype=dtype), (missing, width, width))
    diagonal, left = (
        jnp.concatenate(parts).reshape(-1, group, width, width)
        for parts in ((diagonal, padding), (left, 0 * padding))
    )
    root = _inverse_root(_assembled(diagonal[:, :-1], left[:, :-1]))
    before, after = root[..., :width] @ left[:, 0], root[..., -width:] @ left[:, -1].mT
    remainder = diagonal[:, -1] - after.mT @ after - _from_next(before.mT @ before)
    solve_separators = _dissected(remainder, -after.mT @ before)
    # With the long axis last, each product below is one vectorised loop.
    inside, before, after = (jnp.moveaxis(root.mT @ a, 0, -1) for a in (root, before, after))

    def solve(b: Rows) -> Rows:
        b = jnp.pad(b, ((0, missing), (0, 0))).reshape(-1, group * width).T
        pieces, separators = b[:-width], b[-width:]
        pull_back, pull_on = (_times(a.swapaxes(0, 1), pieces).T for a in (before, after))
        ends = solve_separators(separators.T - pull_on - _from_next(pull_back))
        starts = jnp.pad(ends[:-1], ((1, 0), (0, 0)))
        pieces = _times(inside, pieces) - _times(before, starts.T) - _times(after, ends.T)
        return jnp.concatenate([pieces.T, ends], 1).reshape(-1, width)[:count]

    return solve


def _times(matrices: Float[Array, "m n count"], vectors: Float[Array, "n count"]) -> Array:
    if len(vectors) > _PIECE * _WIDEST_UNROLLED:
        return jnp.sum(matrices * vectors[None], axis=1)
    terms = [matrices[:, j] * vectors[j] for j in range(len(vectors))]
    return sum(terms[1:], terms[0])  # a CPU is slow at reductions over a short axis


def _from_next(values: Array) -> Array:
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])


def _assembled(diagonal: Array, left: Array) -> Array:
    """The lower triangle of the matrix of each run of blocks."""
    runs, count, width, _ = diagonal.shape
    places = (jnp.eye(count, k=k, dtype=diagonal.dtype)[:, None, :, None] for k in (0, -1))
    parts = (p * blocks[:, :, :, None] for p, blocks in zip(places, (diagonal, left), strict=True))
    return sum(parts).reshape(runs, count * width, count * width)  # pyright: ignore


def _inverse_root(matrices: Array) -> Array:
    """W, with WᵀW the inverse of each matrix."""

    def one(matrix: Array) -> Array:
        factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)

    return jax.vmap(lambda matrix: by_lapack(one, matrix))(matrices)
