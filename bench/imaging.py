"""What the total-variation cases share."""

import numpy as np


def photograph(name="camera"):
    """One of scikit-image's photographs, in grey levels from 0 to 1."""
    import skimage.color
    import skimage.data

    image = getattr(skimage.data, name)() / 255
    return skimage.color.rgb2gray(image) if image.ndim == 3 else image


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


def scico_loop(solver, fields, compiled):
    """`run(steps)` for a SCICO solver whose state is in `fields`.

    Its documented `solve` steps from Python. `compiled` puts the whole loop under jit instead.
    """
    import jax

    from bench.cases import jitted

    def restore(state):
        vars(solver).update(jax.tree.map(lambda leaf: leaf, state))  # a copy: ADMM edits its lists

    def solve(steps):
        restore(start | {"maxiter": steps})
        return jax.block_until_ready(solver.solve())

    def step(_, state):
        restore(state)
        solver.step()
        return {field: getattr(solver, field) for field in fields}

    start = {field: getattr(solver, field) for field in fields}
    if not compiled:
        return solve
    return jitted(lambda steps, start: jax.lax.fori_loop(0, steps, step, start)["x"], start)
