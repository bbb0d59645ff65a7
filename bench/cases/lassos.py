"""minimize ½‖Ax − b‖² + weight · ‖x‖₁ for a batch of b. The worst member counts."""

import numpy as np

from bench.cases import Runner, certified, default_solve, jitted, our_runners

TITLE, TARGET, DTYPE = "1024 lassos of 100×200, one matrix", 1e-6, np.float32
WEIGHT = 0.1


def times(A, x):
    return np.einsum("...ij,...j->...i", A, x)


def generate(batch=1024, shared=True):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 200) if shared else (batch, 100, 200)) / 10
    x = rng.normal(size=(batch, 200)) * (rng.random((batch, 200)) < 0.05)
    return {"A": A, "b": times(A, x) + 0.05 * rng.normal(size=(batch, 100))}


def problem(A, b, weight=WEIGHT):
    from afba_jax import Problem
    from afba_jax import functions as fn

    return Problem(f=fn.L1(weight), h=fn.LeastSquares(A, b))


def batched(solve, d):
    """`run(effort)` for `solve(effort, A, b)` under `vmap`."""
    import jax

    return jitted(jax.vmap(solve, (None, 0 if d["A"].ndim == 3 else None, 0)), d["A"], d["b"])


def objective(d, x):
    return np.sum((times(d["A"], x) - d["b"]) ** 2, 1) / 2 + WEIGHT * np.abs(x).sum(1)


def reference(d):
    """Any misfit r with ‖Aᵀr‖∞ ≤ weight gives a lower bound."""
    x = np.asarray(ours(d)(1000))
    r = times(d["A"], x) - d["b"]
    r /= np.maximum(np.abs(times(d["A"].mT, r)).max(1, keepdims=True) / WEIGHT, 1)
    return certified(objective(d, x), -np.sum(r**2 / 2 + r * d["b"], 1), TARGET)


def error(d, x):
    return np.max(objective(d, x) / d["optimum"] - 1)


def ours(d):
    return batched(lambda steps, A, b: default_solve(problem(A, b), steps), d)


def jaxopt_solve(A, b, weight, **options):
    """FISTA with the step 1/‖A‖².

    The norm comes from power iteration inside the timed call, as ours does.
    """
    import jax
    import jax.numpy as jnp
    import jaxopt

    def power(_, v):
        return (v / jnp.linalg.norm(v)) @ A @ A.T

    def misfit(x, b):
        return jnp.sum((A @ x - b) ** 2) / 2

    step = 1 / jnp.linalg.norm(jax.lax.fori_loop(0, 15, power, jnp.ones(len(A))))
    prox = jaxopt.prox.prox_lasso
    solver = jaxopt.ProximalGradient(misfit, prox, stepsize=lambda _: step, **options)
    return solver.run(jnp.zeros(A.shape[1]), weight, b).params


def jaxopt_fista(d):
    return batched(lambda steps, A, b: jaxopt_solve(A, b, WEIGHT, maxiter=steps, tol=0), d)


def jaxopt_default(d):
    """FISTA with its default line search."""
    import jaxopt

    def solve(steps, A, b):
        def misfit(x):
            return ((A @ x - b) ** 2).sum() / 2

        solver = jaxopt.ProximalGradient(misfit, jaxopt.prox.prox_lasso, maxiter=steps, tol=0)
        return solver.run(np.zeros(A.shape[1], DTYPE), WEIGHT).params

    return batched(solve, d)


RUNNERS = {
    **our_runners(ours),
    "JAXopt, fixed step": Runner(jaxopt_fista, "jaxopt"),
    "JAXopt, defaults": Runner(jaxopt_default, "jaxopt"),
}
