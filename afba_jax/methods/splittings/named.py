"""The published primal-dual methods, each a choice of θ, μ and α in `AFBA`.

Further keyword arguments (`mirrored`, `precondition`, `check`) are those of `AFBA`.
"""

from typing import Any

from afba_jax.methods.splittings.afba import AFBA


class VuCondat(AFBA):
    """z⁺ = z + λ(z̄ − z), with ȳ taken at L(2x̄ − x): the case θ = 2.

    Without l it converges if (2 − λ)(1/γ₁ − γ₂‖L‖²) > β_h/2.

    Example:
        >>> problem = afba.Problem(h=fn.SquaredL2(center=[3.0]), g=fn.L1())
        >>> afba.solve(problem, afba.VuCondat(relaxation=1.5)).x.round(4).tolist()
        [2.0]
    """

    def __init__(
        self, gamma1: Any = None, gamma2: Any = None, relaxation: Any = 1.0, **options: Any
    ):
        super().__init__(2, 0, gamma1, gamma2, relaxation, **options)


class ChambollePock(AFBA):
    """x⁺ = prox_{γ₁f}(x − γ₁L*y), y⁺ = prox_{γ₂g*}(y + γ₂L(2x⁺ − x)): θ = 2 and α = 1.

    It converges if γ₁γ₂‖L‖² ≤ 1. Smooth terms get forward steps, as in `VuCondat`.

    Example:
        >>> problem = afba.Problem(f=fn.SquaredL2(center=[3.0]), g=fn.L1())
        >>> afba.solve(problem, afba.ChambollePock()).x.round(4).tolist()
        [2.0]
    """

    def __init__(self, gamma1: Any = None, gamma2: Any = None, **options: Any):
        super().__init__(2, 0, gamma1, gamma2, alpha=1.0, **options)


class BricenoAriasCombettes(AFBA):
    """x⁺ = x̄ − γ₁L*(ȳ − y), y⁺ = ȳ + γ₂L(x̄ − x), with parallel proxes: θ = 0, μ = ½, α = 1.

    Without l it converges if 1/γ₁ − γ₂‖L‖² > β_h/2.

    Example:
        >>> problem = afba.Problem(f=fn.SquaredL2(center=[3.0]), g=fn.L1())
        >>> afba.solve(problem, afba.BricenoAriasCombettes()).x.round(4).tolist()
        [2.0]
    """

    def __init__(self, gamma1: Any = None, gamma2: Any = None, **options: Any):
        super().__init__(0, 0.5, gamma1, gamma2, alpha=1.0, **options)


class DroriSabachTeboulle(AFBA):
    """y⁺ = prox_{γ₂g*}(y + γ₂Lx̄), x⁺ = x̄ − γ₁L*(y⁺ − y): θ = μ = α = 1.

    Without l it converges if γ₁β_h < 2 and γ₁γ₂‖L‖² < 1: the two limits do not compete.

    Example:
        >>> problem = afba.Problem(h=fn.SquaredL2(center=[3.0]), g=fn.L1())
        >>> afba.solve(problem, afba.DroriSabachTeboulle()).x.round(4).tolist()
        [2.0]
    """

    def __init__(self, gamma1: Any = None, gamma2: Any = None, **options: Any):
        super().__init__(1, 1, gamma1, gamma2, alpha=1.0, **options)


class DualCorrected(AFBA):
    """x⁺ = x̄, y⁺ = ȳ + (2 − θ)γ₂L(x⁺ − x): μ = 0 and α = 1.

    Without smooth terms it converges if (θ² − 3θ + 3)γ₁γ₂‖L‖² < 1, which is widest at θ = 1.5.

    Example:
        >>> problem = afba.Problem(f=fn.SquaredL2(center=[3.0]), g=fn.L1())
        >>> afba.solve(problem, afba.DualCorrected()).x.round(4).tolist()
        [2.0]
    """

    def __init__(self, theta: Any = 1.5, gamma1: Any = None, gamma2: Any = None, **options: Any):
        super().__init__(theta, 0, gamma1, gamma2, alpha=1.0, **options)
