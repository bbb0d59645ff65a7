"""Convex problems and monotone inclusions in JAX, by AFBA splitting."""

from afba_jax import functions, learning, monotone, operators, plot
from afba_jax.methods.accelerations.halpern import Halpern
from afba_jax.methods.accelerations.momentum import FISTA
from afba_jax.methods.base import Method
from afba_jax.methods.newton import Newton
from afba_jax.methods.splittings.admm import ThreeBlockADMM
from afba_jax.methods.splittings.afba import AFBA
from afba_jax.methods.splittings.classical import (
    ForwardBackward,
    ForwardBackwardForward,
    ProximalPoint,
    SolodovTseng,
)
from afba_jax.methods.splittings.douglas_rachford import DouglasRachford
from afba_jax.methods.splittings.general import GeneralAFBA
from afba_jax.methods.splittings.named import (
    BricenoAriasCombettes,
    ChambollePock,
    DroriSabachTeboulle,
    DualCorrected,
    VuCondat,
)
from afba_jax.methods.splittings.pd3o import PD3O, DavisYin
from afba_jax.methods.splittings.randomized import Randomized
from afba_jax.problems import (
    Inclusion,
    Problem,
    ThreeBlockProblem,
    ThreeOperatorInclusion,
    quadratic_program,
)
from afba_jax.problems.consensus import consensus
from afba_jax.problems.split import as_problem
from afba_jax.solver.batch import solve_batch
from afba_jax.solver.derivatives.adjoints import ImplicitAdjoint, PerturbedAdjoint, UnrolledAdjoint
from afba_jax.solver.explain import explain
from afba_jax.solver.minimize import duals, minimize
from afba_jax.solver.reporting.history import History
from afba_jax.solver.reporting.solution import Solution, SolveError
from afba_jax.solver.solve import solve
from afba_jax.solver.stopping.status import Status
from afba_jax.storage import load, save

__all__ = [
    "AFBA",
    "FISTA",
    "PD3O",
    "BricenoAriasCombettes",
    "ChambollePock",
    "DavisYin",
    "DouglasRachford",
    "DroriSabachTeboulle",
    "DualCorrected",
    "ForwardBackward",
    "ForwardBackwardForward",
    "GeneralAFBA",
    "Halpern",
    "History",
    "ImplicitAdjoint",
    "Inclusion",
    "Method",
    "Newton",
    "PerturbedAdjoint",
    "Problem",
    "ProximalPoint",
    "Randomized",
    "SolodovTseng",
    "Solution",
    "SolveError",
    "Status",
    "ThreeBlockADMM",
    "ThreeBlockProblem",
    "ThreeOperatorInclusion",
    "UnrolledAdjoint",
    "VuCondat",
    "as_problem",
    "consensus",
    "duals",
    "explain",
    "functions",
    "learning",
    "load",
    "minimize",
    "monotone",
    "operators",
    "plot",
    "quadratic_program",
    "save",
    "solve",
    "solve_batch",
]
