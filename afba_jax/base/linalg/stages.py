"""An order of the unknowns in which a sparse matrix is block tridiagonal. It is found on the host.

A breadth-first search gives levels, and each row reads at most two neighbouring ones. Searches from
end to end make them narrow (Gibbs, Poole and Stockmeyer). In a control problem they are its stages.
"""

import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np

WIDEST, FEWEST = 96, 8
"""The most unknowns in a stage, and the fewest stages that are worth an order."""
_SEARCHES = 4
_FIRST_SLACK = 3  # a search from the middle runs both ways, and finds wider levels


class Pattern:
    """The places of a matrix's entries. Equal patterns hash alike, so one can be static data."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]):
        self.entries, self.shape = np.array([rows, columns], np.int32), shape
        self._key = shape, hashlib.sha256(self.entries.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern({self.entries.shape[1]} entries)"

    @staticmethod
    def of_band(size: int, width: int) -> "Pattern":
        """Each row reads `width` + 1 neighbours."""
        columns = np.minimum(np.arange(size)[:, None] + np.arange(width + 1), size - 1)
        return Pattern(np.repeat(np.arange(size), width + 1), columns.ravel(), (size, size))

    def as_pairs(self) -> "Pattern":
        """A row for each entry (i, j), that reads i and j. Its Gram matrix has this pattern."""
        pairs = self.entries[:, self.entries[0] < self.entries[1]].T
        return Pattern(np.arange(pairs.size) // 2, pairs.ravel(), (len(pairs), self.shape[1]))


class Stages(NamedTuple):
    """Blocks of one width, of which only neighbours are coupled."""

    width: int
    count: int
    places: np.ndarray | None = None
    """That of each unknown when the blocks stand end to end; `None` if none has to move."""

    @staticmethod
    def of_band(size: int, width: int) -> "Stages":
        return Stages(width, -(-size // width))


@functools.lru_cache(maxsize=4)  # it keeps the patterns alive, and they may be large
def found_in(*patterns: Pattern) -> Stages | None:
    """Those of the sum of the patterns' Gram matrices; `None` if they would be wide or few."""
    from scipy import sparse
    from scipy.sparse import csgraph

    size = patterns[0].shape[1]
    widest = min(WIDEST, size // FEWEST)
    if any(np.bincount(p.entries[0]).max(initial=0) > 2 * widest for p in patterns):
        return None
    # The unknowns, and then the rows. A Gram matrix could have far more entries than this graph.
    starts = np.cumsum([size] + [p.shape[0] for p in patterns])
    edges = np.hstack([p.entries + np.array([[starts[k]], [0]]) for k, p in enumerate(patterns)])
    graph = sparse.csr_matrix((np.ones(edges.shape[1]), tuple(edges)), 2 * (starts[-1],))
    parts = csgraph.connected_components(graph, directed=False)[1][:size]
    sources, best = np.unique(parts, return_index=True)[1], None
    for search in range(_SEARCHES):
        hops: Any = csgraph.dijkstra(graph, False, sources, unweighted=True, min_only=True)
        depths = hops[:size].astype(int) // 2
        _, levels, sizes = np.unique(
            parts.astype(int) * size + depths, return_inverse=True, return_counts=True
        )
        if search == 0 and sizes.max() > _FIRST_SLACK * widest:
            return None
        if best is None or sizes.max() < best[1].max():
            best = levels, sizes
        deepest = np.zeros(parts.max() + 1, int)
        np.maximum.at(deepest, parts, depths)
        sources = np.flatnonzero(depths == deepest[parts])
    return _packed(*best) if best and best[1].max() <= widest else None


def _packed(levels: np.ndarray, sizes: np.ndarray) -> Stages:
    """Each block takes as many whole levels as fit."""
    width, end, starts = int(sizes.max()), 0, []
    for size in sizes.tolist():
        starts.append(end if end % width + size <= width else end + -end % width)
        end = starts[-1] + size
    places = np.empty(len(levels), np.int32)
    gaps = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
    places[np.argsort(levels, kind="stable")] = np.arange(len(levels)) + gaps
    return Stages(width, -(-end // width), places)
