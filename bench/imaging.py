"""What the total-variation cases share."""

import numpy as np


def photograph():
    import skimage.data

    return skimage.data.camera() / 255


def gradient(x):
    return np.stack([np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])])


def gradient_adjoint(y):
    down, right = y[0][:-1], y[1][:, :-1]
    edges = {"prepend": 0, "append": 0}
    return -np.diff(down, axis=0, **edges) - np.diff(right, axis=1, **edges)


def total_variation(x):
    return np.hypot(*gradient(x)).sum()


def project(y, radius):
    """Each pixel's vector onto a disc: this makes y feasible for the dual."""
    y = np.array(y, float)
    return y / np.maximum(np.hypot(*y) / radius, 1)


def scico_loop(solver, fields):
    """`run(steps)` for a SCICO solver whose state is in `fields`.

    Its own `solve` steps from Python. Compiling the whole loop, as here, is faster.
    """
    import jax

    from bench.cases import jitted

    def step(_, state):
        vars(solver).update(jax.tree.map(lambda leaf: leaf, state))  # a copy: ADMM edits its lists
        solver.step()
        return {field: getattr(solver, field) for field in fields}

    start = {field: getattr(solver, field) for field in fields}
    return jitted(lambda steps, start: jax.lax.fori_loop(0, steps, step, start)["x"], start)
