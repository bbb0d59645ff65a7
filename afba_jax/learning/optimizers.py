"""One way to call Optax's optimizers, whose updates and parameters differ in form."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array
from optax import contrib

from afba_jax.base import tree
from afba_jax.base.tree import Flag, Scalar


class Carry(NamedTuple):
    parameters: Any
    state: Any


# Some of Optax's optimizers refuse a keyword that they do not use, so these are tried in turn.
_KEYWORDS = (("value", "grad", "value_fn"), ("value", "grad", "obj_fn"), ("grad_fn",), ())


class Trainer(NamedTuple):
    """An optimizer, with the way in which it must be called."""

    optimizer: optax.GradientTransformationExtraArgs
    keywords: tuple[str, ...]
    is_paired: bool
    """Whether it holds the parameters as a fast and a slow copy."""

    @staticmethod
    def of(optimizer: Any, trained: Any) -> "Trainer":
        """Find that way by tracing an update on a stand-in loss, before any solve is compiled."""
        if isinstance(optimizer, optax.MultiSteps):  # it forwards keywords, but does not say so
            update: Any = optimizer.update
            optimizer = optax.GradientTransformationExtraArgs(optimizer.init, update)
        optimizer, is_paired = optax.with_extra_args_support(optimizer), False
        with contextlib.suppress(Exception):  # a mask, say, fits only the plain parameters
            state = eqx.filter_eval_shape(optimizer.init, optax.LookaheadParams(trained, trained))
            is_paired = bool(_states(state, optax.LookaheadState))
        carry = Trainer(optimizer, (), is_paired).init(trained)
        if _states(carry.state, contrib.DifferentiallyPrivateAggregateState):
            raise TypeError(
                "`optimizer` needs a gradient for each sample, but `fit` gives their mean. "
                "Write a loop of your own, with `jax.vmap(jax.grad(...))` around `solve`."
            )

        def trial(trained: Any) -> tuple[Scalar, Flag]:
            return tree.squared_norm(trained), jnp.asarray(True)

        def rehearse(trainer: Trainer, carry: Carry) -> Carry:
            point = trainer.current(carry)
            return trainer.step(carry, trial(point)[0], point, trial)

        errors = []
        for keywords in _KEYWORDS:
            trainer = Trainer(optimizer, keywords, is_paired)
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

    def init(self, trained: Any) -> Carry:
        parameters = optax.LookaheadParams.init_synced(trained) if self.is_paired else trained
        return Carry(parameters, self.optimizer.init(parameters))

    def current(self, carry: Carry) -> Any:
        """Where the next gradient is taken."""
        return carry.parameters.fast if self.is_paired else carry.parameters

    def step(
        self,
        carry: Carry,
        value: Scalar,
        gradient: Any,
        trial: Callable[[Any], tuple[Scalar, Flag]],
    ) -> Carry:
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
        return Carry(optax.apply_updates(carry.parameters, change), state)

    def result(self, carry: Carry) -> Any:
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
