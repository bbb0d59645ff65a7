"""Any problem as 0 ∈ Az + Mz + Cz."""

from collections.abc import Callable
from typing import NamedTuple

from afba_jax.base.tree import Scale, Vector
from afba_jax.monotone import Lipschitz, Product, Skew
from afba_jax.operators import Operator
from afba_jax.problems.base import AbstractProblem
from afba_jax.problems.inclusion import Inclusion


class Block(NamedTuple):
    """One factor of A."""

    resolvent: Callable[[Vector, Scale], Vector]
    pool: Callable[[Vector], Scale]


class MonotoneForm:
    """The operators of `problem` on z, which is (x, y) if there is a dual variable and else x.

    With a dual variable, A = ∂f × ∂g*, M(x, y) = (L*y, −Lx) and C = ∇h × ∇l*.
    """

    def __init__(self, problem: AbstractProblem):
        self.problem = problem
        self.is_saddle = problem.coupling is not None
        self.M: Operator | Lipschitz | None = Skew(problem.coupling) if self.is_saddle else None
        self.blocks = [Block(problem.resolvent, problem.pool)]
        if self.is_saddle:
            self.blocks.append(Block(problem.dual_resolvent, problem.dual_pool))
        self.is_product = self.is_saddle
        if isinstance(problem, Inclusion):
            self.M, self.is_product = problem.M, isinstance(problem.A, Product)
            factors = problem.A.blocks if isinstance(problem.A, Product) else (problem.A,)
            self.blocks = [Block(A.resolvent, A.pool) for A in factors]

    def pack(self, x: Vector, y: Vector) -> Vector:
        return (x, y) if self.is_saddle else x

    def unpack(self, z: Vector) -> tuple[Vector, Vector]:
        return z if self.is_saddle else (z, None)

    def split(self, z: Vector) -> list[Vector]:
        """The parts of z on which the `blocks` act."""
        return list(z) if self.is_product else [z]

    def join(self, parts: list[Vector]) -> Vector:
        return tuple(parts) if self.is_product else parts[0]

    def resolvent(self, z: Vector, step: Scale) -> Vector:
        steps = self.split(step) if isinstance(step, tuple) else [step] * len(self.blocks)
        each = zip(self.blocks, self.split(z), steps, strict=True)
        return self.join([block.resolvent(part, step) for block, part, step in each])

    def C(self, z: Vector) -> Vector:
        x, y = self.unpack(z)
        return self.pack(self.problem.cocoercive(x), self.problem.dual_forward(y))
