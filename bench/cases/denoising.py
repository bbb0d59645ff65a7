"""minimize ½‖x − noisy‖² + weight · TV(x)."""

import numpy as np

from bench import imaging
from bench.cases import Runner, certified, default_solve, jitted, our_runners

TITLE, TARGET, DTYPE = "TV denoising, 512²", 1e-4, np.float32
WEIGHT, NOISE = 0.1, 0.1


def generate():
    clean = imaging.photograph()
    return {"noisy": clean + NOISE * np.random.default_rng(0).normal(size=clean.shape)}


def problem(noisy, weight=WEIGHT):
    from afba_jax import Problem
    from afba_jax import functions as fn
    from afba_jax import operators as op

    return Problem(f=fn.SquaredL2(center=noisy), g=fn.L21(weight), L=op.Gradient(noisy.shape))


def objective(d, x):
    x = x.reshape(d["noisy"].shape)
    return np.sum((x - d["noisy"]) ** 2) / 2 + WEIGHT * imaging.total_variation(x)


def lower_bound(d, y):
    """Any feasible y bounds the optimum from below, so this rests on no solver's word."""
    v = imaging.gradient_adjoint(imaging.project(y, WEIGHT))
    return np.sum(v * d["noisy"]) - np.sum(v**2) / 2


def reference(d):
    import afba_jax as afba

    solution = afba.solve(problem(d["noisy"]), rtol=0, max_steps=2000, throw=False)
    return certified(objective(d, np.asarray(solution.x)), lower_bound(d, solution.y), TARGET)


def error(d, x):
    return objective(d, x) / d["optimum"] - 1


def ours(d):
    return jitted(lambda steps, noisy: default_solve(problem(noisy), steps), d["noisy"])


def scikit_image(d):
    from skimage.restoration import denoise_tv_chambolle

    return lambda steps: denoise_tv_chambolle(d["noisy"], WEIGHT, eps=0, max_num_iter=steps)


def pyproximal(d, tau=0.027):
    """Its primal-dual solver, which is faster here than its `TV` prox."""
    import pylops
    import pyproximal as pp

    b = d["noisy"].ravel()
    D = pylops.Gradient(d["noisy"].shape, kind="forward", dtype=b.dtype)
    terms = pp.L2(b=b), pp.L21(ndim=2, sigma=WEIGHT), D
    solve = pp.optimization.primaldual.PrimalDual
    return lambda steps: solve(*terms, x0=b, tau=tau, mu=1 / (8 * tau), niter=steps)


def scico_pdhg(d, compiled=False, tau=0.027):
    import jax.numpy as jnp
    from scico import functional, linop, loss, optimize

    b = jnp.asarray(d["noisy"])
    f, g = loss.SquaredL2Loss(y=b), WEIGHT * functional.L21Norm()
    D = linop.FiniteDifference(b.shape, append=0)
    solver = optimize.PDHG(f, g, D, tau=tau, sigma=1 / (8 * tau), x0=b)
    return imaging.scico_loop(solver, ["x", "z"], compiled)


RUNNERS = {
    **our_runners(ours),
    "scikit-image": Runner(scikit_image, "scikit-image"),
    "PyProximal, primal-dual": Runner(pyproximal, "pyproximal"),
    "PyProximal, equal steps": Runner(lambda d: pyproximal(d, tau=8**-0.5), "pyproximal"),
    "SCICO, equal steps": Runner(lambda d: scico_pdhg(d, tau=8**-0.5), "scico"),
    "SCICO, PDHG": Runner(scico_pdhg, "scico"),
    "SCICO, PDHG under jit": Runner(lambda d: scico_pdhg(d, compiled=True), "scico"),
}
