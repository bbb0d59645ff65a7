"""The inverse of a banded positive definite map, in time and memory linear in its size.

The vector is cut into pieces, kept apart by separators as wide as the band. All pieces are
eliminated at once, which leaves a shorter banded system on the separators (nested dissection).
So no loop of the inverse runs along the vector.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from afba_jax.base.internal import by_lapack, stored
from afba_jax.base.linalg import dense
from afba_jax.base.linalg.linear import LinearMap
from afba_jax.base.linalg.stages import Stages

_LONGEST_PIECE = 3  # blocks. A longer piece costs more to apply, and a shorter one more levels.
_LARGEST_WHOLE = 128
_WIDEST_UNROLLED = 16  # smaller matrices are worked on entry by entry, and larger ones by LAPACK
_MOST_TERMS = 64  # of an unrolled product with a vector. More take too long to compile.

# With the long axis last, each operation on an entry is one vectorised loop.
Blocks = Float[Array, "rows columns count"]
Rows = Float[Array, "rows count"]


class Band(NamedTuple):
    """A symmetric block tridiagonal matrix."""

    diagonal: Blocks
    left: Blocks
    """Block (k, k − 1) for each k."""

    @staticmethod
    def of(linear: LinearMap, like: Array, stages: Stages) -> "Band":
        """That of a map on real vectors that couples only neighbouring `stages`."""
        width, count, places = stages
        order = jnp.arange(len(like)) if places is None else jnp.asarray(places)

        def comb(phase: Array) -> Rows:
            return _as_rows(linear((order % (3 * width) == phase).astype(like.dtype)), stages)

        # Columns three blocks apart share no row, so one product reads them all.
        combs = jax.vmap(comb)(jnp.arange(3 * width)).reshape(3, width, width, count)
        phases = (jnp.broadcast_to((jnp.arange(count) - k) % 3, combs.shape[1:]) for k in (0, 1))
        return Band(*(_turned(jax.lax.select_n(p.astype(jnp.int32), *combs)) for p in phases))

    def plus_diagonal(self, vector: Array, stages: Stages) -> "Band":
        return self._replace(diagonal=self.diagonal + _diagonal_blocks(_as_rows(vector, stages)))

    def inverse(self, stages: Stages) -> LinearMap:
        """For a matrix that is positive semidefinite up to rounding."""
        shift = _diagonal_blocks(dense.shifted_diagonal(jnp.diagonal(self.diagonal).T, 1))
        piece = min(max(_WIDEST_UNROLLED // stages.width, 1), _LONGEST_PIECE)
        solve, places = _dissected(self.diagonal + shift, self.left, piece), stages.places
        return lambda b: _taken(solve(_as_rows(b, stages)).T.ravel(), places)[: len(b)]


def inverse(linear: LinearMap, like: Array, stages: Stages) -> LinearMap:
    return Band.of(linear, like, stages).inverse(stages)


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


def _as_rows(vector: Array, stages: Stages) -> Rows:
    width, count, places = stages
    if places is None:
        return jnp.pad(vector, (0, count * width - len(vector))).reshape(count, width).T
    sources = np.full(count * width, len(vector), places.dtype)
    sources[places] = np.arange(len(vector))
    return _taken(jnp.append(vector, 0), sources.reshape(count, width).T)


def _taken(vector: Array, indices: np.ndarray | None) -> Array:
    """Both ends are stored, or XLA would redo what leads to them for each entry."""
    if indices is None:
        return vector
    picked = stored(vector).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return stored(picked)


def _diagonal_blocks(entries: Rows) -> Blocks:
    return jnp.eye(len(entries), dtype=entries.dtype)[..., None] * entries[None]


def _dissected(diagonal: Blocks, left: Blocks, piece: int) -> Callable[[Rows], Rows]:
    """The inverse of a block tridiagonal matrix. `left[..., k]` is its block (k, k − 1)."""
    width, _, count = diagonal.shape
    if count * width <= max(_LARGEST_WHOLE, width):
        root = _inverse_root(_assembled(diagonal[..., None, :], left[..., None, :]))[..., 0]
        return lambda b: (root @ b.T.ravel() @ root).reshape(count, width).T

    group = piece + 1  # with the separator after it
    missing = -count % group
    padding = jnp.eye(width, dtype=diagonal.dtype)[..., None].repeat(missing, -1)
    diagonal, left = (
        jnp.concatenate(parts, -1).reshape(width, width, -1, group)
        for parts in ((diagonal, padding), (left, 0 * padding))
    )
    root = _inverse_root(_assembled(diagonal[..., :-1], left[..., :-1]))
    before = _product(root[:, :width], left[..., 0])
    after = _product(root[:, -width:], _turned(left[..., -1]))
    ties = jnp.concatenate([before, after], 1)
    fill = _product(_turned(ties), ties)
    remainder = diagonal[..., -1] - fill[width:, width:] - _from_next(fill[:width, :width])
    solve_separators = _dissected(remainder, -fill[width:, :width], piece)

    def solve(b: Rows) -> Rows:
        b = jnp.pad(b, ((0, 0), (0, missing))).reshape(width, -1, group)
        half = _times(root, jnp.moveaxis(b[..., :-1], 2, 0).reshape(piece * width, -1))
        pulls = _times(_turned(ties), half)
        ends = solve_separators(b[..., -1] - pulls[width:] - _from_next(pulls[:width]))
        around = jnp.concatenate([jnp.pad(ends[:, :-1], ((0, 0), (1, 0))), ends])
        pieces = _times(_turned(root), half - _times(ties, around))
        whole = jnp.concatenate([pieces, ends]).reshape(group, width, -1)
        return jnp.moveaxis(whole, 0, 2).reshape(width, -1)[:, :count]

    return solve


def _turned(matrices: Blocks) -> Blocks:
    return matrices.swapaxes(0, 1)


def _times(matrices: Blocks, vectors: Rows) -> Rows:
    if len(vectors) > _MOST_TERMS:
        return jnp.einsum("ijc,jc->ic", matrices, vectors)
    terms = [matrices[:, j] * vectors[j][None] for j in range(len(vectors))]
    return stored(sum(terms[1:], terms[0]))  # a CPU is slow at reductions over a short axis


def _product(a: Blocks, b: Blocks) -> Blocks:
    if len(b) > _WIDEST_UNROLLED:
        return jnp.einsum("ijc,jkc->ikc", a, b)
    terms = [a[:, j, None] * b[None, j] for j in range(len(b))]
    return stored(sum(terms[1:], terms[0]))


def _from_next(values: Array) -> Array:
    return jnp.concatenate([values[..., 1:], jnp.zeros_like(values[..., :1])], -1)


def _assembled(diagonal: Array, left: Array) -> Blocks:
    """The lower triangle of the matrix of each run of blocks, which the last axis counts."""
    width, _, runs, count = diagonal.shape
    places = (jnp.eye(count, k=k, dtype=diagonal.dtype)[:, None, :, None, None] for k in (0, -1))
    blocks = (jnp.moveaxis(part, 3, 0)[:, :, None] for part in (diagonal, left))
    return sum(map(jnp.multiply, places, blocks)).reshape(2 * (count * width,) + (runs,))  # pyright: ignore


def _inverse_root(matrices: Blocks) -> Blocks:
    """W, with WᵀW the inverse of each matrix. Only their lower triangles are read."""
    side = len(matrices)
    identity = jnp.eye(side, dtype=matrices.dtype)

    def one(matrix: Array) -> Array:
        factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(factor, identity, lower=True)

    if side > _WIDEST_UNROLLED:
        return jax.vmap(lambda matrix: by_lapack(one, matrix), 2, 2)(matrices)

    def eliminated(k: Array, work: Blocks) -> Blocks:
        """Columns before k hold W so far, and the others what is left of the matrix."""
        index = jnp.arange(side)[:, None]
        unit = jax.lax.rsqrt(work[k, k])[None]
        column = unit * work[:, k]
        row = jnp.select([index < k, index == k], [unit * work[k], unit], column)
        column, row = stored((jnp.where(index > k, column, 0), row))
        rest = jnp.where(index[None] == k, 0, work) - column[:, None] * row[None]
        return jnp.where(index[:, None] == k, jnp.where(index > k, 0, row)[None], rest)

    return jax.lax.fori_loop(0, side, eliminated, matrices)
