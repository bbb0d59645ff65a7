"""Bilevel training: an Optax optimizer on the outside, a warm-started solve on the inside."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from tqdm import tqdm

from afba_jax.base import tree
from afba_jax.base.arrays import as_count
from afba_jax.base.scope import scoped
from afba_jax.base.spaces import common_length
from afba_jax.base.tree import Flag, Scalar
from afba_jax.learning.arguments import split_parameters
from afba_jax.learning.layer import Iterate
from afba_jax.learning.optimizers import Carry, Trainer
from afba_jax.problems import AbstractProblem
from afba_jax.problems.start import start
from afba_jax.solver.solve import solve
from afba_jax.solver.stopping.status import Status


class Fit(NamedTuple):
    """The trained parameters, and the mean loss of each minibatch before its update."""

    parameters: Any
    losses: Float[np.ndarray, " updates"]


class FitError(RuntimeError):
    """An update was refused. `fit` holds the parameters and the losses from before it."""

    def __init__(self, message: str, fit: Fit):
        super().__init__(message, fit)
        self.fit = fit

    def __str__(self) -> str:
        return f"{self.args[0]} The training so far is in this error's `.fit`."


@scoped
def fit(
    model: Callable[[Any, Any], AbstractProblem | Iterate],
    loss: Callable[[Any, Any], Scalar],
    parameters: Any,
    data: Any,
    optimizer: optax.GradientTransformation,
    *,
    epochs: int = 100,
    batch_size: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """minimize the mean of loss(solve(model(parameters, sample)), sample) over the parameters.

    Each sample's last (x, y) is the start of its next solve.

    Args:
        model: (parameters, sample) ↦ the sample's problem. It may instead return the output of an
            `UnrolledAFBA`, which then takes the place of the solve.
        loss: (solution, sample) ↦ a real scalar.
        parameters: A pytree, whose floating leaves are trained.
        data: A pytree of arrays, with the samples along the first axis of each.
        optimizer: An Optax optimizer that works from the mean loss and its derivatives. That
            includes line searches and wrappers such as `lookahead`, but not `dpsgd`.
        epochs: The number of passes over the data.
        batch_size: The number of samples in an update; all of them by default.
        seed: Of the shuffle before each epoch.
        progress: Show a progress bar.
        options: For `solve`, such as `method` and `rtol`. `x0` and `y0` start the first solves.

    Returns:
        The losses, and the parameters that the optimizer means for evaluation, such as the slow
        ones of `lookahead`.

    Raises:
        FitError: If a solve does not converge, or a loss, gradient or update is not finite.

    Example:
        >>> import optax
        >>> weight, losses = afba.learning.fit(
        ...     lambda weight, b: afba.Problem(f=fn.L1(weight), h=fn.SquaredL2(center=b)),
        ...     lambda solution, b: (solution.x - (b - 1)) ** 2,
        ...     0.2, np.array([2.0, 3.0]), optax.sgd(0.25), epochs=20, progress=False)
        >>> round(weight.item(), 3)
        1.0
    """
    _check_arguments(optimizer, options)
    data = jax.tree.map(np.asarray, data)
    count = common_length(data, "`data`", "Stack the samples, and let `model` close over the rest.")
    epochs = as_count(epochs, "epochs")
    size = count if batch_size is None else min(as_count(batch_size, "batch_size"), count)
    trained, rest = split_parameters(parameters)
    trainer = Trainer.of(optimizer, trained)
    first = options.pop("x0", None), options.pop("y0", None)

    def cold_start(sample: Any) -> Any:
        output = model(eqx.combine(trained, rest), sample)
        if isinstance(output, AbstractProblem):
            return start(output, *first)[1:]
        if not isinstance(output, Iterate):
            raise TypeError(
                "`model` must return a problem or the output of an `UnrolledAFBA`, but returned "
                f"{type(output).__name__}. Leave the call of `solve` to `fit`."
            )
        if options or any(point is not None for point in first):
            raise ValueError("`model` runs a layer, so there is no solve. Leave its options out.")
        return None

    def evaluate(trained: Any, sample: Any, warm: Any) -> tuple[Scalar, Any, Array]:
        output: Any = model(eqx.combine(trained, rest), sample)
        code = jnp.asarray(Status.converged.code)
        if warm is not None:
            output = solve(output, x0=warm[0], y0=warm[1], throw=False, **options)
            warm, code = (output.x, output.y), output.status.code
        value = loss(output, sample)
        if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError("`loss` must return one real number for a sample. Sum or average it.")
        return value, warm, code

    @eqx.filter_jit
    def update(carry: Carry, samples: Any, warm: Any, weights: Array) -> Any:
        def mean_loss(trained: Any) -> tuple[Scalar, Any]:
            values, solved, codes = jax.vmap(evaluate, (None, 0, 0))(trained, samples, warm)
            return jnp.sum(weights.astype(values.dtype) * values), (solved, codes)

        def trial(trained: Any) -> tuple[Scalar, Flag]:
            value, (_, codes) = mean_loss(trained)
            return value, jnp.all(codes == Status.converged.code)

        differentiate = jax.value_and_grad(mean_loss, has_aux=True)
        (value, (solved, codes)), gradient = differentiate(trainer.current(carry))
        carry = trainer.step(carry, value, gradient, trial)
        finite = [_is_finite(part) for part in (value, gradient, carry.parameters)]
        return carry, solved, (value, codes, finite)

    def so_far() -> Fit:
        return Fit(eqx.combine(trainer.result(carry), rest), np.array(losses))

    # On the host, where a minibatch is read and written without a copy of the whole.
    starts = jax.tree.map(np.array, jax.jit(jax.vmap(cold_start))(data))
    carry, losses = trainer.init(trained), []
    with tqdm(total=epochs * -(-count // size), disable=not progress, unit="update") as bar:
        for rows, weights in _minibatches(count, size, epochs, seed):
            samples, warm = _take((data, starts), rows)
            updated, solved, report = update(carry, samples, warm, weights)
            value, codes, finite = jax.device_get(report)
            if failure := _failure(rows, codes, finite):
                raise FitError(f"At update {len(losses) + 1}, {failure}", so_far())
            for stored, new in zip(jax.tree.leaves(starts), jax.tree.leaves(solved), strict=True):
                stored[rows] = new
            carry = updated
            losses.append(value)
            bar.set_postfix(loss=f"{float(value):.4g}", refresh=False)
            bar.update()
    return so_far()


def _check_arguments(optimizer: Any, options: dict[str, Any]) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("`optimizer` must be an Optax optimizer, such as `optax.adam(1e-2)`.")
    allowed = ["method", "x0", "y0", "rtol", "atol", "max_steps", "adjoint"]
    for name in options:
        if name not in allowed:
            raise TypeError(f"`fit` takes no `{name}`. The options of its solves are {allowed}.")


def _minibatches(count: int, size: int, epochs: int, seed: int) -> Iterator[tuple[Any, Any]]:
    """Rows and their weights. A short batch is filled up at weight 0, so that it compiles once."""
    generator = np.random.default_rng(seed)
    for _ in range(epochs):
        for rows in np.split(generator.permutation(count), range(size, count, size)):
            yield np.resize(rows, size), (np.arange(size) < len(rows)) / len(rows)


def _take(arrays: Any, rows: Int[np.ndarray, " batch"]) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], arrays)


def _is_finite(vector: Any) -> Flag:
    return tree.total(jax.tree.map(lambda leaf: ~jnp.isfinite(leaf), vector)) == 0


def _failure(rows: np.ndarray, codes: np.ndarray, finite: list[bool]) -> str | None:
    """Why an update must not be used, if so."""
    failed = np.flatnonzero(codes != Status.converged.code)
    if failed.size:
        status = Status(codes[failed[0]])
        advice = status.advice
        if status == Status.invalid:
            advice += " Train the logarithm of a weight that must stay positive."
        return f"the solve of sample {rows[failed[0]]} ended with status `{status}`. {advice}"
    messages = (
        "the loss is not finite. Check `loss` and `data`; a layer gives NaN for invalid data, "
        "such as a negative weight.",
        "the gradient is not finite. Either `model` or `loss` has no derivative here, or the "
        "implicit linear solve failed: tighten `rtol`, or pass `adjoint=afba.UnrolledAdjoint()`.",
        "the optimizer gave parameters that are not finite. Lower its learning rate, and that of "
        "any trial step, at which a solve may have failed.",
    )
    return next((message for message, ok in zip(messages, finite, strict=True) if not ok), None)
