"""The method that `solve` picks from the structure of a problem."""

from typing import Any

from afba_jax.base.spaces import Space
from afba_jax.functions import SquaredL2
from afba_jax.methods.adaptive_metric import AdaptiveMetric
from afba_jax.methods.afba import AFBA
from afba_jax.methods.backtracking import Backtracking
from afba_jax.methods.base import Method
from afba_jax.methods.fista import FISTA, SecantFISTA
from afba_jax.methods.foreign import Foreign
from afba_jax.methods.fourier import FourierADMM, with_fourier_h
from afba_jax.methods.general import GeneralAFBA
from afba_jax.methods.halpern import Halpern
from afba_jax.methods.lifted import GuardedLifted, Lifted
from afba_jax.methods.pd3o import DavisYin
from afba_jax.methods.strongly_convex import StronglyConvex
from afba_jax.problems import AbstractProblem, Inclusion, Problem, ThreeOperatorInclusion


def adapt(problem: AbstractProblem, method: Any, space: Space) -> tuple[AbstractProblem, Method]:
    """The problem and method that the driver runs for the user's `problem` and `method`."""
    needs_backtracking = not problem.has_affine_gradient and problem.smoothness() is None
    if method is None:
        problem, method = _default(problem, space, needs_backtracking)
    if not isinstance(method, Method):
        method = Foreign(method)
    return problem, Backtracking(method) if method.chooses_steps and needs_backtracking else method


def _default(
    problem: AbstractProblem, space: Space, needs_backtracking: bool
) -> tuple[AbstractProblem, Method]:
    """An equivalent problem with the same x and y, and the fastest known method for its kind."""
    if isinstance(problem, Inclusion):
        return problem, Halpern(GeneralAFBA())
    if isinstance(problem, ThreeOperatorInclusion) and problem.F is not None:
        return problem, Halpern(DavisYin(check=False))
    if not isinstance(problem, Problem):
        return problem, Halpern(AFBA())
    if problem.coupling is None:
        return problem, FISTA() if needs_backtracking or problem.h is None else SecantFISTA()
    has_entries = problem.coupling.bind(space).entrywise(abs) is not None
    if not has_entries and (moved := with_fourier_h(problem)) is not None:
        return moved, FourierADMM()
    problem = _fold_quadratic(problem)
    if problem.l is not None or needs_backtracking:
        method = Halpern(AFBA(precondition=True, check=False))
    elif problem.h is None and problem.f is not None and problem.f.strong_convexity() is not None:
        method = StronglyConvex()
    else:
        method = Halpern(Lifted() if problem.has_affine_gradient else GuardedLifted())
    return problem, AdaptiveMetric(method) if has_entries and not needs_backtracking else method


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
