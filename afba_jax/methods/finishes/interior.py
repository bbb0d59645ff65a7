"""The solution of an LP or a QP in stages, by Newton steps on its barrier."""

from typing import Any, Self

import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.internal import batch_size
from afba_jax.base.tree import Flag, Vector
from afba_jax.methods.finishes.base import LargeFinish, Polished
from afba_jax.methods.interior_point import solved
from afba_jax.methods.metrics import Geometry
from afba_jax.methods.staged import Staged
from afba_jax.problems import AbstractProblem, Probe, Problem


class InteriorFinish(LargeFinish):
    def prepared_for(self, problem: AbstractProblem, x: Vector) -> Self:
        return self

    def description(self) -> str:
        return (
            "Interior-point steps on a banded factor, before any others. "
            f"A batch takes {self.after:,} others first."
        )

    def is_scheduled(self, clock: Any) -> Any:
        """Each member of a batch would need factors of its own here, where steps can share one."""
        return super().is_scheduled(clock) & ((clock > 0) | (batch_size(clock) == 1))

    def search(
        self, problem: Problem, z: Vector, geometry: Geometry, is_due: Flag
    ) -> tuple[Polished, Probe]:
        system = Staged.of(problem, z, geometry.columns, tree.reciprocal(geometry.rows))
        found = solved(system, z[0])
        probe = system.intervals.probe(problem, found.x, found.multipliers)
        unknown = jnp.full_like(geometry.norm, jnp.inf)
        # It hardly depends on its start, so a second try would add nothing.
        return Polished(probe[:2], found.is_close, jnp.asarray(True), unknown), probe
