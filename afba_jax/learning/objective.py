"""The outer loss as a function of the trained leaves, with a warm-started solve inside."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from afba_jax.base.tree import Scalar, Vector
from afba_jax.functions import Function
from afba_jax.learning.layer import Iterate
from afba_jax.problems import AbstractProblem
from afba_jax.problems.split import as_problem
from afba_jax.problems.start import start
from afba_jax.solver.solve import solve
from afba_jax.solver.stopping.status import Status

Model = Callable[[Any, Any], Function | AbstractProblem | Iterate]
Loss = Callable[[Any, Any], Scalar]
Weights = Float[Array | np.ndarray, " batch"]


class WarmStart(NamedTuple):
    """What a sample keeps from one solve for the next. Only this file looks inside it."""

    x: Vector
    y: Vector


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """loss(solve(model(parameters, sample)), sample). A layer has `None` for a warm start."""

    model: Model
    loss: Loss
    untrained: Any
    x0: Any
    y0: Any
    options: dict[str, Any]
    """The others of `solve`."""

    def parameters(self, trained: Any) -> Any:
        return eqx.combine(trained, self.untrained)

    def cold_start(self, trained: Any, sample: Any) -> WarmStart | None:
        output = self._output(trained, sample)
        if isinstance(output, AbstractProblem):
            return WarmStart(*start(output, self.x0, self.y0)[1:])
        if self.options or self.x0 is not None or self.y0 is not None:
            raise ValueError("`model` runs a layer, so there is no solve. Leave its options out.")
        return None

    def mean(self, trained: Any, samples: Any, warm: Any, weights: Weights) -> tuple[Scalar, Any]:
        """The loss of a batch, with each sample's next warm start and the status of its solve."""
        values, solved, codes = jax.vmap(self._of_sample, (None, 0, 0))(trained, samples, warm)
        return jnp.sum(weights.astype(values.dtype) * values), (solved, codes)

    def _of_sample(
        self, trained: Any, sample: Any, warm: WarmStart | None
    ) -> tuple[Scalar, WarmStart | None, Array]:
        output: Any = self._output(trained, sample)
        code = jnp.asarray(Status.converged.code)
        if warm is not None:
            output = solve(output, x0=warm.x, y0=warm.y, throw=False, **self.options)
            warm, code = WarmStart(output.x, output.y), output.status.code
        value = self.loss(output, sample)
        if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError("`loss` must return one real number for a sample. Sum or average it.")
        return value, warm, code

    def _output(self, trained: Any, sample: Any) -> AbstractProblem | Iterate:
        output = self.model(self.parameters(trained), sample)
        if isinstance(output, Function):
            return as_problem(output, self.x0)
        if not isinstance(output, AbstractProblem | Iterate):
            raise TypeError(
                "`model` must return a sum of functions, a problem or the output of an "
                f"`UnrolledAFBA`, but returned {type(output).__name__}. Leave the call of "
                "`minimize` or `solve` to `fit`."
            )
        return output
