"""CVXPY's cone program, ½xᵀPx + cᵀx with Ax + b in a product of cones, as terms of a `Problem`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from afba_jax import functions as fn
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.operators import Identity, Operator


class Block(NamedTuple):
    """All cones of one kind and size."""

    rows: Any
    """The isometry that takes CVXPY's rows to their entries, with one number in each row."""
    cone: Any
    """Its class; `None` for the equalities and inequalities."""
    shape: tuple[int, ...] = ()
    data: Any = None
    """The arguments of the class, or which rows are equalities."""

    def pick(self, A: Any) -> Any:
        """rows @ A. It keeps zeros, so a `Parameter` changes no shape."""
        picked = A[self.rows.indices]
        picked.data *= np.repeat(self.rows.data, np.diff(picked.indptr))
        return picked

    def holding(self, b: Any) -> fn.Function:
        """The indicator of the v with v + b in these cones. An inequality may have b = ∞."""
        if self.cone is None:
            return fn.Box(-b, jnp.where(self.data, -b, jnp.inf))
        arguments = (argument.astype(b.dtype) for argument in self.data)
        return _Flattened(self.cone(*arguments), self.shape).shift(-b)


def blocks(dims: Any, height: int) -> list[Block]:
    """Those that are not empty."""
    identity, row = scipy.sparse.csr_array(scipy.sparse.eye_array(height)), 0
    groups: dict[tuple[Any, tuple[int, ...]], list[Any]] = {}

    def take(count: int) -> Any:
        nonlocal row
        row += count
        return identity[row - count : row]

    is_equality = np.arange(dims.zero + dims.nonneg) < dims.zero
    found = [Block(take(len(is_equality)), None, data=is_equality)]
    for size in dims.soc:
        groups.setdefault((fn.SecondOrderCone, (size,)), []).append(take(size))
    for side in dims.psd:
        first, second = np.triu_indices(side)
        places = np.zeros((side, side), int)
        places[first, second] = places[second, first] = np.arange(len(first))
        weights = scipy.sparse.diags_array(np.where(np.eye(side), 1, 0.5**0.5).ravel())
        rows = weights @ take(len(first))[places.ravel()]
        groups.setdefault((fn.SemidefiniteCone, (side, side)), []).append(rows)
    groups[fn.ExponentialCone, (3,)] = [take(3 * dims.exp)]
    for (cone, shape), parts in groups.items():
        found.append(Block(scipy.sparse.vstack(parts, format="csr"), cone, shape, ()))
    found.append(Block(take(3 * len(dims.p3d)), fn.PowerCone, (3,), (np.array(dims.p3d),)))
    return [block for block in found if block.rows.shape[0]]


def objective(P: Operator | None, c: Any) -> fn.Function:
    # CVXPY has checked that P is semidefinite, or `psd_wrap` vouches for it.
    return fn.Linear(c) if P is None else fn.Quadratic(Identity(), c).replace(P=P)


def duals(blocks: list[Block], y: Vector, height: int) -> Array:
    """CVXPY's dual vector, for that of the blocks."""
    total = jnp.zeros(height, y[0].dtype if y else float)
    for block, part in zip(blocks, y or (), strict=True):
        total = total.at[block.rows.indices].add(-block.rows.data.astype(part.dtype) * part)
    return total


class _Flattened(fn.Function):
    """Cones of one `shape`, laid end to end in a vector."""

    is_indicator = True  # pyright: ignore
    cone: fn.Function
    shape: tuple[int, ...] = eqx.field(static=True)

    def _split(self, x: Array) -> Array:
        return x.reshape(-1, *self.shape)

    def _steps(self, step: Scale, like: Array) -> Array:
        return self._split(jnp.broadcast_to(step, like.shape))

    def _value(self, x: Array) -> Scalar:
        return self.cone(self._split(x))

    def _prox(self, x: Array, step: Scale) -> Array:
        return self.cone._prox(self._split(x), self._steps(step, x)).ravel()

    def conjugate_prox(self, y: Array, step: Scale) -> Array:
        return self.cone.conjugate_prox(self._split(y), self._steps(step, y)).ravel()

    def pool(self, sizes: Array) -> Scale:
        return self.cone.pool(self._split(sizes)).ravel()

    def recession(self, direction: Array) -> tuple[Array, Scalar]:
        free, slope = self.cone.recession(self._split(direction))
        return free.ravel(), slope

    def domain_support(self, direction: Array) -> tuple[Array, Scalar]:
        held, value = self.cone.domain_support(self._split(direction))
        return held.ravel(), value
