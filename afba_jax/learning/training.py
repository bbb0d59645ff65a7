"""Bilevel training: an Optax optimizer on the outside, a warm-started solve on the inside."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from optax import contrib
from tqdm import tqdm

from afba_jax.base import tree
from afba_jax.base.arrays import as_count
from afba_jax.base.scope import scoped
from afba_jax.base.spaces import common_length
from afba_jax.base.tree import Flag, Scalar
from afba_jax.learning.arguments import split_parameters
from afba_jax.learning.layer import Iterate
from afba_jax.problems import AbstractProblem
from afba_jax.problems.start import start
from afba_jax.solver.solve import solve
from afba_jax.solver.status import Status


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
    trainer = _Trainer.of(optimizer, trained)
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
    def update(carry: _Carry, samples: Any, warm: Any, weights: Array) -> Any:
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


class _Carry(NamedTuple):
    parameters: Any
    state: Any


# Some of Optax's optimizers refuse a keyword that they do not use, so these are tried in turn.
_KEYWORDS = (("value", "grad", "value_fn"), ("value", "grad", "obj_fn"), ("grad_fn",), ())


class _Trainer(NamedTuple):
    """An optimizer, with the way in which it must be called."""

    optimizer: optax.GradientTransformationExtraArgs
    keywords: tuple[str, ...]
    is_paired: bool
    """Whether it holds the parameters as a fast and a slow copy."""

    @staticmethod
    def of(optimizer: Any, trained: Any) -> "_Trainer":
        """Find that way by tracing an update on a stand-in loss, before any solve is compiled."""
        if isinstance(optimizer, optax.MultiSteps):  # it forwards keywords, but does not say so
            update: Any = optimizer.update
            optimizer = optax.GradientTransformationExtraArgs(optimizer.init, update)
        optimizer, is_paired = optax.with_extra_args_support(optimizer), False
        with contextlib.suppress(Exception):  # a mask, say, fits only the plain parameters
            state = eqx.filter_eval_shape(optimizer.init, optax.LookaheadParams(trained, trained))
            is_paired = bool(_states(state, optax.LookaheadState))
        carry = _Trainer(optimizer, (), is_paired).init(trained)
        if _states(carry.state, contrib.DifferentiallyPrivateAggregateState):
            raise TypeError(
                "`optimizer` needs a gradient for each sample, but `fit` gives their mean. "
                "Write a loop of your own, with `jax.vmap(jax.grad(...))` around `solve`."
            )

        def trial(trained: Any) -> tuple[Scalar, Flag]:
            return tree.squared_norm(trained), jnp.asarray(True)

        def rehearse(trainer: _Trainer, carry: _Carry) -> _Carry:
            point = trainer.current(carry)
            return trainer.step(carry, trial(point)[0], point, trial)

        errors = []
        for keywords in _KEYWORDS:
            trainer = _Trainer(optimizer, keywords, is_paired)
            try:
                eqx.filter_eval_shape(functools.partial(rehearse, trainer), carry)
            except (TypeError, ValueError, AttributeError, KeyError) as error:
                errors.append(error)
            else:
                return trainer
        raise TypeError(
            f"`optimizer` cannot update these parameters ({errors[0]}). `fit` can pass it `value`, "
            "`grad`, and one of `value_fn`, `obj_fn` and `grad_fn`; bind any other keyword "
            "yourself. Put `lookahead` outermost, and pass it plain parameters."
        ) from errors[0]

    def init(self, trained: Any) -> _Carry:
        parameters = optax.LookaheadParams.init_synced(trained) if self.is_paired else trained
        return _Carry(parameters, self.optimizer.init(parameters))

    def current(self, carry: _Carry) -> Any:
        """Where the next gradient is taken."""
        return carry.parameters.fast if self.is_paired else carry.parameters

    def step(
        self,
        carry: _Carry,
        value: Scalar,
        gradient: Any,
        trial: Callable[[Any], tuple[Scalar, Flag]],
    ) -> _Carry:
        """`trial` gives the loss at other parameters, and whether its solves converged."""

        def value_fn(point: Any) -> Scalar:
            value, solved = trial(point)
            return jnp.where(solved, value, jnp.inf)  # a line search backs away from it

        def obj_fn(point: Any) -> Scalar:
            return trial(point)[0]

        def grad_fn(point: Any, _: int) -> Any:
            slope, solved = jax.grad(trial, has_aux=True)(point)
            return jax.tree.map(lambda leaf: jnp.where(solved, jnp.conj(leaf), jnp.nan), slope)

        gradient = jax.tree.map(jnp.conj, gradient)  # the direction of ascent for complex leaves
        functions = {"value_fn": value_fn, "obj_fn": obj_fn, "grad_fn": grad_fn}
        offered = {"value": value, "grad": gradient} | functions
        extras = {name: offered[name] for name in self.keywords}
        change, state = self.optimizer.update(gradient, carry.state, carry.parameters, **extras)
        return _Carry(optax.apply_updates(carry.parameters, change), state)

    def result(self, carry: _Carry) -> Any:
        """The parameters to evaluate. Some optimizers take their gradients elsewhere."""
        if self.is_paired:
            return carry.parameters.slow
        point = carry.parameters
        for state in _states(carry.state, (contrib.SAMState, contrib.ScheduleFreeState)):
            if isinstance(state, contrib.ScheduleFreeState):
                point = _merge(point, state.z, lambda y, z, b=state.b1: y + (1 / b - 1) * (y - z))
            elif state.steps_since_sync > 0:
                point = _merge(point, state.cache, lambda _, unperturbed: unperturbed)
        return point


def _states(state: Any, kind: Any) -> list[Any]:
    """The outermost parts of an optimizer's state that are of this kind."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _merge(point: Any, held: Any, rule: Callable[[Array, Array], Array]) -> Any:
    """`rule` on each leaf of which an optimizer holds a copy; a mask hides the others from it."""
    copies = dict(jax.tree.leaves_with_path(held))

    def each(path: Any, leaf: Array) -> Array:
        is_held = path in copies and copies[path].shape == leaf.shape
        return rule(leaf, copies[path]).astype(leaf.dtype) if is_held else leaf

    return jax.tree.map_with_path(each, point)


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
