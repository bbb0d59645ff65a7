"""The method that `solve` picks from the structure of a problem."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from afba_jax.base import tree
from afba_jax.base.closure import is_tied_to_precision
from afba_jax.base.dense import real_size
from afba_jax.base.rerun import can_rerun
from afba_jax.base.spaces import Space
from afba_jax.base.term import Term
from afba_jax.functions import Linear, Quadratic, SquaredL2
from afba_jax.methods import costs, tuning
from afba_jax.methods.accelerations.backtracking import Backtracking
from afba_jax.methods.accelerations.halpern import Halpern
from afba_jax.methods.accelerations.momentum import FISTA, SecantFISTA
from afba_jax.methods.accelerations.opening import AcceleratedHalpern
from afba_jax.methods.accelerations.working_set import WorkingSet, set_size
from afba_jax.methods.base import Method, name_of
from afba_jax.methods.finish import Finish
from afba_jax.methods.foreign import Foreign
from afba_jax.methods.metrics import AdaptiveMetric, DiagonalMetric, FourierMetric, Metric
from afba_jax.methods.metrics.factorised import BandedMetric, DenseMetric, LowRankMetric
from afba_jax.methods.metrics.fourier import with_fourier_h
from afba_jax.methods.metrics.probing import holds_data
from afba_jax.methods.splittings.afba import AFBA
from afba_jax.methods.splittings.base import Splitting
from afba_jax.methods.splittings.general import GeneralAFBA
from afba_jax.methods.splittings.lifted import GuardedLifted, Lifted
from afba_jax.methods.splittings.matrix_step import MatrixStep
from afba_jax.methods.splittings.pd3o import DavisYin
from afba_jax.methods.splittings.proximal_gradient import ProximalGradient
from afba_jax.problems import AbstractProblem, Inclusion, Problem, Steps, ThreeOperatorInclusion


class Has(enum.Flag):
    """The structure of a problem, as far as the choice depends on it."""

    INCLUSION = enum.auto()
    OPERATORS = enum.auto()
    """It has monotone operators in place of functions."""
    NO_G = enum.auto()
    H = enum.auto()
    L_SMOOTHING = enum.auto()
    QUADRATIC = enum.auto()
    """h is quadratic or absent."""
    KNOWN_SMOOTHNESS = enum.auto()
    UNKNOWN_SMOOTHNESS = enum.auto()
    STRONGLY_CONVEX = enum.auto()
    """f is, and there is no h."""
    ENTRIES = enum.auto()
    """Those of L are stored."""
    FOURIER = enum.auto()
    """The FFT diagonalises h, and L stores no entries."""
    WIDE_AND_SPARSE = enum.auto()
    """f keeps most entries at 0, and h is a loss of a wide matrix."""
    SMALL = enum.auto()
    LOW_RANK = enum.auto()
    BANDED = enum.auto()
    """These three name the factorisation that suits a quadratic h and its L."""


class Rule(NamedTuple):
    needs: Has
    splitting: Callable[[Any], Splitting]
    metric: Metric
    acceleration: Callable[[Any], Method] | None
    reason: str


def _in(splitting: Callable[..., Splitting]) -> Callable[[Metric], Splitting]:
    """A public splitting with its automatic steps, which need no check."""
    return lambda metric: splitting(check=False).replace(metric=metric)


_SCALAR, _DIAGONAL, _ADAPTIVE = Metric(), DiagonalMetric(), AdaptiveMetric()
_ROUGH = DiagonalMetric(lanczos_steps=tuning.ROUGH_LANCZOS_STEPS)

# The first rule whose needs are met wins.
# fmt: off
RULES = (
    Rule(Has.INCLUSION, _in(GeneralAFBA), _SCALAR, Halpern,
         "Only the general step takes a linear M."),
    Rule(Has.OPERATORS | Has.H, _in(DavisYin), _SCALAR, Halpern,
         "With a forward term and no L, Davis-Yin allows the longest steps."),
    Rule(Has.OPERATORS, _in(AFBA), _SCALAR, Halpern,
         "Two resolvents can be fully reflected."),
    Rule(Has.SMALL, MatrixStep, DenseMetric(), None,
         "One factorisation of h and L is cheap, and then their conditioning costs no steps."),
    Rule(Has.LOW_RANK, MatrixStep, LowRankMetric(), None,
         "L has few rows, so factorising that side is cheap, and its conditioning costs no steps."),
    Rule(Has.BANDED, MatrixStep, BandedMetric(), None,
         "h and L are banded, so factorising them takes time linear in their size."),
    Rule(Has.WIDE_AND_SPARSE, ProximalGradient, _ROUGH, lambda step: WorkingSet(SecantFISTA(step)),
         "The fit is wide and sparse, so steps need only a few columns. Tests read them all."),
    Rule(Has.NO_G | Has.H | Has.KNOWN_SMOOTHNESS, ProximalGradient, _ROUGH, SecantFISTA,
         "There is no g, and secants find steps longer than the smoothness of h allows."),
    Rule(Has.NO_G, ProximalGradient, _DIAGONAL, FISTA,
         "There is no g, so no dual variable is needed."),
    Rule(Has.FOURIER, MatrixStep, FourierMetric(), None,
         "The FFT inverts the least-squares term, so its conditioning costs no steps."),
    Rule(Has.L_SMOOTHING | Has.ENTRIES | Has.KNOWN_SMOOTHNESS, _in(AFBA), _ADAPTIVE, Halpern,
         "l needs a forward step in the dual, and the entries of L show each variable's scale."),
    Rule(Has.L_SMOOTHING, _in(AFBA), _DIAGONAL, Halpern,
         "l needs a forward step in the dual."),
    Rule(Has.UNKNOWN_SMOOTHNESS, _in(AFBA), _DIAGONAL, Halpern,
         "h cannot be lifted into the dual without its smoothness."),
    Rule(Has.STRONGLY_CONVEX | Has.ENTRIES, Lifted, _ADAPTIVE, AcceleratedHalpern,
         "f is strongly convex, and the entries of L show each variable's scale."),
    Rule(Has.STRONGLY_CONVEX, Lifted, _DIAGONAL, AcceleratedHalpern,
         "f is strongly convex, which allows accelerated steps at first."),
    Rule(Has.QUADRATIC | Has.ENTRIES, Lifted, _ADAPTIVE, Halpern,
         "h is at most quadratic, and the entries of L show each variable's scale."),
    Rule(Has.QUADRATIC, Lifted, _DIAGONAL, Halpern,
         "h is at most quadratic, so the step can be fully reflected."),
    Rule(Has.ENTRIES, GuardedLifted, _ADAPTIVE, Halpern,
         "h is nearly quadratic near a solution, and the entries of L show each variable's scale."),
    Rule(Has(0), GuardedLifted, _DIAGONAL, Halpern,
         "h is nearly quadratic near a solution, where the step can be fully reflected."),
)
# fmt: on


class Plan(NamedTuple):
    problem: AbstractProblem
    """One with the same x and y as the user's."""
    method: Method
    reasons: tuple[str, ...]
    finish: Finish | None

    def __str__(self) -> str:
        first, *others = self.reasons
        rows = [f"Method   {name_of(self.method)}", f"Because  {first}"]
        rows += [f"         {reason}" for reason in others]
        if self.finish is not None:
            rows.append(
                f"Finish   Newton steps after {self.finish.after:,} others, which cost about as "
                "much, or at a stall."
            )
        return "\n".join(rows)

    def __repr__(self) -> str:
        return f"Plan({name_of(self.method)})"


