"""The loop over epochs, which can stop at any point and go on from there."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

from afba_jax.learning.batches import Batch, Stacked, Stream
from afba_jax.learning.objective import Objective
from afba_jax.learning.optimizers import Trainer
from afba_jax.learning.result import Checkpoint, Fit, FitError, Leaves
from afba_jax.learning.update import evaluate, update

_START_ANEW = "To start a new run from its parameters, pass them as `parameters`, with no `resume`."


class Run:
    """All that changes during training. Each change goes through `_in_full`."""

    def __init__(
        self,
        objective: Objective,
        trainer: Trainer,
        trained: Any,
        data: Stacked | Stream,
        validation: Stacked | Stream | None,
        seed: Any,
        resume: Fit | None,
    ):
        self.objective, self.trainer = objective, trainer
        self.data, self.validation = data, validation
        self.update = eqx.filter_jit(functools.partial(update, objective, trainer))
        self.evaluate = eqx.filter_jit(functools.partial(evaluate, objective))
        self.carry, self.shuffler = trainer.init(trained), np.random.default_rng(seed)
        self.losses, self.validation_losses = [], []
        self.epoch = self.seen = 0
        if resume is not None and resume._checkpoint is not None:
            self.losses = list(resume.losses)
            self.validation_losses = list(resume.validation_losses)
            self._restore(resume._checkpoint)

    def train(self, epochs: int, progress: bool) -> None:
        """Go on until `epochs` are finished in all."""
        shuffler, done = copy.deepcopy(self.shuffler), len(self.losses)
        total = self._update_count(epochs)
        with tqdm(total=total, initial=done, disable=not progress, unit="update") as bar:
            for epoch in range(epochs):
                order = self.data.order(shuffler)  # drawn for past epochs too, to reach this one's
                if epoch < self.epoch:
                    continue
                for batch in self.data.batches(order, self.seen):
                    self._learn_from(batch)
                    bar.set_postfix(self._figures(), refresh=False)
                    bar.update()
                self._finish_epoch()
                bar.set_postfix(self._figures(), refresh=False)

    def result(self) -> Fit:
        parameters = self.objective.parameters(self.trainer.result(self.carry))
        result = Fit(parameters, np.array(self.losses))
        result.validation_losses = np.array(self.validation_losses)
        result._checkpoint = Checkpoint(
            carry=Leaves.of(self.carry),
            starts=Leaves.of(self.data.starts),
            validation_starts=Leaves.of(self.validation and self.validation.starts),
            shuffler=copy.deepcopy(self.shuffler),
            count=self.data.count,
            epoch=self.epoch,
            seen=self.seen,
        )
        return result

    def _learn_from(self, batch: Batch) -> None:
        done, seen = len(self.losses), self.seen + batch.length
        carry, report = self.update(self.carry, batch.samples, batch.starts, batch.weights)
        report = jax.device_get(report)
        if failure := report.failure(batch.rows):
            raise FitError(f"At update {done + 1}, {failure}", self.result())

        def accept() -> None:
            self.data.keep(batch.rows, report.starts)
            self.carry, self.seen, self.losses[done:] = carry, seen, [report.loss]

        _in_full(accept)

    def _finish_epoch(self) -> None:
        done, validation = self.epoch, self.validation
        loss, writes = (np.nan, []) if validation is None else self._validate(validation)

        def accept() -> None:
            for write in writes:
                write()
            self.epoch, self.seen, self.validation_losses[done:] = done + 1, 0, [loss]

        _in_full(accept)

    def _validate(self, validation: Stacked | Stream) -> tuple[float, list[Callable[[], None]]]:
        """The mean loss, and the writes of warm starts, which wait until the pass is whole."""
        trained, total, count, writes = self.trainer.result(self.carry), 0.0, 0, []
        for batch in validation.batches():
            report = self.evaluate(trained, batch.samples, batch.starts, batch.weights)
            report = jax.device_get(report)
            if failure := report.failure(batch.rows):
                place = f"In `validation` after epoch {self.epoch + 1}"
                raise FitError(f"{place}, {failure}", self.result())
            total, count = total + float(report.loss) * batch.length, count + batch.length
            if isinstance(validation, Stacked):
                writes.append(functools.partial(validation.keep, batch.rows, report.starts))
        return total / count, writes

    def _restore(self, saved: Checkpoint) -> None:
        if saved.count != self.data.count:
            was, now = (f"{n} samples" if n else "a stream" for n in (saved.count, self.data.count))
            raise ValueError(f"`resume` trained on {was}, but `data` is {now}. {_START_ANEW}")
        if not saved.carry.fits(self.carry):
            raise ValueError(f"`resume` has another `optimizer` or `parameters`. {_START_ANEW}")
        kept = saved.starts.with_adjoints_of(self.data.starts)
        if not kept.fits(self.data.starts):
            raise ValueError(f"`resume` has the warm starts of another `model`. {_START_ANEW}")
        self.carry, self.shuffler = saved.carry.restored(self.carry), saved.shuffler
        self.epoch, self.seen = saved.epoch, saved.seen
        sets = (self.data, kept), (self.validation, saved.validation_starts)
        for samples, starts in sets:
            # Another validation set starts cold. The copy leaves `resume` fit to be used again.
            if isinstance(samples, Stacked) and starts.fits(samples.starts):
                samples.keep(np.arange(samples.count), starts.restored(samples.starts))

    def _update_count(self, epochs: int) -> int | None:
        """That of the whole run, if it is known."""
        if not isinstance(self.data, Stacked):
            return None
        later = (epochs - self.epoch - 1) * self.data.batch_count()
        return len(self.losses) + self.data.batch_count(self.seen) + later

    def _figures(self) -> dict[str, str]:
        figures = {"loss": f"{float(self.losses[-1]):.4g}"}
        if self.validation is not None and self.validation_losses:
            figures["validation"] = f"{self.validation_losses[-1]:.4g}"
        return figures


def _in_full(change: Callable[[], None]) -> None:
    """Make a change that is safe to repeat, so that Ctrl-C cannot leave it half made."""
    try:
        change()
    except KeyboardInterrupt:
        change()
        raise
