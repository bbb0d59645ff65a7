"""The exact solution of a small QP, from the active set of the iterate."""

from typing import Self

import jax.numpy as jnp

from afba_jax.base import tree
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

        # A solution of 0 comes out as the rounding of the forces, which float32 could not square.
        size, slope = tree.norms((found.x, 1.0), (program.q, 1.0))
        x = jnp.where(size > jnp.finfo(size.dtype).eps * slope, found.x, 0)
        probe = intervals.probe(problem, *coordinates.unscaled(x, found.y))
        ray = intervals.split(coordinates.unscaled(x, found.ray)[1])[1]
        # Where no point is feasible the search ends far out, and a proof must reach beyond x.
        z, unknown = tree.where(found.is_close, probe[:2], z), jnp.full_like(geometry.norm, jnp.inf)
        return Polished(
            z, found.is_close | found.is_infeasible, found.is_exact, unknown, ray
        ), probe
