"""The checks that a concrete matrix is positive semidefinite."""

from typing import Any

import jax
import numpy as np

from afba_jax.base.arrays import is_concrete, readable
from afba_jax.operators import Diagonal, Matrix, Operator, Sparse

_LARGEST_DENSE = 200


@jax.ensure_compile_time_eval()
def require_semidefinite(P: Operator) -> None:
    """Raise if P is clearly not. Traced and matrix-free operators are taken on trust."""
    matrix, slack = _checkable(P)
    if matrix is None:
        return
    if abs(matrix - matrix.conj().T).max() > slack:
        raise ValueError("`P` is not symmetric. Pass the whole matrix, or (P + P.T) / 2.")
    lowest = _lowest_eigenvalue(matrix)
    if lowest < -slack:
        raise ValueError(
            f"`P` is not positive semidefinite: it has an eigenvalue of {lowest:.3g} or less, so "
            "the function is not convex. Check its sign, or add a multiple of the identity."
        )


@jax.ensure_compile_time_eval()
def require_monotone(M: Operator) -> None:
    """The same for the symmetric part of M."""
    matrix, slack = _checkable(M)
    if matrix is not None and (lowest := _lowest_eigenvalue(matrix + matrix.conj().T) / 2) < -slack:
        raise ValueError(
            f"`M` is not monotone: ⟨Mz, z⟩ is {lowest:.3g} or less for some unit z. Check its "
            "sign. For a game with payoff matrix A, pass `afba.monotone.Skew(A)`."
        )


def _checkable(P: Operator) -> tuple[Any, float]:
    """The matrix, if it is stored, square, finite and not zero; and what counts as rounding."""
    matrix = _stored(P) if is_concrete(P) else None
    if matrix is None or not 0 < matrix.shape[0] == matrix.shape[1]:
        return None, 0.0
    peak = float(abs(matrix).max())
    return matrix if 0 < peak < np.inf else None, float(np.finfo(matrix.dtype).eps) ** 0.5 * peak


def _stored(P: Operator) -> Any:
    if isinstance(P, Matrix):
        return readable(P.matrix)
    if isinstance(P, Diagonal) and hasattr(P.entries, "shape"):
        import scipy.sparse

        return scipy.sparse.diags_array(np.ravel(P.entries)).tocsr()
    return P.to_scipy() if isinstance(P, Sparse) else None


def _lowest_eigenvalue(matrix: Any) -> float:
    """Exact for a small matrix; else from above, by Lanczos steps. Only vectors leave a device."""
    size = matrix.shape[0]
    if size <= _LARGEST_DENSE and not isinstance(matrix, jax.Array):
        return np.linalg.eigvalsh(matrix @ np.eye(size))[0]
    current = np.random.default_rng(0).normal(size=size)
    previous, current, diagonal, couplings = 0, current / np.linalg.norm(current), [], [0.0]
    for _ in range(_LARGEST_DENSE):
        image = jax.device_get(matrix @ current.astype(matrix.dtype)) - couplings[-1] * previous
        diagonal.append(np.vdot(current, image).real)
        image -= diagonal[-1] * current
        couplings.append(float(np.linalg.norm(image)))
        previous, current = current, image / (couplings[-1] or 1)
    ritz = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(couplings[1:-1], -1))[0]
    return min(ritz, float(matrix.diagonal().real.min()))
