"""The method that `solve` picks from the structure of a problem."""

from typing import Any

from afba_jax.base.spaces import Space
from afba_jax.functions import SquaredL2
from afba_jax.methods.adaptive_metric import AdaptiveMetric
from afba_jax.methods.afba import AFBA
from afba_jax.methods.backtracking import Backtracking
from afba_jax.methods.base import Method
from afba_jax.methods.fista import FISTA
from afba_jax.methods.foreign import Foreign
from afba_jax.methods.general import GeneralAFBA
from afba_jax.methods.halpern import Halpern
from afba_jax.methods.lifted import GuardedLifted, Lifted
from afba_jax.methods.pd3o import DavisYin
from afba_jax.methods.strongly_convex import StronglyConvex
from afba_jax.problems import AbstractProblem, Inclusion, Problem, ThreeOperatorInclusion


def adapt(problem: AbstractProblem, method: Any, space: Space) -> tuple[AbstractProblem, Method]:
    """The problem and method that the driver runs for the user's `problem` and `method`."""
    if method is None:
        problem, method = _default(problem, space)
    if not isinstance(method, Method):
        method = Foreign(method)
    if method.chooses_steps and _needs_backtracking(problem):
        method = Backtracking(method)
    return problem, method


def _default(problem: AbstractProblem, space: Space) -> tuple[AbstractProblem, Method]:
    """An equivalent problem with the same x and y, and the fastest known method for its kind."""
    if isinstance(problem, Inclusion):
        return problem, Halpern(GeneralAFBA())
    if isinstance(problem, ThreeOperatorInclusion) and problem.F is not None:
        return problem, Halpern(DavisYin(check=False))
    if not isinstance(problem, Problem):
        return problem, Halpern(AFBA())
    if problem.coupling is None:
        return problem, FISTA()
    has_entries = problem.coupling.bind(space).entrywise(abs) is not None
    problem = _fold_quadratic(problem)
    if problem.l is not None or _needs_backtracking(problem):
        method = Halpern(AFBA(precondition=True, check=False))
    elif problem.h is None and problem.f is not None and problem.f.strong_convexity() is not None:
        method = StronglyConvex()
    else:
        method = Halpern(Lifted() if problem.has_affine_gradient else GuardedLifted())
    adapts = has_entries and not _needs_backtracking(problem)
    return problem, AdaptiveMetric(method) if adapts else method


def _needs_backtracking(problem: AbstractProblem) -> bool:
    return not problem.has_affine_gradient and problem.smoothness() is None


def _fold_quadratic(problem: Problem) -> Problem:
    """Move h = ½ Σ weight · (x − center)² into f, where its prox is exact."""
    f, h = problem.f, problem.h
    if not isinstance(h, SquaredL2):
        return problem
    if f is None:
        return problem.replace(f=h, h=None)
    if f.is_separable or getattr(h.weight, "shape", None) == ():
        return problem.replace(f=f + h, h=None)
    return problem
