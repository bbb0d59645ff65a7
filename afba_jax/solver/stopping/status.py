"""How a solve ended."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from afba_jax.base.arrays import is_concrete

_ADVICE = {
    "converged": "The optimality conditions and the objective are right to the tolerance.",
    "max_steps": (
        "The step limit came before the tolerance. Raise `max_steps`, loosen `rtol`, or move from "
        "float32 to float64. If the residuals have stopped falling, there may be no solution."
    ),
    "nonfinite": (
        "NaN or infinity appeared. Check the data and the start for them, check that `h` is "
        "convex and finite, and rescale data whose squares overflow."
    ),
    "primal_infeasible": (
        "No x satisfies the constraints. `certificate` holds a proof; its large entries mark the "
        "constraints in conflict. Relax one of them."
    ),
    "dual_infeasible": (
        "The objective falls without limit along the direction in `certificate`. "
        "Add a bound or a penalty."
    ),
    "invalid": (
        "Traced data is invalid: a negative weight, crossed bounds, or steps that break the "
        "method's condition, say. Run the same call outside `jit` and `vmap` to see which."
    ),
    "stalled": (
        "Rounding stopped progress short of the tolerance, and the best iterate is kept. Loosen "
        "`rtol` beyond `Solution.accuracy`, move from float32 to float64, or centre and scale "
        "the data."
    ),
    "not_monotone": (
        "`M` is not monotone: ⟨Mx − Mz, x − z⟩ was negative for two points. Check its sign, that a "
        "saddle function is convex in x and concave in y, and that a cost rises with its flow."
    ),
    "diverged": (
        "With this `Denoiser` the steps grow or go round in circles, so it is not firmly "
        "nonexpansive. Bound its Lipschitz constant, average it with the identity, or change its "
        "`step`."
    ),
}
_NAMES = tuple(_ADVICE)


class Status(eqx.Module):
    """How a solve ended. Compare with `==`, which gives a boolean array under `vmap`.

    Example:
        >>> solution = afba.solve(afba.Problem(f=fn.SquaredL2(center=np.nan)), throw=False)
        >>> bool(solution.status == afba.Status.nonfinite), str(solution.status)
        (True, 'nonfinite')
    """

    code: Int[Array | np.ndarray, "*batch"]

    converged: ClassVar["Status"]
    max_steps: ClassVar["Status"]
    nonfinite: ClassVar["Status"]
    primal_infeasible: ClassVar["Status"]
    dual_infeasible: ClassVar["Status"]
    invalid: ClassVar["Status"]
    stalled: ClassVar["Status"]
    not_monotone: ClassVar["Status"]
    diverged: ClassVar["Status"]

    @staticmethod
    def members() -> list["Status"]:
        return [getattr(Status, name) for name in _NAMES]

    @property
    def name(self) -> Any:
        """The name, or a nested list of names for a batch."""
        return np.array(_NAMES, dtype=object)[np.asarray(self.code)[None]].tolist()[0]

    @property
    def advice(self) -> str:
        """What this status means, and what to try."""
        return _ADVICE[self.name]

    def __eq__(self, other: object) -> Bool[Array, "*batch"]:  # pyright: ignore
        if not isinstance(other, Status):
            raise TypeError("Compare a status with another, such as `afba.Status.converged`.")
        if is_concrete((self, other)):
            return np.asarray(self.code) == np.asarray(other.code)  # pyright: ignore
        return jnp.equal(self.code, other.code)

    def __ne__(self, other: object) -> Bool[Array, "*batch"]:  # pyright: ignore
        return ~(self == other)

    def __hash__(self) -> int:
        return hash(self.name)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __iter__(self) -> Any:
        return map(Status, self.code)

    def __str__(self) -> str:
        return str(self.name) if is_concrete(self) else "traced"

    def __repr__(self) -> str:
        return f"Status({self})"


for _code, _name in enumerate(_NAMES):
    setattr(Status, _name, Status(np.asarray(_code, np.int32)))
