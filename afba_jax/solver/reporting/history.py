"""A record of a solve in fixed memory."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from afba_jax.base.arrays import is_concrete

# The first tests get a slot each. After that each doubling of their number gets a fixed share.
_DENSE_SLOTS, _SLOTS_PER_DOUBLING, _DOUBLINGS = 128, 20, 19
_SLOTS = _DENSE_SLOTS + _SLOTS_PER_DOUBLING * _DOUBLINGS


class History(NamedTuple):
    """The objective and residuals at the stopping tests. Unused slots hold step −1 and NaN.

    Example:
        >>> problem = afba.Problem(f=fn.L1(), h=fn.SquaredL2(center=[3.0, 0.5]))
        >>> afba.solve(problem, history=True).history.trimmed().steps[0].item()
        0
    """

    steps: Int[Array, "*batch slot"]
    objective: Float[Array, "*batch slot"]
    primal_residual: Float[Array, "*batch slot"]
    dual_residual: Float[Array, "*batch slot"]

    def trimmed(self) -> "History":
        """The used slots of one solve, as NumPy arrays."""
        if self.steps.ndim != 1:
            raise ValueError(
                "This is a batch. Pick a member: `jax.tree.map(lambda a: a[i], history)`."
            )
        used = np.asarray(self.steps) >= 0
        return jax.tree.map(lambda column: np.asarray(column)[used], self)

    def __str__(self) -> str:
        if not is_concrete(self) or np.ndim(self.steps) != 1:
            return repr(self)
        rows = [
            "{:>8} {:>15.8g} {:>16.2e} {:>14.2e}".format(*row)
            for row in zip(*self.trimmed(), strict=True)
        ]
        return "\n".join(["    step       objective  primal residual  dual residual", *rows])


def empty(dtype: Any) -> History:
    unused = jnp.full(_SLOTS, jnp.nan, dtype)
    return History(jnp.full(_SLOTS, -1, jnp.int32), unused, unused, unused)


def record(
    history: History, test: Array, clock: Array, objective: Array, residuals: Array
) -> History:
    """Write the `test`-th test into its slot, over an earlier one where they share it."""
    doublings = jnp.log2(jnp.maximum(test, _DENSE_SLOTS) / _DENSE_SLOTS)
    slot = jnp.minimum(test, _DENSE_SLOTS) + (_SLOTS_PER_DOUBLING * doublings).astype(test.dtype)
    row = History(clock, objective, residuals[0], residuals[1])
    return jax.tree.map(lambda column, value: column.at[slot].set(value), history, row)
