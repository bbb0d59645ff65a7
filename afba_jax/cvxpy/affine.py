"""The data of a cone program, as affine functions of the values of its parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from afba_jax.operators import Matrix, Operator, Sparse

# A dense product is this much faster for each entry, and a small one costs nothing.
_DENSE_SPEED, _SMALL = 8, 2**12


class Sources(NamedTuple):
    """Where each column of CVXPY's tensors takes its number from."""

    value: np.ndarray
    """Which of the flat values; −1 for the constant 1."""
    entry: np.ndarray


class AffineVector:
    """constant + Σ Mₖ valueₖ, for sparse Mₖ.

    It reads no value that does not enter, so `vmap` batches the result only if it must.
    """

    def __init__(self, tensor: Any, sources: Sources):
        tensor = scipy.sparse.coo_array(tensor)
        used = np.flatnonzero(tensor.data)
        used = used[np.argsort(tensor.row[used], kind="stable")]
        rows, weights = tensor.row[used], tensor.data[used]
        value, entry = (part[tensor.col[used]] for part in sources)
        self.constant = np.bincount(rows[value < 0], weights[value < 0], tensor.shape[0])
        self.products = {
            int(k): (rows[value == k], entry[value == k], weights[value == k])
            for k in np.unique(value[value >= 0])
        }

    def __call__(self, values: Sequence[Array], dtype: Any) -> Array:
        total = jnp.asarray(self.constant, dtype)
        for k, (rows, entries, weights) in self.products.items():
            terms = weights.astype(dtype) * values[k][entries]
            total += jax.ops.segment_sum(terms, rows, len(total), indices_are_sorted=True)
        return total


class AffineMatrix:
    """The same for a matrix of one pattern, given the terms of its entries."""

    def __init__(
        self, rows: Any, columns: Any, terms: tuple[Any, Any], shape: Any, sources: Sources
    ):
        """`terms` has the weight of each, and its column of `sources`."""
        places, numbers = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
        self.shape, size = shape, shape[0] * shape[1]
        self.pattern = None
        if size <= _DENSE_SPEED * len(places) + _SMALL:
            numbers = places[numbers]
        else:
            size, ones = len(places), np.ones(len(places))
            self.pattern = scipy.sparse.coo_array((ones, np.divmod(places, shape[1])), shape)
        tensor = scipy.sparse.coo_array((terms[0], (numbers, terms[1])), (size, len(sources.value)))
        self.entries = AffineVector(tensor, sources)

    def __call__(self, values: Sequence[Array], dtype: Any) -> Operator:
        entries = self.entries(values, dtype)
        if self.pattern is None:
            return Matrix(entries.reshape(self.shape))
        return Sparse(self.pattern).replace(values=entries)
