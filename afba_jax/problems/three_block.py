"""Separable problems with one linear constraint."""

from typing import Any, Self

from afba_jax.base.spaces import Space, space_of
from afba_jax.base.tree import Vector
from afba_jax.functions import Function, Point, SeparableSum, Zero
from afba_jax.operators import HStack, Identity, Operator, as_operator
from afba_jax.operators.algebra import shaped
from afba_jax.problems.composite import Problem


class ThreeBlockProblem(Problem):
    """minimize f₁(x₁) + f₂(x₂) + f₃(x₃) subject to L₁x₁ + L₂x₂ + L₃x₃ = b.

    `Solution.x` is the tuple of blocks and `Solution.y` the multiplier. There may be fewer than
    three blocks; one whose function and operator are both `None` is dropped.

    Args:
        fs: Functions with a prox; `None` for zero.
        Ls: Operators; `None` for the identity.
        b: The right-hand side.

    Example:
        >>> fs = (fn.SquaredL2(), fn.L1(), fn.Box(0.0, 1.0))
        >>> problem = afba.ThreeBlockProblem(fs, Ls=(None, None, None), b=[5.0])
        >>> [x.round(4).item() for x in afba.solve(problem, afba.ThreeBlockADMM()).x]
        [1.0, 3.0, 1.0]
    """

    def __init__(self, fs: Any, Ls: Any, b: Any):
        if not (isinstance(fs, tuple | list) and isinstance(Ls, tuple | list)):
            raise TypeError("`fs` and `Ls` must be tuples, with one entry for each block.")
        if len(fs) != len(Ls) or not 1 <= len(fs) <= 3:
            raise ValueError(
                "`fs` and `Ls` must both have one to three entries, "
                f"but have {len(fs)} and {len(Ls)}."
            )
        target = Point(b)
        functions, operators = [], []
        for index, (f, L) in enumerate(zip(fs, Ls, strict=True)):
            if f is None and L is None:
                continue
            if f is not None and not (isinstance(f, Function) and f.has_prox):
                raise TypeError(f"`fs[{index}]` must be a function with a prox, or `None`.")
            functions.append(Zero() if f is None else f)
            L = Identity() if L is None else as_operator(L, name=f"Ls[{index}]")
            operators.append(shaped(L, space_of(target.value)) if L.keeps_shape else L)
        if not functions:
            raise ValueError("`fs` and `Ls` hold only `None`. Give at least one block.")
        super().__init__(f=SeparableSum(tuple(functions)), g=target, L=HStack(tuple(operators)))

    def bind(self, space: Space) -> Self:
        if not (isinstance(space, tuple) and len(space) == len(self.fs)):
            raise ValueError(f"x has {len(self.fs)} blocks. Pass a tuple with one array for each.")
        return super().bind(space)

    @property
    def fs(self) -> tuple[Function, ...]:
        return self.f.functions  # pyright: ignore

    @property
    def Ls(self) -> tuple[Operator, ...]:
        return self.L.operators  # pyright: ignore

    @property
    def b(self) -> Vector:
        return self.g.value  # pyright: ignore
