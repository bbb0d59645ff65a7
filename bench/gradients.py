"""What a gradient through the solver costs, and how right it is beside other libraries.

Each row is measured in its own process. `python -m bench.gradients PART...` runs only some tables.
"""

import functools
import json
import os
import sys

import numpy as np

from bench import imaging, qps, report
from bench.cases import DEFAULT, OURS, control, denoising, lassos
from bench.peers import Failure, call, python
from bench.worker import best_time, load, timed

BATCH = 256
TARGET = 1e-4  # the gradient error at which libraries are compared
TOLERANCES = [10 ** (-k / 2) for k in range(4, 25)]


def tv_loss(**options):
    """A loss of the weight and the data, and where to evaluate it."""
    import afba_jax as afba

    clean = imaging.photograph()[::2, ::2].astype(np.float32)
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape).astype(np.float32)

    def loss(weight, noisy):
        return ((afba.solve(denoising.problem(noisy, weight), **options).x - clean) ** 2).sum()

    return loss, (np.float32(denoising.WEIGHT), noisy)


def case_loss(name):
    """‖x − noise‖² for a case of `make bench`, as a loss of the data that differs between solves.

    ‖x‖² alone would flatter: under TV, x is an eigenvector of its own Jacobian.
    """
    import jax

    import afba_jax as afba

    case = load(name)
    jax.config.update("jax_enable_x64", case.DTYPE is np.float64)
    fixed = {key: value.astype(case.DTYPE) for key, value in case.generate().items()}
    key = CASES[name]
    data = fixed.pop(key)

    def solve(data, fixed):
        return afba.solve(case.problem(**fixed, **{key: data})).x

    solves = jax.vmap(solve, (0, None)) if case in (lassos, control) else solve
    shape = jax.eval_shape(solves, data, fixed).shape
    noise = np.random.default_rng(0).normal(size=shape).astype(case.DTYPE)
    jax.clear_caches()  # so that tracing counts as compile time

    def loss(data, fixed, noise):
        return ((solves(data, fixed) - noise) ** 2).sum()

    return loss, (data, fixed, noise)


CASES = {
    "denoising": "noisy",
    "deblurring": "blurred",
    "lassos": "b",
    "control": "b",
    "fused_lasso": "b",
}


def compiled(fun, arguments):
    import jax

    return jax.jit(fun).lower(*arguments).compile()


def cost(label):
    import jax

    loss, arguments = case_loss(label) if label in CASES else tv_loss()
    arguments, compiles, times = jax.device_put(arguments), [], []
    for fun in loss, jax.value_and_grad(loss):
        seconds, program = timed(compiled, fun, arguments)
        compiles.append(seconds)
        times.append(best_time(lambda p: jax.block_until_ready(p(*arguments)), program)[0])
        jax.clear_caches()
    ratio = f"{times[1] / times[0]:.2f}"
    return [*map(report.duration, times), ratio, *map(report.duration, compiles)]


STEP_LIMITS = 100, 1000, 10_000


def memory(label):
    import jax

    import afba_jax as afba

    def megabytes(steps):
        loss, arguments = tv_loss(max_steps=steps, adjoint=getattr(afba, label)(), throw=False)
        program = compiled(jax.value_and_grad(loss), arguments)
        return f"{program.memory_analysis().temp_size_in_bytes / 1e6:.1f} MB"

    return [megabytes(steps) for steps in STEP_LIMITS]


def race(solve, b, exact, jit=True, static=False, tolerances=TOLERANCES):
    """½‖x‖² and its gradient in b, at the loosest tolerance that brings that within the target.

    `static` compiles for each tolerance, for a library that cannot trace it.
    """
    import jax

    both = jax.value_and_grad(lambda b, tolerance: (solve(b, tolerance) ** 2).sum() / 2)
    both, b = (
        jax.jit(both, static_argnums=[1] if static else []) if jit else both,
        jax.device_put(b),
    )
    trials = []
    for tolerance in tolerances:
        seconds, found = timed(lambda t: np.asarray(both(b, t)[1]), tolerance)
        errors = np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)
        trials.append((np.nan_to_num(errors.max(), nan=np.inf), tolerance, np.median(errors)))
        if errors.max() <= TARGET or (seconds > 20 and len(trials) > 1):
            break
    worst, tolerance, median = min(trials)
    seconds, _ = best_time(lambda: jax.block_until_ready(both(b, tolerance)))
    bound = "" if worst <= TARGET else "> "
    effort = "default" if tolerance is None else f"{tolerance:.0e}"
    return [effort, bound + report.duration(seconds), f"{worst:.1e}", f"{median:.1e}"]


