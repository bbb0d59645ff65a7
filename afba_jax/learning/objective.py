"""The outer loss as a function of the trained leaves, with a warm-started solve inside."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from afba_jax.base import tree
from afba_jax.base.term import replace
from afba_jax.base.tree import Scalar, Vector
from afba_jax.functions import Function
from afba_jax.learning.layer import Iterate
from afba_jax.problems import AbstractProblem
from afba_jax.problems.split import as_problem
from afba_jax.problems.start import start
from afba_jax.solver.derivatives.adjoints import Adjoint, ImplicitAdjoint
from afba_jax.solver.derivatives.settling import is_large
from afba_jax.solver.solve import solve
from afba_jax.solver.stopping.status import Status

Model = Callable[[Any, Any], Function | AbstractProblem | Iterate]
Loss = Callable[[Any, Any], Scalar]
Weights = Float[Array | np.ndarray, " batch"]

_ACCURACY = 0.1


class WarmStart(NamedTuple):
    """What a sample keeps from one solve for the next. Only this file looks inside it."""

    x: Vector
    y: Vector
    adjoint: Vector
    """That of the sample's own loss; `None` where the derivative has no use for a start."""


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
            problem, x, y = start(output, self.x0, self.y0)
            z = x, y
            adjoint = self._adjoint(z)  # `solve` refuses one of another type
            keeps = isinstance(adjoint, Adjoint) and adjoint.is_iterated(problem, z)
            return WarmStart(x, y, tree.zeros_like(z) if keeps else None)
        if self.options or self.x0 is not None or self.y0 is not None:
            raise ValueError("`model` runs a layer, so there is no solve. Leave its options out.")
        return None

    def mean(self, trained: Any, samples: Any, warm: Any, weights: Weights) -> tuple[Scalar, Any]:
        """The loss of a batch, with each sample's next warm start and the status of its solve."""
        values, solved, codes = jax.vmap(self._of_sample, (None, 0, 0))(trained, samples, warm)
        return jnp.sum(weights.astype(values.dtype) * values), (solved, codes)

    def with_gradient(self, trained: Any, samples: Any, warm: Any, weights: Weights) -> Any:
        """What `mean` returns, with the new adjoints in the warm starts; and its gradient."""
        kept, each = warm and warm.adjoint, jnp.asarray(weights)

        def of_batch(trained: Any, start: Vector) -> tuple[Scalar, Any]:
            return self.mean(trained, samples, warm and warm._replace(adjoint=start), weights)

        start = _by_sample(jnp.multiply, kept, each)
        differentiate = jax.value_and_grad(of_batch, (0, 1), has_aux=True)
        (value, (solved, codes)), (gradient, found) = differentiate(trained, start)
        solved = solved and solved._replace(adjoint=_by_sample(tree.safe_divide, found, each))
        return (value, (solved, codes)), gradient

    def _adjoint(self, z: Vector) -> Adjoint:
        """Training needs only a rough gradient, and on a large problem that is far cheaper."""
        rough = ImplicitAdjoint(accuracy=_ACCURACY if is_large(z) else None)
        return self.options.get("adjoint", rough)

    def _of_sample(
        self, trained: Any, sample: Any, warm: WarmStart | None
    ) -> tuple[Scalar, WarmStart | None, Array]:
        output: Any = self._output(trained, sample)
        code = jnp.asarray(Status.converged.code)
        if warm is not None:
            adjoint = self._adjoint(warm[:2])
            adjoint = adjoint if warm.adjoint is None else replace(adjoint, kept=warm.adjoint)
            options = self.options | {"adjoint": adjoint, "throw": False}
            output = solve(output, x0=warm.x, y0=warm.y, **options)
            warm, code = warm._replace(x=output.x, y=output.y), output.status.code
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


def _by_sample(formula: Callable[..., Array], vectors: Vector, weights: Array) -> Vector:
    def each(leaf: Array) -> Array:
        return jax.vmap(formula)(leaf, weights.astype(tree.real_dtype(leaf)))

    return jax.tree.map(each, vectors)
