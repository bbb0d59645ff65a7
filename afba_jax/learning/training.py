"""Bilevel training: an Optax optimizer on the outside, a warm-started solve on the inside."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import optax

from afba_jax.base.arrays import as_count
from afba_jax.base.scope import scoped
from afba_jax.learning.arguments import split_parameters
from afba_jax.learning.batches import as_batches, is_stream
from afba_jax.learning.objective import Loss, Model, Objective
from afba_jax.learning.optimizers import Trainer
from afba_jax.learning.result import Fit, FitError
from afba_jax.learning.run import Run


@scoped
def fit(
    model: Model,
    loss: Loss,
    parameters: Any,
    data: Any,
    optimizer: optax.GradientTransformation,
    *,
    epochs: int = 100,
    batch_size: int | None = None,
    validation: Any = None,
    seed: int = 0,
    progress: bool = True,
    resume: Fit | None = None,
    **options: Any,
) -> Fit:
    """minimize the mean of loss(solve(model(parameters, sample)), sample) over the parameters.

    Each sample's last (x, y) is the start of its next solve, and on a large problem its last
    adjoint is that of the next derivative. The samples of a stream start cold.

    Args:
        model: (parameters, sample) ↦ the sample's sum of terms or problem. It may instead return
            the output of an `UnrolledAFBA`, which then takes the place of the solve.
        loss: (solution, sample) ↦ a real scalar.
        parameters: A pytree, such as an Equinox or Flax network, whose floating leaves are trained.
        data: A pytree of arrays, with the samples along the first axis of each. Or a stream of
            such batches: an iterable other than a list or tuple, or a function that returns one.
        optimizer: An Optax optimizer that works from the mean loss and its derivatives. That
            includes line searches and wrappers such as `lookahead`, but not `dpsgd`.
        epochs: The number of passes over the data, those of a resumed run included.
        batch_size: The number of samples in an update; all of them by default. A stream makes
            its own batches.
        validation: Held-out samples, in a form that `data` takes. Their mean loss after each
            epoch is in the result's `validation_losses`.
        seed: Of the shuffle before each epoch.
        progress: Show a progress bar.
        resume: An earlier result, or the `.fit` of an error. The run goes on as if unbroken, with
            the trained values and the shuffles of `resume`.
        options: For `solve`, such as `method` and `rtol`. `x0` and `y0` start the first solves.

    Returns:
        The losses, and the parameters that the optimizer means for evaluation, such as the slow
        ones of `lookahead`.

    Raises:
        FitError: If a solve does not converge, or a loss, gradient or update is not finite.
        KeyboardInterrupt: At Ctrl-C, with the training so far as its `.fit`.

    Example:
        >>> import optax
        >>> weight, losses = afba.learning.fit(
        ...     lambda weight, b: fn.L1(weight) + fn.SquaredL2(center=b),
        ...     lambda solution, b: (solution.x - (b - 1)) ** 2,
        ...     0.2, np.array([2.0, 3.0]), optax.sgd(0.25), epochs=20, progress=False)
        >>> round(weight.item(), 3)
        1.0
    """
    _check_arguments(optimizer, options)
    epochs = as_count(epochs, "epochs")
    size = None if batch_size is None else as_count(batch_size, "batch_size")
    _check_resume(resume, epochs)
    _check_streams(data, validation, size, is_one_pass=epochs == 1 and resume is None)
    trained, untrained = split_parameters(parameters)
    x0, y0 = options.pop("x0", None), options.pop("y0", None)
    objective = Objective(model, loss, untrained, x0, y0, options)
    cold_starts = jax.jit(jax.vmap(functools.partial(objective.cold_start, trained)))
    run = None
    try:
        trainer = Trainer.of(optimizer, trained)
        data = as_batches(data, "data", size, cold_starts)
        if validation is not None:
            validation = as_batches(validation, "validation", size, cold_starts)
        run = Run(objective, trainer, trained, data, validation, seed, resume)
        run.train(epochs, progress)
        return run.result()
    except FitError:
        raise
    except (KeyboardInterrupt, Exception) as error:  # a stream may fail long into a run
        # Python ends a process as interrupted only for that very class, so it gets no subclass.
        vars(error)["fit"] = resume if run is None else run.result()
        if run is not None and run.losses:
            error.add_note("The training so far is in this error's `.fit`.")
        raise


def _check_arguments(optimizer: Any, options: dict[str, Any]) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("`optimizer` must be an Optax optimizer, such as `optax.adam(1e-2)`.")
    allowed = ["method", "x0", "y0", "rtol", "atol", "max_steps", "adjoint"]
    for name in options:
        if name not in allowed:
            raise TypeError(f"`fit` takes no `{name}`. The options of its solves are {allowed}.")


def _check_resume(resume: Any, epochs: int) -> None:
    if resume is None:
        return
    if not isinstance(resume, Fit) or resume._checkpoint is None:
        raise TypeError(
            "`resume` must be an unchanged result of `fit`, or the `.fit` of its error. "
            "Pass bare parameters as `parameters`."
        )
    begun = resume._checkpoint.epoch + (resume._checkpoint.seen > 0)
    if epochs < begun:
        raise ValueError(
            f"`epochs` counts the whole run, and `resume` has reached epoch {begun}. "
            "Pass at least that."
        )


def _check_streams(data: Any, validation: Any, size: int | None, is_one_pass: bool) -> None:
    for name, source in ("data", data), ("validation", validation):
        if isinstance(source, Iterator) and is_stream(source) and not is_one_pass:
            raise TypeError(
                f"`{name}` is an iterator, which serves one pass: `epochs=1`, with no `resume`. "
                "Pass a function that makes a new one, such as `lambda: batches(...)`."
            )
    if size is not None and is_stream(data) and (validation is None or is_stream(validation)):
        raise ValueError("`data` is a stream, which makes its own batches. Leave `batch_size` out.")
