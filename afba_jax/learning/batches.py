"""Training data, stacked in memory or streamed, as batches of one size with their warm starts."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from afba_jax.base.spaces import common_length

ColdStarts = Callable[[Any], Any]
"""Stacked samples ↦ their stacked starts."""


class Batch(NamedTuple):
    """A short one is filled up with repeats at weight 0, so that it does not compile again."""

    samples: Any
    starts: Any
    weights: Float[np.ndarray, " size"]
    rows: Int[np.ndarray, " size"]
    """The number of each sample: its row, or its place in a stream."""

    @property
    def length(self) -> int:
        return int(np.count_nonzero(self.weights))


class Stacked:
    """A pytree of arrays, whose rows each keep a warm start."""

    def __init__(self, data: Any, name: str, size: int | None, cold_starts: ColdStarts):
        self.samples = jax.tree.map(np.asarray, data)
        advice = (
            "Stack the samples, and let `model` close over the rest. "
            "Pass a list of batches as `lambda: batches`."
        )
        self.count = common_length(self.samples, f"`{name}`", advice)
        self.size = min(size or self.count, self.count)
        # On the host, where a batch is read and written without a copy of the whole.
        self.starts = jax.tree.map(np.array, cold_starts(self.samples))

    def order(self, shuffler: np.random.Generator) -> np.ndarray:
        return shuffler.permutation(self.count)

    def batches(self, order: np.ndarray | None = None, skipped: int = 0) -> Iterator[Batch]:
        """One pass, without its first `skipped` samples."""
        order = np.arange(self.count) if order is None else order
        for first in range(skipped, self.count, self.size):
            rows, weights = _filled(order[first : first + self.size], self.size)
            yield Batch(_take(self.samples, rows), _take(self.starts, rows), weights, rows)

    def batch_count(self, skipped: int = 0) -> int:
        return len(range(skipped, self.count, self.size))

    def keep(self, rows: np.ndarray, starts: Any) -> None:
        own, first = np.unique(rows, return_index=True)
        for stored, new in zip(jax.tree.leaves(self.starts), jax.tree.leaves(starts), strict=True):
            # The rows that fill up a short batch come last, and have no adjoint.
            stored[own] = np.asarray(new)[first]


class Stream:
    """Batches from an iterable, or from a function that returns one. Every solve starts cold."""

    count = starts = None

    def __init__(self, source: Any, name: str, cold_starts: ColdStarts):
        if not isinstance(source, Iterable):
            _require_no_arguments(source, name)
        self.source, self.name, self.cold_starts = source, name, cold_starts
        self.size = 0  # that of the longest batch so far

    def order(self, shuffler: np.random.Generator) -> None:
        """A stream comes in its own."""

    def batches(self, order: Any = None, skipped: int = 0) -> Iterator[Batch]:
        """One pass, without its first `skipped` samples."""
        seen = 0
        for samples in self._opened():
            samples = jax.tree.map(np.asarray, samples)
            advice = "Yield the samples stacked, even a single one."
            length = common_length(samples, f"Each batch of `{self.name}`", advice)
            self.size = max(self.size, length)
            if seen + length > skipped:
                rows, weights = _filled(np.arange(max(skipped - seen, 0), length), self.size)
                samples = _take(samples, rows)
                yield Batch(samples, self.cold_starts(samples), weights, seen + rows)
            seen += length
        if seen < max(skipped, 1):
            raise ValueError(
                f"`{self.name}` ran out after {seen} samples. It must start again from its first "
                "batch for each pass, so make a new iterator each time."
            )

    def keep(self, rows: np.ndarray, starts: Any) -> None:
        """Nothing tells a sample when it comes again."""

    def _opened(self) -> Iterable[Any]:
        batches = self.source if isinstance(self.source, Iterable) else self.source()
        if not isinstance(batches, Iterable):
            raise TypeError(
                f"`{self.name}` must return an iterator of batches, but returned "
                f"{type(batches).__name__}. Yield each batch."
            )
        return batches


def is_stream(data: Any) -> bool:
    """Pytrees, and what NumPy reads as an array, are stacked samples although they iterate."""
    is_array = hasattr(data, "__array__") or isinstance(data, Sequence)
    is_leaf = jax.tree_util.all_leaves([data])
    return is_leaf and not is_array and (isinstance(data, Iterable) or callable(data))


def as_batches(data: Any, name: str, size: int | None, cold_starts: ColdStarts) -> Stacked | Stream:
    if is_stream(data):
        return Stream(data, name, cold_starts)
    return Stacked(data, name, size, cold_starts)


def _require_no_arguments(function: Any, name: str) -> None:
    try:
        inspect.signature(function).bind()
    except TypeError as error:
        raise TypeError(
            f"`{name}` is called with no arguments ({error}). Bind them: `lambda: batches(...)`."
        ) from None
    except ValueError:  # a built-in may have no signature
        pass


def _filled(rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.resize(rows, size), (np.arange(size) < len(rows)) / len(rows)


def _take(arrays: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], arrays)
