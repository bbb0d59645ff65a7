"""What `fit` returns, with all that it needs to go on."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float


class Leaves(NamedTuple):
    """A pytree without its node classes, which need not pickle."""

    layout: list[tuple[str, tuple[int, ...]]]
    """The path and shape of each leaf."""
    values: list[Any]

    @staticmethod
    def of(pytree: Any) -> "Leaves":
        named = jax.tree.leaves_with_path(pytree)
        layout = [(jax.tree_util.keystr(path), np.shape(leaf)) for path, leaf in named]
        return Leaves(layout, [leaf for _, leaf in named])

    def fits(self, like: Any) -> bool:
        return self.layout == Leaves.of(like).layout

    def restored(self, like: Any) -> Any:
        return jax.tree.structure(like).unflatten(self.values)

    def with_adjoints_of(self, starts: Any) -> "Leaves":
        """These warm starts, with the cold adjoints of `starts` if they keep another kind."""
        new = Leaves.of(starts)
        if self.layout == new.layout:
            return self
        own, cold = (
            [
                leaf
                for leaf in zip(*leaves, strict=True)
                if leaf[0][0].startswith(".adjoint") == is_it
            ]
            for leaves, is_it in ((self, False), (new, True))
        )
        return Leaves([name for name, _ in own + cold], [value for _, value in own + cold])


class Checkpoint(NamedTuple):
    """The state of a run between two updates, apart from its losses."""

    carry: Leaves
    starts: Leaves
    validation_starts: Leaves
    shuffler: np.random.Generator
    """As it was before the first epoch."""
    count: int | None
    """Of the samples in `data`; `None` for a stream."""
    epoch: int
    """How many are finished."""
    seen: int
    """How many samples of the next have been used."""


class _Pair(NamedTuple):
    parameters: Any
    losses: Float[np.ndarray, " updates"]


class Fit(_Pair):
    """The pair (parameters, losses). Pass it to `fit` as `resume` to train further.

    Attributes:
        parameters: The trained parameters.
        losses: The mean loss of each minibatch, before its update.
        validation_losses: The mean loss on `validation` after each epoch; NaN if there was none.
            It is not an entry of the tuple.
    """

    validation_losses: Float[np.ndarray, " epochs"] = np.empty(0)
    _checkpoint: Checkpoint | None = None

    def _replace(self, **changes: Any) -> Self:
        # Without the checkpoint, from which a run would go on as if nothing had been replaced.
        changed = super()._replace(**changes)
        changed.validation_losses = self.validation_losses
        return changed


class FitError(RuntimeError):
    """An update or a validation failed. `fit` holds the run from before it, and can be resumed."""

    def __init__(self, message: str, fit: Fit):
        super().__init__(message, fit)
        self.fit = fit

    def __str__(self) -> str:
        return f"{self.args[0]} The training so far is in this error's `.fit`."