def plan(problem: AbstractProblem, method: object, space: Space | None) -> Plan:
    """What runs for the user's `problem` and `method`, on an x in `space`."""
    reasons, finish = ["It was asked for."], None
    if method is None:
        is_plain = space is not None and _is_plain(problem, space)
        factorised = _factorised(problem, space) if is_plain else None
        problem, traits, moves = factorised or _arranged(problem, space)
        finish = _finish(problem, space) if is_plain else None
        rule = next(rule for rule in RULES if rule.needs in traits)
        method, reasons = rule.splitting(rule.metric), [rule.reason, *moves]
        method = method if rule.acceleration is None else rule.acceleration(method)
    if not isinstance(method, Method):
        method = Foreign(method)
    if method.chooses_steps and not _has_known_smoothness(problem):
        method = Backtracking(method)
        reasons.append("The smoothness of h is unknown, so steps backtrack. `lipschitz` gives it.")
    return Plan(problem, method, tuple(reasons), finish)


def _arranged(
    problem: AbstractProblem, space: Space | None
) -> tuple[AbstractProblem, Has, list[str]]:
    """`problem` with its terms where they suit the rules; its traits; and what was moved."""
    if not isinstance(problem, Problem):
        is_smooth = isinstance(problem, ThreeOperatorInclusion) and problem.F is not None
        traits = {Has.INCLUSION: isinstance(problem, Inclusion), Has.H: is_smooth}
        return problem, Has.OPERATORS | _union(traits), []
    L, moves, fourier = problem.coupling, [], None
    has_entries = (
        L is not None and (L if space is None else L.bind(space)).entrywise(abs) is not None
    )
    if L is not None and not has_entries and (fourier := with_fourier_h(problem)) is not None:
        problem = fourier
    elif L is not None and (folded := _with_h_in_f(problem)) is not None:
        problem, moves = folded, ["h moves into f, where its prox is exact."]
    f, h = problem.f, problem.h
    traits = {
        Has.NO_G: L is None,
        Has.WIDE_AND_SPARSE: space is not None
        and _is_real(space)
        and set_size(problem) is not None,
        Has.H: h is not None,
        Has.L_SMOOTHING: problem.l is not None,
        Has.ENTRIES: has_entries,
        Has.FOURIER: fourier is not None,
        Has.QUADRATIC: problem.has_affine_gradient,
        Has.KNOWN_SMOOTHNESS: _has_known_smoothness(problem),
        Has.UNKNOWN_SMOOTHNESS: not _has_known_smoothness(problem),
        Has.STRONGLY_CONVEX: h is None and f is not None and f.strong_convexity() is not None,
    }
    return problem, _union(traits), moves