def exact_lasso_gradient(A, b):
    """The closed form on the support, which the optimality conditions confirm."""
    x, step = np.zeros(A.shape[1]), 1 / np.linalg.norm(A, 2) ** 2
    for _ in range(100):
        for _ in range(200):
            v = x - step * (A @ x - b) @ A
            x = v - v.clip(-step * lassos.WEIGHT, step * lassos.WEIGHT)
        S, signs = A[:, x != 0], np.sign(x[x != 0])
        z = np.linalg.solve(S.T @ S, b @ S - lassos.WEIGHT * signs)
        if all(z * signs > 0) and all(abs((S @ z - b) @ A[:, x == 0]) < lassos.WEIGHT):
            return S @ np.linalg.solve(S.T @ S, z)
    raise RuntimeError("the support was not found")


def lasso(label):
    import jax

    d = lassos.generate(BATCH)

    def solve(b, tolerance):
        if label != OURS:
            return lassos.jaxopt_solve(d["A"], b, lassos.WEIGHT, tol=tolerance, maxiter=10_000)
        import afba_jax as afba

        return afba.solve(lassos.problem(d["A"], b), rtol=tolerance, throw=False).x

    exact = np.array([exact_lasso_gradient(d["A"], b) for b in d["b"]])
    return race(jax.vmap(solve, (0, None)), d["b"], exact)


def exact_qp_gradient(d, x):
    """From the KKT system on the variables that Clarabel finds off their bounds."""
    free = np.abs(x) < d["bound"] - 1e-7
    P, A = d["P"][free][:, free], d["A"][:, free]
    kkt = np.block([[P, A.T], [A, np.zeros((len(A), len(A)))]])
    return np.linalg.solve(kkt, np.pad(x[free], (0, len(A))))[len(P) :]


def qp(label):
    import jax

    d = control.generate(BATCH)
    exact = np.array([exact_qp_gradient(d, x) for x in control.clarabel_solutions(d)])
    if label == OURS:
        import afba_jax as afba

        def solve(b, tolerance):
            problem = control.problem(d["P"], d["A"], b, d["bound"])
            return afba.solve(problem, rtol=tolerance, throw=False).x

        return race(jax.vmap(solve, (0, None)), d["b"], exact)

    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, b = cp.Variable(len(d["P"])), cp.Parameter(len(d["A"]))
    objective = cp.Minimize(cp.sum_squares(cp.multiply(np.diag(d["P"]) ** 0.5, x)) / 2)
    constraints = [d["A"] @ x == b, x <= d["bound"], x >= -d["bound"]]
    layer = CvxpyLayer(cp.Problem(objective, constraints), [b], [x])
    options = {"mode": label.split(", ")[1]}  # how it solves for the derivative
    # Its default backend, diffcp with SCS, takes the batch itself and cannot be jitted.
    return race(
        lambda b, eps: layer(b, solver_args={"eps": eps, **options})[0], d["b"], exact, jit=False
    )


VARIABLES, INEQUALITIES = 20, 30


def small_batch():
    """Dense QPs with one P and G, as in a layer of a network. Zero is strictly feasible."""
    rng, n = np.random.default_rng(0), VARIABLES
    M, G = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(INEQUALITIES, n)) / n**0.5
    q, h = rng.normal(size=(BATCH, n)), rng.uniform(0.5, 1.5, (BATCH, INEQUALITIES))
    return qps.Batch.of_inequalities({"P": M @ M.T + 0.1 * np.eye(n), "q": q, "G": G, "h": h})


def exact_small_gradient(P, q, G, h):
    """From the KKT system on the active rows, which the optimality conditions confirm."""
    from scipy.optimize import nnls

    # NNLS on the dual finds those rows, and needs no other solver in a peer's environment.
    whiten = np.linalg.inv(np.linalg.cholesky(P))
    rows = np.vstack([whiten @ G.T, h + G @ np.linalg.solve(P, q)])
    active = nnls(-rows, np.append(np.zeros(len(P)), 1))[0] > 0
    kkt = np.block([[P, G[active].T], [G[active], np.zeros((active.sum(),) * 2)]])
    x, y = np.split(np.linalg.solve(kkt, np.append(-q, h[active])), [len(P)])
    if not (all(y > 0) and all(G[~active] @ x < h[~active])):
        raise RuntimeError("the active rows were not found")
    return -np.linalg.solve(kkt, np.pad(x, (0, len(y))))[: len(P)]


def small_qps(label):
    import jax

    d = small_batch()
    exact = np.array([exact_small_gradient(d.P, q, d.G, h) for q, h in zip(d.q, d.h, strict=True)])

    def ours(q, h, tolerance):
        import afba_jax as afba

        return afba.solve(qps.problem(d.P, q, d.G, h), rtol=tolerance, throw=False).x

    def qpax(q, h, tolerance):
        from qpax import solve_qp_primal

        # Its gradient is smoothed by `target_kappa`, which must fall too for an exact one.
        # The default backend loses too many digits by then, so this is the implicit one.
        options = {"solver_tol": tolerance, "target_kappa": tolerance, "backend": "i"}
        qps.one_lapack_thread()
        return solve_qp_primal(d.P, q, d.A, d.b[0], d.G, h, max_iter=60, **options)

    @functools.cache  # which also keeps each solver alive for its callbacks
    def moreau_solver(tolerance):
        from moreau.jax import Solver

        return qps.moreau_solver(Solver, d, qps.MOREAU_METHODS[label], tolerance)

    def moreau(q, h, tolerance):
        solver, values = moreau_solver(tolerance)
        return solver.solve(*values, q, h).x

    static = label in qps.MOREAU_METHODS
    member = moreau if static else qpax if label == "qpax" else ours

    def solve(q, tolerance):
        return jax.vmap(lambda q, h: member(q, h, tolerance))(q, d.h)

    tolerances = [None] if label == DEFAULT else TOLERANCES
    return race(solve, d.q, exact, static=static, tolerances=tolerances)


