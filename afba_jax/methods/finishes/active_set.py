"""The exact solution of a small QP, from the active set of the iterate."""

from typing import Self

import jax.numpy as jnp

from afba_jax.base.term import replace
from afba_jax.base.tree import Flag, Vector
from afba_jax.methods.active_set.program import Coordinates
from afba_jax.methods.active_set.refinement import solved
from afba_jax.methods.finishes.base import Finish, Polished
from afba_jax.methods.metrics import Geometry
from afba_jax.problems import AbstractProblem, Probe, Problem
from afba_jax.problems.intervals import Intervals


class ActiveSetFinish(Finish):
    def prepared_for(self, problem: AbstractProblem, x: Vector) -> Self:
        return replace(self, distrusts=jnp.asarray(True))  # it is cheap, and feels the least slope

    def description(self) -> str:
        when = "before the first step" if self.opens else f"after {self.after:,} steps"
        return f"An exact active-set method {when}. Further steps follow only if it fails."

    def search(
        self, problem: Problem, z: Vector, geometry: Geometry, is_due: Flag
    ) -> tuple[Polished, Probe]:
        intervals = Intervals.of(problem, *z)
        coordinates = Coordinates.of(problem, intervals, z[0], is_due)
        program = coordinates.program(*intervals.data(problem))
        found = solved(
            program, *coordinates.scaled(z[0], intervals.multipliers(problem, *z)), is_due
        )

        probe = intervals.probe(problem, *coordinates.unscaled(found.x, found.y))
        ray = intervals.split(coordinates.unscaled(found.x, found.ray)[1])[1]
        unknown = jnp.full_like(geometry.norm, jnp.inf)
        is_better = found.is_close | found.is_infeasible
        return Polished(probe[:2], is_better, found.is_exact, unknown, ray), probe
