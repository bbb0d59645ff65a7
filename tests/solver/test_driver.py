import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import Status
from afba_jax import functions as fn
from tests import models


def shrinkage(b, weight=1.0):
    return afba.Problem(f=fn.L1(weight), h=fn.SquaredL2(center=b))


def test_new_numbers_tolerances_and_starts_do_not_recompile(compilations):
    A, b, _ = models.regression(7, 5)

    def problem(weight):
        h = fn.Smooth(lambda x: weight * jnp.sum(jax.nn.softplus(A @ x - weight * b)))
        return afba.Problem(f=fn.SquaredL2(weight), h=h, g=fn.L1(weight), L=A)

    solution = afba.solve(problem(1.0))
    assert compilations
    compilations.clear()
    other = afba.solve(problem(2.0), rtol=1e-3, atol=1e-9, max_steps=5000)
    afba.solve(problem(3.0), x0=solution.x, y0=solution.y)
    assert not compilations
    assert other.objective != solution.objective


def test_start_at_the_solution_stops_at_once():
    problem = afba.Problem(f=fn.SquaredL2(), g=fn.Point(1.0))
    cold = afba.solve(problem, x0=0.0, y0=0.0)
    np.testing.assert_allclose([cold.x, cold.y], [1, -1], rtol=1e-5)
    assert afba.solve(problem, x0=1.0, y0=-1.0).steps == 0


def test_tiny_steps_do_not_pass_for_convergence():
    problem = afba.Problem(f=fn.SquaredL2(center=np.float32([3])), g=fn.L1())
    method = afba.AFBA(gamma1=1e-12, gamma2=1e-12)
    assert not afba.solve(problem, method, x0=[1], max_steps=50, throw=False).converged


@pytest.mark.parametrize("b, x0", [(np.inf, 0.0), (np.nan, 0.0), (3.0, np.inf)])
def test_nonfinite_ends_promptly(b, x0):
    solution = afba.solve(shrinkage(b), x0=x0, throw=False)
    assert solution.status == Status.nonfinite and solution.steps <= 8


def test_failure_raises_and_keeps_the_iterate():
    problem = models.lasso()[0]
    with pytest.raises(afba.SolveError, match="Raise `max_steps`") as caught:
        afba.solve(problem, max_steps=3)
    solution = caught.value.solution
    assert solution.steps == 3 and solution.status == Status.max_steps and np.any(solution.x)
    assert "max_steps" in repr(solution)
    with pytest.raises(Exception, match="status `nonfinite`"):
        jax.jit(lambda b: afba.solve(shrinkage(b)).x)(jnp.nan).block_until_ready()


def test_batch_members_match_their_own_solves():
    def solved(data):
        f = fn.SquaredL2(center=models.noisy_photograph(8).ravel())
        L = models.regression(30, 65)[0][:, :64]
        return afba.solve(afba.Problem(f=f, g=fn.L1(data), L=L), throw=False)

    weights = jnp.array([0.001, 0.02, jnp.nan, 0.3])
    batch = jax.vmap(solved)(weights)
    assert batch.status.name == ["converged", "converged", "nonfinite", "converged"]
    for i in (0, 1, 3):
        alone = solved(weights[i])
        assert batch.steps[i] == alone.steps
        np.testing.assert_allclose(batch.x[i], alone.x, atol=1e-9)


def test_traced_crossed_bounds_fail_alone():
    def solved(upper):
        return afba.solve(
            afba.Problem(f=fn.Box(1.0, upper), h=fn.SquaredL2(2.0)), x0=0.0, throw=False
        )

    batch = jax.jit(jax.vmap(solved))(jnp.array([2.0, 0.0]))
    assert batch.x[0] == 1 and batch.status.name == ["converged", "invalid"]


def test_resuming_a_saved_solve_gives_the_same_iterates(tmp_path):
    problem = models.fused_lasso()[0]
    part = afba.solve(problem, max_steps=37, throw=False)
    eqx.tree_serialise_leaves(tmp_path / "state", part)
    like = afba.solve(problem, max_steps=0, throw=False)
    resumed = afba.solve(problem, resume=eqx.tree_deserialise_leaves(tmp_path / "state", like))
    whole = afba.solve(problem)
    assert resumed.steps == whole.steps
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_history_and_progress(capsys):
    solution = afba.solve(models.lasso()[0], history=True, progress=True)
    history = solution.history.trimmed()
    assert history.steps[0] == 0 and history.steps[-1] == solution.steps
    assert np.all(np.diff(history.steps) > 0)
    assert history.objective[-1] == pytest.approx(solution.objective)
    table = np.loadtxt(str(solution.history).splitlines(), skiprows=1)
    np.testing.assert_allclose(table.T, history, rtol=1e-2)
    assert f"{solution.steps} steps" in capsys.readouterr().err


def test_own_method_runs_in_the_driver():
    class State(eqx.Module):
        x: jax.Array

    class Descent(eqx.Module):
        def init(self, problem, x0, y0):
            return State(x0)

        def step(self, problem, state):
            return State(problem.f.prox(state.x - 0.5 * problem.h.grad(state.x), 0.5))

    assert afba.solve(shrinkage(3.0), Descent()).x == pytest.approx(2, rel=1e-5)


def test_solve_and_gradient_lower_for_cuda_without_callbacks():
    def loss(problem):
        return jnp.sum(afba.solve(problem, throw=False).x ** 2)

    problem = models.fused_lasso()[0]
    exported = jax.export.export(
        jax.jit(lambda p: jax.tree.leaves(jax.grad(loss)(p))), platforms=["cuda"]
    )
    program = exported(problem).mlir_module()
    assert "while" in program and "xla_ffi_python" not in program and "xla_python" not in program
    products = [
        line for line in program.splitlines() if "dot_general" in line and "tensor<40x100" in line
    ]
    assert products and all("HIGHEST" in line for line in products)


def test_import_is_light_and_changes_no_setting():
    code = (
        "import sys, afba_jax, jax; assert not jax.config.jax_enable_x64; "
        "assert not {'matplotlib', 'cvxpy', 'skimage'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
