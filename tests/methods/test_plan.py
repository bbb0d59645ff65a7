"""The choice of the default method, and the interfaces between its parts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.methods import Condition, State
from afba_jax.methods.metrics import Metric
from afba_jax.methods.metrics.base import Retuned
from afba_jax.methods.plan import RULES
from tests.storage import cases
from tests.storage.cases import A, b


def second_differences(x):
    return jnp.diff(x, 2)


PROBLEMS = [build for build, *_ in cases.CASES.values()] + [
    lambda: afba.Problem(g=fn.L1(), l=fn.SquaredL2(), L=cases.D),
    lambda: afba.Problem(h=cases.smooth(lipschitz=9.0), g=fn.Point(b), L=A),
    lambda: afba.Problem(h=fn.SquaredL2(), g=fn.L1(), L=op.LinearMap(second_differences, 200)),
    lambda: afba.Problem(h=fn.SquaredL2(), g=fn.Box(0.0), L=op.LinearMap(second_differences, 200)),
    lambda: afba.Problem(f=fn.L1(), g=fn.Point(b), L=np.ones((4, 3000))),
    lambda: afba.Problem(f=fn.L1(), h=fn.LeastSquares(np.ones((4, 3000)), b)),
    lambda: afba.Problem(f=fn.L1(), g=fn.L1(), L=cases.D),
    lambda: afba.Problem(g=fn.L1(), L=op.Radon((64, 64), 90)),
    lambda: afba.Inclusion(M=afba.monotone.Lipschitz(jnp.tanh)),
    lambda: afba.Inclusion(M=afba.monotone.Skew(A)),
    lambda: afba.Problem(f=fn.ElasticNet(), g=fn.Point(b), L=A),
    lambda: afba.Problem(f=fn.Denoiser(fn.L1().prox), h=fn.LeastSquares(A, b)),
]


def test_every_rule_is_reached_and_gives_its_own_reason(capsys):
    reasons = {afba.explain(build()).reasons[0] for build in PROBLEMS}
    printed = capsys.readouterr().out
    assert len(reasons) == len(RULES) and all(rule.reason in printed for rule in RULES)


@pytest.mark.parametrize("method", [None, afba.PD3O()], ids=["default", "named"])
def test_a_solution_names_the_method_that_was_explained(method):
    name = str(afba.explain(cases.fused(), method)).splitlines()[0].removeprefix("Method").strip()
    assert name == ("PD3O, scalar metric" if method else "MatrixStep, factorised metric")
    assert name in repr(afba.solve(cases.fused(), method, max_steps=0, throw=False))


def test_explain_needs_no_shape_and_tells_of_backtracking():
    assert "`lipschitz`" in str(afba.explain(afba.Problem(h=fn.Smooth(jnp.sum))))
    with pytest.raises(TypeError, match="`problem`"):
        afba.explain(np.eye(2))
    with pytest.raises(TypeError, match="`method`"):
        afba.explain(cases.fused(), afba.AFBA)
    with pytest.raises(TypeError, match="without `g`"):
        afba.explain(cases.fused(), afba.FISTA())


def test_precondition_picks_the_metric():
    assert afba.AFBA(precondition=True).metric.name == "diagonal"
    assert afba.AFBA().replace(precondition=True).precondition and not afba.AFBA().precondition


def test_a_metric_gets_the_restart_that_it_asks_for():
    class Impatient(Metric):
        def retune(self, problem, geometry, adaptation, leg):
            return Retuned(geometry._replace(norm=geometry.norm + 1), adaptation, leg.clock >= 0)

    def state(metric):
        method = afba.Halpern(afba.AFBA().in_metric(metric))
        return afba.solve(cases.fused(), method, rtol=0, max_steps=704, throw=False).state.state

    plain, impatient = state(Metric()), state(Impatient())
    reviews = len([0, 8, 16, 32, 48, *range(64, 512, 32), *range(512, 705, 64)])
    assert impatient.age == 0
    assert impatient.geometry.norm == pytest.approx(float(plain.geometry.norm) + reviews - 1)


def test_a_subclass_of_method_uses_every_documented_hook():
    class Reviews(NamedTuple):
        count: Any

    class Descent(afba.Method):
        share: float

        def start(self, problem, x, y, geometry):
            return State(x, y, Reviews(jnp.zeros(())), geometry.steps(), geometry)

        def step(self, problem, state):
            gamma = self.share * state.steps.primal
            return state.replace(x=problem.resolvent(problem.descend(state.x, 0.0, gamma), gamma))

        def review(self, problem, state, probe, clock):
            return state.replace(memory=Reviews(state.memory.count + 1))

        def conditions(self, problem, state):
            return [Condition(jnp.asarray(self.share < 2), {}, "`share` is too large.")]

    solution = afba.solve(cases.lasso(), Descent(1.0))
    np.testing.assert_allclose(solution.x, afba.solve(cases.lasso()).x, atol=1e-4)
    assert solution.method == "Descent" and solution.state.state.memory.count > 1
    with pytest.raises(ValueError, match="`share`"):
        afba.solve(cases.lasso(), Descent(3.0))