def layers(label):
    """The same QPs as one CVXPY model, whose parameters are q and h."""
    import cvxpy as cp

    d = small_batch()
    exact = np.array([exact_small_gradient(d.P, q, d.G, h) for q, h in zip(d.q, d.h, strict=True)])

    def model():  # a second layer of cvxpylayers on one problem gives wrong answers
        x, q, h = cp.Variable(VARIABLES), cp.Parameter(VARIABLES), cp.Parameter(INEQUALITIES)
        objective = cp.Minimize(cp.quad_form(x, d.P) / 2 + q @ x)
        return cp.Problem(objective, [d.G @ x <= h]), [q, h], [x]

    if label in (OURS, DEFAULT):
        from afba_jax.cvxpy import Layer

        layer, tolerances = Layer(*model()), [None] if label == DEFAULT else TOLERANCES
        return race(
            lambda q, rtol: layer(q, d.h, solver_args={"rtol": rtol})[0],
            d.q,
            exact,
            tolerances=tolerances,
        )

    from cvxpylayers.jax import CvxpyLayer

    backend, method = label.split(", ")[1:]

    @functools.cache
    def layer(tolerance):
        if backend == "diffcp":
            return CvxpyLayer(*model(), solver_args={"eps": tolerance, "mode": method})
        settings = qps.moreau_settings(qps.MOREAU_METHODS[f"Moreau, {method}"], tolerance)
        return CvxpyLayer(*model(), solver="MOREAU", solver_args=settings)

    return race(lambda q, t: layer(t)(q, d.h)[0], d.q, exact, jit=backend != "diffcp", static=True)


LAYERS = "diffcp, lsqr", "diffcp, dense", *qps.MOREAU_METHODS
RACE = ["Library", "Tolerance", "Time", "Worst gradient error", "Median"]
PARTS = {  # the row's function, the title, the header and each row's environment
    "cost": (
        cost,
        "Value and gradient, default tolerances",
        ["Problem", "Solve", "With gradient", "Ratio", "Compile", "Compile with gradient"],
        dict.fromkeys([*CASES, "denoising 256², to the clean image, in the weight"]),
    ),
    "memory": (
        memory,
        "XLA's temporaries for the gradient of TV denoising, 256²",
        ["Adjoint", *(f"{steps:,} steps" for steps in STEP_LIMITS)],
        dict.fromkeys(["ImplicitAdjoint", "UnrolledAdjoint"]),
    ),
    "lasso": (
        lasso,
        f"Gradients of {BATCH} lassos, float64, to {TARGET:.0e}",
        RACE,
        {OURS: None, "JAXopt": "jaxopt"},
    ),
    "qp": (
        qp,
        f"Gradients of {BATCH} control QPs, float64, to {TARGET:.0e}",
        RACE,
        {OURS: None, "cvxpylayers, lsqr": "cvxpylayers", "cvxpylayers, dense": "cvxpylayers"},
    ),
    "small_qps": (
        small_qps,
        f"Value and gradient of {BATCH} QPs, {VARIABLES} variables and {INEQUALITIES} "
        f"inequalities, float64, to {TARGET:.0e}",
        RACE,
        {OURS: None, DEFAULT: None, **dict.fromkeys(qps.MOREAU_METHODS, "moreau"), "qpax": "qpax"},
    ),
    "layers": (
        layers,
        f"The same {BATCH} QPs through CVXPY",
        RACE,
        {OURS: None, DEFAULT: None, **{f"cvxpylayers, {name}": "cvxpylayers" for name in LAYERS}},
    ),
}


def row(part, label, peer):
    try:
        output = call("run", [python(peer), "-m", "bench.gradients", "--row", part, label], 900)
        return [label, *json.loads(output.splitlines()[-1])]
    except Failure as failure:
        return [label, str(failure)]


def main(arguments):
    if arguments[:1] == ["--row"]:
        _, part, label = arguments
        measure, _, header, _ = PARTS[part]
        os.environ["JAX_ENABLE_X64"] = str(header is RACE)
        print(json.dumps(measure(label)))
        return
    if set(arguments) - set(PARTS):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(PARTS)}.")
    for part in arguments or PARTS:
        _, title, header, rows = PARTS[part]
        print(report.table(title, header, [row(part, *item) for item in rows.items()]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
