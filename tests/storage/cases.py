"""The solves in `format1/`. Release 0.1 wrote those files by running this one, which must stay."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op

FOLDER = Path(__file__).with_name("format1")
MORE = 5  # further steps, too few for the next restart, whose rules may change

A = np.cos(np.arange(24.0) ** 2).reshape(4, 6)
b, c = np.sin(np.arange(1.0, 5) ** 2), np.sin(np.arange(1.0, 7) ** 3)
D, bounded = op.Gradient((6,)), fn.Box(-0.3, 0.3)


def smooth(**options):
    return fn.Smooth(lambda x: jnp.sum(jnp.log(jnp.cosh(A @ x - b))), **options)


def lasso(b=b):
    return afba.Problem(f=fn.L1(0.01), h=fn.LeastSquares(A.astype(b.dtype), b))


def deblurring():
    blur = op.Convolution(np.hanning(13)[1:-1] / 6, (16,))
    fit = fn.LeastSquares(blur, np.sin(np.arange(16.0) ** 2))
    return afba.Problem(h=fit, g=fn.L1(0.01), L=op.Gradient((16,)))


def program():
    return afba.quadratic_program(None, c, A, b - 0.1, b + 0.1, -2.0, 2.0)


def fused():
    return afba.Problem(f=bounded, h=fn.LeastSquares(A, b), g=fn.L1(0.1), L=D)


def denoising():
    return afba.Problem(f=fn.SquaredL2(center=c), g=fn.L1(0.4), L=D)


def blocks():
    return afba.ThreeBlockProblem((fn.SquaredL2(), fn.L1(), bounded), (A, None, None), 3 * b)


def three_operators(**more):
    return afba.ThreeOperatorInclusion(D=bounded, E=fn.L2Ball(1.0).shift(c / 2), **more)


# The problem, the number of steps, and other arguments of `solve`.
CASES = {
    "secant_fista": (lasso, 18, {}),
    "fista": (lambda: afba.Problem(f=fn.L2().shift(c)), 1, {}),
    "fista_backtracking": (lambda: afba.Problem(f=bounded, h=smooth()), 18, {"x0": 0 * c}),
    "fourier": (deblurring, 18, {}),
    "fourier_unstarted": (deblurring, 0, {}),
    "strongly_convex_opening": (denoising, 18, {}),
    "strongly_convex": (denoising, 300, {}),
    "strongly_convex_adaptive": (
        lambda: afba.Problem(f=fn.SquaredL2(), g=fn.Point(b), L=A),
        18,
        {},
    ),
    "lifted": (fused, 18, {}),
    "lifted_adaptive": (program, 130, {"history": True}),
    "guarded": (lambda: afba.Problem(h=smooth(lipschitz=9.0), g=fn.L1(0.1), L=D), 18, {}),
    "backtracking": (lambda: afba.Problem(h=smooth(), g=fn.L1(0.1), L=D), 18, {}),
    "smoothed": (lambda: afba.Problem(f=fn.L1(), g=fn.Point(b), l=fn.SquaredL2(9.0), L=A), 18, {}),
    "inclusion": (lambda: afba.Inclusion(A=fn.Box(b, b + 1), M=A[:, :4] - A[:, :4].T), 2, {}),
    "davis_yin": (lambda: three_operators(F=fn.LeastSquares(A, b)), 18, {}),
    "two_operators": (three_operators, 2, {}),
    "blocks": (blocks, 18, {}),
    "float32": (lambda: lasso(np.float32(b)), 18, {}),
    "afba": (fused, 18, {"method": afba.AFBA(1.5, 0)}),
    "douglas_rachford": (three_operators, 2, {"method": afba.DouglasRachford(1.5)}),
    "pd3o": (fused, 18, {"method": afba.PD3O()}),
    "admm": (blocks, 18, {"method": afba.ThreeBlockADMM()}),
}


def infeasible():
    return afba.quadratic_program(None, [1.0], [[1.0], [1.0]], [1.0, -np.inf], [np.inf, 0.0])


def public_leaves(solution):
    names = "x y status converged steps objective primal_residual dual_residual certificate history"
    return jax.tree.leaves([getattr(solution, name) for name in names.split()])


def write():
    expected = {}

    def store(name, solution):
        eqx.tree_serialise_leaves(FOLDER / name, solution)
        expected.update({f"{name}/{i}": a for i, a in enumerate(public_leaves(solution))})

    for name, (build, steps, options) in CASES.items():
        part = afba.solve(build(), rtol=0, max_steps=steps, throw=False, **options)
        store(name, part)
        later = afba.solve(build(), rtol=0, max_steps=steps + MORE, throw=False, **options)
        expected[f"later/{name}"] = np.concatenate(jax.tree.leaves(later.x))
    store("infeasible", afba.solve(infeasible(), throw=False))
    batch = np.stack([b, 2 * b, 3 * b])
    store("vmap", jax.vmap(lambda b: afba.solve(lasso(b), max_steps=18, throw=False))(batch))
    store("solve_batch", afba.solve_batch(lasso, batch))

    layer, _ = afba.learning.fit(
        lambda layer, _: layer(fused()),
        lambda iterate, target: jnp.sum((iterate.x - target) ** 2),
        afba.learning.UnrolledAFBA(5),
        afba.solve(fused()).x[None],
        optax.adam(0.1),
        epochs=20,
        progress=False,
    )
    eqx.tree_serialise_leaves(FOLDER / "layer", layer)
    expected["layer"] = np.stack(layer.coefficients(layer.measure(fused())))
    expected["layer/x"] = layer(fused()).x
    np.savez_compressed(FOLDER / "expected.npz", **expected)


if __name__ == "__main__":
    assert jax.config.jax_enable_x64, "Set JAX_ENABLE_X64=1."
    write()
