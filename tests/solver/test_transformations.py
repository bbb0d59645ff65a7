"""A solve and its gradient under JAX's transformations and guards."""

import contextlib
import gc
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.solver.running import compilation

# x is b shrunk by the weight, so the loss is 2 + 0 − 4 · 3 and these are its slopes.
B, C, WEIGHT = np.array([3.0, 0.5, -4.0]), np.array([1.0, 2.0, 4.0]), 1.0
LOSS, SLOPES = -10.0, (np.array([1.0, 0.0, 4.0]), 3.0)


def shrinkage(b, weight=WEIGHT):
    return afba.Problem(h=fn.SquaredL2(center=b), g=fn.L1(weight), L=np.eye(3))


def loss(b, weight, **options):
    return afba.solve(shrinkage(b, weight), **options).x @ C


both = jax.value_and_grad(loss, (0, 1))


def assert_right(value, slopes):
    np.testing.assert_allclose(np.hstack([value, *slopes]), np.hstack([LOSS, *SLOPES]), atol=1e-4)


def guarded(guard, function):
    def run(*arguments):
        with guard():
            return function(*arguments)

    return run


def exported(*arguments):
    return jax.export.export(jax.jit(lambda *a: both(*a, throw=False)))(*arguments).call(*arguments)


def by_devices(b, weight):
    mesh = jax.make_mesh((1,), ("i",), (AxisType.Auto,))
    specs = {"in_specs": (PartitionSpec("i"), PartitionSpec()), "out_specs": PartitionSpec("i")}
    losses = jax.shard_map(lambda b, weight: loss(b[0], weight)[None], mesh=mesh, **specs)
    return jax.jit(jax.value_and_grad(lambda b, w: losses(b[None], w)[0], (0, 1)))(b, weight)


def strictly():
    stack = contextlib.ExitStack()
    stack.enter_context(jax.debug_nans(True))
    stack.enter_context(jax.transfer_guard("disallow"))
    return stack


WAYS = {
    "shard_map": by_devices,
    "checking_leaks": guarded(jax.checking_leaks, jax.jit(both)),
    "debug_nans": guarded(lambda: jax.debug_nans(True), both),
    "disable_jit": guarded(
        jax.disable_jit, lambda *a: both(*a, x0=[2.0, 0.0, -3.0], y0=[1.0, 0.5, -1.0], max_steps=8)
    ),
    "transfer_guard": guarded(lambda: jax.transfer_guard("disallow"), jax.jit(both)),
    "export": exported,
}


@pytest.mark.parametrize("way", WAYS)
def test_a_solve_and_its_gradient(way):
    assert_right(*WAYS[way](jnp.asarray(B), jnp.asarray(WEIGHT)))


def test_a_plain_call_passes_every_guard_and_changes_no_option():
    before = dict(jax.config.values)
    with strictly(), jax.checking_leaks():
        solution = afba.solve(shrinkage(B), history=True)
    with jax.debug_nans(True):
        assert "accuracy" not in repr(afba.solve_batch(shrinkage, np.stack([B, B])))
    np.testing.assert_allclose(solution.x, [2, 0, -3], atol=1e-5)
    assert jax.config.values == before and before["jax_numpy_dtype_promotion"] == "strict"


def test_a_failure_still_raises_while_leaks_are_checked():
    with jax.checking_leaks(), pytest.raises(RuntimeError, match="`max_steps`"):
        jax.jit(lambda b: loss(b, WEIGHT, max_steps=0))(B).block_until_ready()


def test_compiler_options_are_probed_even_without_jit(monkeypatch):
    monkeypatch.setattr(compilation, "_OPTIONS", {"plain": {"xla_no_such_option": True}})
    with jax.disable_jit():
        assert compilation.options_for.__wrapped__("plain") == {}


REPEATED = {
    "grad": lambda: both(jnp.asarray(B), WEIGHT),
    "vmap": lambda: jax.vmap(loss, (0, None))(jnp.stack([B, B]), WEIGHT),
    "solve_batch": lambda: afba.solve_batch(shrinkage, np.stack([B, B])),
    "callable": lambda: afba.solve(
        afba.Problem(h=fn.SquaredL2(center=B), g=fn.L1(), L=lambda x, d=jnp.ones(3): d * x),  # noqa: B008
        afba.VuCondat(relaxation=lambda n: jnp.where(n < 5, 1.0, 1.2)),
    ),
}


@pytest.mark.parametrize("name", REPEATED)
def test_a_repeated_call_keeps_no_array_and_compiles_nothing(name, compilations):
    def kept():
        compilations.clear()
        for _ in range(3):
            REPEATED[name]()
        gc.collect()
        return len(jax.live_arrays())

    assert kept() == kept() and not compilations


def test_jit_of_a_term_names_the_cure():
    for function in fn.L1().prox, op.Matrix(np.eye(3)):
        with pytest.raises(TypeError, match="filter_jit"):
            jax.jit(function)(B)
        np.testing.assert_array_equal(eqx.filter_jit(function)(B), function(B))


def test_a_callable_asks_for_full_precision():
    def solved(A):
        h = fn.Smooth(lambda x: jnp.sum(jnp.cosh(A @ x)))
        return afba.solve(afba.Problem(h=h, g=fn.L1(), L=lambda x: A @ x), x0=B, throw=False).x

    text = jax.export.export(jax.jit(solved), platforms=["cuda"])(np.eye(3)).mlir_module()
    products = [line for line in text.splitlines() if "dot_general %" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_second_process_compiles_no_solve(tmp_path):
    code = """
import jax, afba_jax as afba

def count(event, **_):
    if event.endswith("cache_misses"):
        print("miss")

def solved(b, **options):
    problem = afba.Problem(f=afba.functions.L1(), h=afba.functions.SquaredL2(center=b))
    return afba.solve(problem, **options).x

jax.monitoring.register_event_listener(count)
solved(3.0), jax.jit(lambda b: solved(b, throw=False))(3.0)
print(len(list(__import__("pathlib").Path().glob("jit__lambda*"))))
"""
    options = {
        "COMPILATION_CACHE_DIR": str(tmp_path),
        "PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    environment = os.environ | {f"JAX_{name}": value for name, value in options.items()}
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=tmp_path).split()
        for _ in range(2)
    )
    assert b"miss" in first and b"miss" not in second and int(second[-1]) > 0


def test_named_methods_step_without_jit():
    for method in afba.AFBA(1.5), afba.Halpern(afba.PD3O()):
        options = {"rtol": 0, "max_steps": 2, "throw": False}
        with jax.disable_jit():
            plain = afba.solve(shrinkage(B), method, **options)
        np.testing.assert_allclose(plain.x, afba.solve(shrinkage(B), method, **options).x, 1e-4)
