"""A problem with the roles of x and y swapped."""

from afba_jax.base import tree
from afba_jax.base.tree import Scale, Vector
from afba_jax.problems.base import AbstractProblem


class Mirror:
    """The optimality conditions of `problem` read in the other order, with −L* for L.

    It offers what a primal-dual step calls, and no more.
    """

    def __init__(self, problem: AbstractProblem):
        self.problem = problem
        self.resolvent, self.dual_resolvent = problem.dual_resolvent, problem.resolvent

    def couple(self, y: Vector) -> Vector:
        return tree.negate(self.problem.couple_adjoint(y))

    def couple_adjoint(self, x: Vector) -> Vector:
        return tree.negate(self.problem.couple(x))

    def descend(self, y: Vector, force: Vector, step: Scale) -> Vector:
        return self.problem.ascend(y, tree.negate(force), step)

    def ascend(self, x: Vector, force: Vector, step: Scale) -> Vector:
        return self.problem.descend(x, tree.negate(force), step)
