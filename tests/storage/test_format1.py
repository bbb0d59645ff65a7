"""Files that release 0.1 wrote."""

import io

import equinox as eqx
import jax
import numpy as np
import pytest

import afba_jax as afba
from afba_jax.methods.accelerations.opening import AcceleratedHalpern
from afba_jax.methods.metrics import AdaptiveMetric, DiagonalMetric
from afba_jax.methods.splittings.lifted import Lifted
from tests.storage import cases
from tests.storage.cases import CASES, FOLDER, MORE

EXPECTED = dict(np.load(FOLDER / "expected.npz"))
# The default for these has changed, so it takes their first method to continue step for step.
EARLIER_DEFAULTS = {
    "inclusion": afba.Halpern(afba.GeneralAFBA(check=False)),
    "lifted": afba.Halpern(Lifted(DiagonalMetric())),
    "strongly_convex_adaptive": AcceleratedHalpern(Lifted(AdaptiveMetric())),
}


def assert_as_written(solution, name):
    leaves = cases.public_leaves(solution)
    assert len(leaves) == sum(key.startswith(f"{name}/") for key in EXPECTED)
    for index, leaf in enumerate(leaves):
        np.testing.assert_array_equal(leaf, EXPECTED[f"{name}/{index}"], strict=True)


@pytest.mark.parametrize("name", CASES)
def test_a_solve_comes_back_and_continues_as_it_would_have(name):
    build, steps, options = CASES[name]
    method, history = (
        options.get("method", EARLIER_DEFAULTS.get(name)),
        options.get("history", False),
    )
    part = afba.load(FOLDER / f"{name}.eqx", build(), method, history)
    assert_as_written(part, name)
    assert part.method != "unknown" and np.isnan(part.accuracy)
    later = afba.solve(build(), method, rtol=0, max_steps=steps + MORE, throw=False, resume=part)
    x = np.concatenate(jax.tree.leaves(later.x))
    np.testing.assert_allclose(x, EXPECTED[f"later/{name}"], atol=1e3 * np.finfo(x.dtype).eps)


@pytest.mark.parametrize("name", EARLIER_DEFAULTS)
def test_a_new_default_goes_on_from_an_old_one(name):
    problem = CASES[name][0]()
    part = afba.load(FOLDER / name, problem)
    assert_as_written(part, name)
    resumed = afba.solve(problem, resume=part)
    independent = afba.ForwardBackwardForward() if name == "inclusion" else afba.PD3O()
    np.testing.assert_allclose(resumed.x, afba.solve(problem, independent).x, atol=1e-4)
    is_exact_at_once = name == "strongly_convex_adaptive"  # a small QP
    assert resumed.steps == part.steps if is_exact_at_once else resumed.steps > part.steps


def test_another_method_starts_from_x_and_y():
    part = afba.load(FOLDER / "lifted", cases.fused(), afba.PD3O())
    assert_as_written(part, "lifted")
    resumed = afba.solve(cases.fused(), afba.PD3O(), resume=part)
    warm = afba.solve(cases.fused(), afba.PD3O(), x0=part.x, y0=part.y)
    assert resumed.steps == part.steps + warm.steps
    np.testing.assert_array_equal(resumed.x, warm.x)


def test_a_certificate_and_batches():
    assert_as_written(afba.load(FOLDER / "infeasible", cases.infeasible()), "infeasible")
    assert_as_written(afba.load(FOLDER / "solve_batch", cases.lasso()), "solve_batch")
    batch = afba.load(FOLDER / "vmap", cases.lasso())
    assert_as_written(batch, "vmap")
    data = np.outer([1, 2, 3], cases.b)
    resumed = jax.vmap(lambda b, part: afba.solve(cases.lasso(b), resume=part))(data, batch)
    np.testing.assert_allclose(resumed.objective, EXPECTED["solve_batch/4"], rtol=1e-5)


def test_a_trained_layer():
    layer = eqx.tree_deserialise_leaves(FOLDER / "layer", afba.learning.UnrolledAFBA(5))
    found = np.stack(layer.coefficients(layer.measure(cases.fused())))
    np.testing.assert_allclose(found, EXPECTED["layer"], rtol=1e-9)
    np.testing.assert_allclose(layer(cases.fused()).x, EXPECTED["layer/x"], rtol=1e-9)


@pytest.mark.parametrize("name", ["secant_fista", "lifted_adaptive", "blocks"])
def test_a_file_cut_anywhere_is_refused(name):
    whole, problem = (FOLDER / f"{name}.eqx").read_bytes(), CASES[name][0]()
    between_arrays = [i for i in range(len(whole)) if whole.startswith(b"\x93NUMPY", i)]
    for length in *between_arrays, *range(1, len(whole), 97):
        with pytest.raises(ValueError, match="truncated"):
            afba.load(io.BytesIO(whole[:length]), problem)


def test_another_problem_is_refused():
    for problem in cases.deblurring(), cases.lasso(), cases.program(), cases.blocks():
        with pytest.raises(ValueError, match="other shapes"):
            afba.load(FOLDER / "lifted", problem)
