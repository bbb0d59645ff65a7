"""What a large solve holds, and how its loops are lowered for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.base import tree
from afba_jax.solver.running.repeating import repeated


def scan(b):
    A = op.ConeBeam((len(b),) * 3, len(b), b.shape[1:], source_distance=4.0 * len(b))
    return fn.LeastSquares(A, b) + fn.L21(0.01) @ op.Gradient(A.shape) + fn.NonNegative()


def test_explain_finds_the_memory_of_a_volume_that_does_not_exist():
    side, plans = 1024, []
    with jax.enable_x64(False):
        sinogram = jax.ShapeDtypeStruct((side, side, 3 * side // 2), np.float32)
        jax.eval_shape(lambda b: plans.append(afba.explain(scan(b))), sinogram)
    number, unit = plans[0].memory.replace(",", "").split()[:2]
    # The data, the state and the answer are twelve arrays of the volume's size.
    assert unit == "GB" and 12 * 4 < float(number) * 1e9 / side**3 < 30 * 4
    assert str(plans[0]).splitlines()[-1].startswith(f"Memory   {number} GB")


@pytest.mark.parametrize("x64", [False, True])
def test_explain_counts_the_bytes_that_a_small_solve_holds(x64):
    with jax.enable_x64(x64):
        problem = afba.Problem(f=fn.L1(), g=fn.Point([2.0]), L=[[1.0, 2.0]])
        held = sum(leaf.nbytes for leaf in jax.tree.leaves((problem, afba.solve(problem).state)))
        assert afba.explain(problem).memory.endswith(f" take {held} B.")


def test_explain_counts_what_a_callable_closes_over():
    M = jnp.ones((300, 3000), np.float32)
    fit = fn.LeastSquares(op.as_operator(lambda x: M @ x, (3000,)), M[:, 0])
    number, unit = afba.explain(fit + fn.L1(), afba.FISTA()).memory.replace(",", "").split()[:2]
    assert unit == "MB" and float(number) * 1e6 > M.nbytes


def test_a_sketch_keeps_the_norm_of_smooth_and_of_sparse_arrays(rng):
    sparse = rng.normal(size=(40, 50, 60)) * (rng.random((40, 50, 60)) < 0.01)
    for array in np.ones((40, 50, 60)), sparse, 1j * sparse:
        sketch = tree.sketch(jnp.asarray(array))
        assert sketch.shape == (40, 50)
        assert np.linalg.norm(sketch) == pytest.approx(np.linalg.norm(array), rel=0.08)


def test_a_gpu_takes_runs_of_static_length():
    def solved(b):
        problem = afba.Problem(f=fn.SquaredL2(center=b), g=fn.L1(), L=op.Gradient(b.shape))
        return afba.solve(problem, afba.ChambollePock(), throw=False).x

    traced = jax.jit(solved).trace(np.ones((5, 7)))
    texts = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    cpu, cuda = (re.findall(r"cond \{\n.*constant dense<8> .*\n.*compare +LT", t) for t in texts)
    assert len(cuda) == 1 and not cpu


@pytest.mark.parametrize("count", [0, 5, 8, 27])
def test_runs_and_single_steps_add_up(count, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    assert repeated(jax.lax.while_loop, lambda n: 2 * n + 1, 0, jnp.asarray(count)) == 2**count - 1


def test_a_pass_of_random_blocks_has_no_branch_on_a_gpu():
    problem, method = afba.as_problem(scan(np.ones((16, 16, 24)))), afba.Randomized()
    state = jax.eval_shape(lambda: method.init(problem, jnp.zeros((16, 16, 16))))
    traced = jax.jit(lambda state: method.step(problem, state)).trace(state)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    # Only a choice by platform has several branches, and its index is a constant.
    branches = len(re.findall(r"^ *\}, \{$", text, re.MULTILINE))
    assert "stablehlo.while" in text and branches == text.count('"stablehlo.case"(%c')
