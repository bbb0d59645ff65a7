"""The problem classes."""

from afba_jax.problems.base import AbstractProblem, Probe, Steps
from afba_jax.problems.composite import Problem
from afba_jax.problems.inclusion import Inclusion, ThreeOperatorInclusion
from afba_jax.problems.quadratic import quadratic_program
from afba_jax.problems.three_block import ThreeBlockProblem

__all__ = [
    "AbstractProblem",
    "Inclusion",
    "Probe",
    "Problem",
    "Steps",
    "ThreeBlockProblem",
    "ThreeOperatorInclusion",
    "quadratic_program",
]
