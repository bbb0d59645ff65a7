"""minimize ½‖kernel ∗ x − blurred‖² + weight · TV(x) over 0 ≤ x ≤ 1, with periodic blur."""

import numpy as np
import scipy.fft

from bench import imaging
from bench.cases import Runner, certified, default_solve, jitted, our_runners

TITLE, TARGET, DTYPE = "TV deblurring in a box, 512²", 1e-4, np.float32
WEIGHT, NOISE = 0.005, 0.02


def spectrum(kernel, shape):
    padded = np.pad(kernel, [(0, n - k) for n, k in zip(shape, kernel.shape, strict=True)])
    return scipy.fft.rfft2(np.roll(padded, [-(k // 2) for k in kernel.shape], (0, 1)))


def blur(kernel, x):
    """The kernel is symmetric, so this is its own adjoint."""
    return scipy.fft.irfft2(spectrum(kernel.astype(float), x.shape) * scipy.fft.rfft2(x))


def generate():
    clean, bell = imaging.photograph(), np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.5**2))
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    noise = NOISE * np.random.default_rng(0).normal(size=clean.shape)
    return {"kernel": kernel, "blurred": blur(kernel, clean) + noise}


def problem(kernel, blurred):
    from afba_jax import Problem
    from afba_jax import functions as fn
    from afba_jax import operators as op

    h = fn.LeastSquares(op.Convolution(kernel, blurred.shape), blurred)
    return Problem(f=fn.Box(0.0, 1.0), h=h, g=fn.L21(WEIGHT), L=op.Gradient(blurred.shape))


def objective(d, x):
    x = x.reshape(d["blurred"].shape).clip(0, 1)
    misfit = blur(d["kernel"], x) - d["blurred"]
    return np.sum(misfit**2) / 2 + WEIGHT * imaging.total_variation(x)


def reference(d):
    """Any misfit r and feasible y give a lower bound, since the box is bounded."""
    import afba_jax as afba

    task, options = problem(d["kernel"], d["blurred"]), {"rtol": 0, "throw": False}
    primal = afba.solve(task, max_steps=3000, **options)
    # A new start lowers the balance, which favours the dual residual and so the bound.
    dual = afba.solve(task, x0=primal.x, y0=primal.y, max_steps=1000, **options)
    x, y = np.asarray(dual.x), imaging.project(dual.y, WEIGHT)
    r = blur(d["kernel"], x) - d["blurred"]
    slope = blur(d["kernel"], r) + imaging.gradient_adjoint(y)
    lower = np.minimum(slope, 0).sum() - np.sum(r**2) / 2 - np.sum(r * d["blurred"])
    return certified(objective(d, np.asarray(primal.x)), lower, TARGET)


def error(d, x):
    return objective(d, x) / d["optimum"] - 1


def ours(d):
    return jitted(lambda steps, *a: default_solve(problem(*a), steps), d["kernel"], d["blurred"])


def pyproximal(d, tau=1.0, share=0.9):
    """Primal-dual on the stack of blur and gradient, with the blur by a real FFT."""
    import pylops
    import pyproximal as pp

    shape, b = d["blurred"].shape, d["blurred"].ravel()
    transfer = spectrum(d["kernel"], shape)

    def convolve(x):
        return scipy.fft.irfft2(transfer * scipy.fft.rfft2(x.reshape(shape))).ravel()

    # Scaling the gradient gives each block its own dual step.
    scale = (share / (1 - share) / 8) ** 0.5
    K = pylops.FunctionOperator(convolve, convolve, b.size, b.size, dtype=b.dtype)
    D = pylops.Gradient(shape, sampling=1 / scale, kind="forward", dtype=b.dtype)
    g = pp.VStack([pp.L2(b=b), pp.L21(ndim=2, sigma=WEIGHT / scale)], nn=[b.size, 2 * b.size])
    terms = pp.Box(0.0, 1.0), g, pylops.VStack([K, D])
    solve = pp.optimization.primaldual.PrimalDual
    return lambda steps: solve(*terms, x0=b, tau=tau, mu=(1 - share) / tau, niter=steps)


def scico_admm(d, compiled=False, rho=0.16, rho_box=0.005):
    """ADMM with exact FFT solves. These need periodic differences, so a mask drops the seam."""
    import jax.numpy as jnp
    from scico import functional, linop, loss
    from scico.optimize import admm

    class Box(functional.Functional):
        has_eval, has_prox = False, True

        def prox(self, v, lam=1.0, **_):
            return v.clip(0, 1)

    class SeamlessL21(functional.L21Norm):
        def prox(self, v, lam=1.0, **_):
            return jnp.where(inside, super().prox(v * inside, lam * WEIGHT), v)

    b = jnp.asarray(d["blurred"])
    inside = jnp.ones((2, *b.shape), bool).at[0, -1].set(False).at[1, :, -1].set(False)
    K = linop.CircularConvolve(jnp.asarray(d["kernel"]), b.shape, h_center=(4, 4))
    solver = admm.ADMM(
        f=loss.SquaredL2Loss(y=b, A=K),
        g_list=[SeamlessL21(), Box()],
        C_list=[linop.FiniteDifference(b.shape, circular=True), linop.Identity(b.shape)],
        rho_list=[rho, rho_box],
        alpha=1.8,
        x0=b,
        subproblem_solver=admm.CircularConvolveSolver(),
    )
    return imaging.scico_loop(solver, ["x", "z_list", "u_list"], compiled)


RUNNERS = {
    **our_runners(ours),
    "PyProximal, primal-dual": Runner(pyproximal, "pyproximal"),
    "PyProximal, equal steps": Runner(lambda d: pyproximal(d, 1 / 3, 8 / 9), "pyproximal"),
    "SCICO, ADMM": Runner(scico_admm, "scico"),
    "SCICO, ADMM under jit": Runner(lambda d: scico_admm(d, compiled=True), "scico"),
}