def _factorised(problem: AbstractProblem, space: Space) -> tuple[Problem, Has, list[str]] | None:
    """As `_arranged`, if a factorised metric suits.

    Without curvature, as in an LP, adaptive diagonal steps do better unless L is wide and dense.
    """
    if not isinstance(problem, Problem) or problem.l is not None or not problem.has_affine_gradient:
        return None
    moves, f = [], problem.f
    if problem.h is None and f is not None and f.is_quadratic and f.has_grad:
        problem, moves = problem.replace(f=None, h=f), ["f moves into h, which is factorised."]
    h, L, image = problem.h, problem.coupling, jax.eval_shape(lambda x: problem.couple(x), space)
    is_curved = h is not None and not isinstance(h, Linear)
    if not _is_real((space, image)) or (L is None and not isinstance(h, Quadratic)):
        return None
    n, m = tree.size(space), tree.size(image)
    is_wide = 2 * m <= n and (h is None or h.is_separable) and holds_data(L)
    if is_curved and costs.bandwidth(problem, space) is not None:
        return problem, Has.BANDED, moves
    if is_curved and holds_data((h, L)) and costs.affords_factor(problem, space, n):
        return problem, Has.SMALL, moves
    if is_wide and costs.affords_factor(problem, space, m):
        return (
            (problem, Has.LOW_RANK, moves) if is_curved or _finish(problem, space) is None else None
        )
    return None


def _finish(problem: AbstractProblem, space: Space) -> Finish | None:
    if (saddle := problem.as_problem()) is None:
        return None
    after = costs.handover(saddle, space if saddle is problem else space[0])
    return None if after is None else Finish(after)


def _is_plain(problem: AbstractProblem, space: Space) -> bool:
    """Whether the user's code in it is sure to allow `vmap`, forward derivatives and float64."""

    def is_foreign(node: Any) -> bool:
        return isinstance(node, Term) and not type(node).__module__.startswith("afba_jax.")

    if not any(map(is_foreign, jax.tree.leaves(problem, is_leaf=is_foreign))):
        return not is_tied_to_precision(problem)
    probe = jax.make_jaxpr(lambda x: problem.probe(*problem.as_point(x, None), Steps(1.0, 1.0)))
    return can_rerun(probe(space).jaxpr)


def _is_real(space: Space) -> bool:
    return real_size(space) == tree.size(space)


def _union(traits: dict[Has, bool]) -> Has:
    return Has(sum(trait.value for trait, holds in traits.items() if holds))


def _has_known_smoothness(problem: AbstractProblem) -> bool:
    return problem.has_affine_gradient or problem.smoothness() is not None


def _with_h_in_f(problem: Problem) -> Problem | None:
    """For h = ½ Σ weight · (x − center)², if f + h has a prox."""
    f, h = problem.f, problem.h
    if not isinstance(h, SquaredL2):
        return None
    if f is None:
        return problem.replace(f=h, h=None)
    has_prox = f.is_separable or getattr(h.weight, "shape", None) == ()
    return problem.replace(f=f + h, h=None) if has_prox else None
