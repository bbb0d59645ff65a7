"""Work to a relative residual of 1e-6 across the AFBA family: `python bench/family.py`.

Prints the tables of `docs/methods.md` and writes `docs/images/family.png`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op

jax.config.update("jax_enable_x64", True)

THETAS, MUS = np.array([0, 0.5, 1, 1.5, 2, 2.5]), np.array([0, 0.5, 1])
FORWARD_THETAS = np.array([0.5, 1, 1.25, 1.5, 1.75])
MAX_STEPS = 20_000
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "family.png"


def problems() -> tuple[dict[str, afba.Problem], dict[str, afba.Problem]]:
    """Three problems with an operator L, and three of the form f + g + h."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 100))
    truth = np.repeat(rng.normal(size=20) * (rng.random(20) < 0.3), 5)
    fit = fn.LeastSquares(A, A @ truth + 0.1 * rng.normal(size=40))
    image = np.kron(rng.random((4, 4)), np.ones((4, 4))) + 0.1 * rng.normal(size=(16, 16))
    spikes = rng.normal(size=100) * (rng.random(100) < 0.1)
    factors = rng.normal(size=(60, 10))
    risk = fn.Quadratic(factors @ factors.T / 10 + 0.05 * np.eye(60), -0.1 * rng.random(60))
    ratings, seen = rng.random((10, 2)) @ rng.random((2, 10)), rng.random((10, 10)) < 0.6
    coupled = {
        "Fused lasso": afba.Problem(
            f=fn.L1(0.5), h=fit, g=fn.L1(2.0), L=op.Gradient((100,), axes=(0,))
        ),
        "Anisotropic TV": afba.Problem(
            f=fn.SquaredL2(center=image), g=fn.L1(0.05), L=op.Gradient(image.shape, axes=(0, 1))
        ),
        "Basis pursuit": afba.Problem(f=fn.L1(1.0), g=fn.Point(A @ spikes), L=A),
    }
    uncoupled = {
        "Lasso in a box": afba.Problem(f=fn.L1(2.0), g=fn.Box(-0.5, 0.5), h=fit),
        "Capped portfolio": afba.Problem(f=fn.Simplex(), g=fn.Box(0.0, 0.05), h=risk),
        "Matrix completion": afba.Problem(
            f=fn.Nuclear(0.1), g=fn.Box(0.0, 0.8), h=fn.SquaredL2(1.0 * seen, ratings)
        ),
    }
    return coupled, uncoupled


def steps(problem: afba.Problem, method: Any) -> float:
    """Steps to the tolerance; infinity if the limit comes first."""
    solution = afba.solve(problem, method, rtol=1e-6, max_steps=MAX_STEPS, throw=False)
    return float(solution.steps) if solution.converged else np.inf


def products(problem: afba.Problem, wrap: Callable[[afba.AFBA], Any]) -> np.ndarray:
    """Products with L or L* for each μ and θ. JAX scalars let the grid share one compilation."""

    def cell(theta: float, mu: float) -> float:
        method = afba.AFBA(jnp.asarray(theta), jnp.asarray(mu))
        return steps(problem, wrap(method)) * (2 if theta == 2 or mu in (0, 1) else 4)

    return np.array([[cell(theta, mu) for theta in THETAS] for mu in MUS])


def label(count: float) -> str:
    return f"{count:,.0f}" if np.isfinite(count) else "–"


def draw_grid(axis: Any, counts: np.ndarray, title: str) -> None:
    ratio = np.minimum(counts / counts.min(), 8) if np.isfinite(counts.min()) else counts
    axis.imshow(ratio, cmap="Blues", norm=LogNorm(1, 8), origin="lower", aspect="auto")
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if 3.5 < ratio[row, column] < np.inf else "black"
        axis.text(column, row, label(count), ha="center", va="center", color=colour, size=9)
    axis.set(title=title, xlabel="θ", ylabel="μ")
    axis.set_xticks(range(len(THETAS)), [f"{theta:g}" for theta in THETAS])
    axis.set_yticks(range(len(MUS)), [f"{mu:g}" for mu in MUS])


def main() -> None:
    coupled, uncoupled = problems()
    figure, axes = plt.subplots(3, 3, figsize=(13, 8.5), layout="constrained")
    for column, (name, problem) in zip(axes.T, coupled.items(), strict=True):
        cells = [name]
        wrappers = {"AFBA": lambda method: method, "Halpern": afba.Halpern}
        for axis, (kind, wrap) in zip(column, wrappers.items(), strict=False):
            counts = products(problem, wrap)
            draw_grid(axis, counts, f"{name}, {kind}: products")
            row, best = np.unravel_index(counts.argmin(), counts.shape)
            cells.append(label(counts[0, list(THETAS).index(2)]))
            cells.append(f"{label(counts.min())} ({THETAS[best]:g}, {MUS[row]:g})")
        cells += [label(2 * steps(problem, method)) for method in (afba.PD3O(), None)]
        print("|", " | ".join(cells), "|", flush=True)
    for axis, (name, problem) in zip(axes[2], uncoupled.items(), strict=True):
        counts = [steps(problem, afba.DouglasRachford(theta)) for theta in FORWARD_THETAS]
        rival = steps(problem, afba.DavisYin())
        axis.plot(FORWARD_THETAS, counts, "o-", label="Douglas-Rachford")
        axis.axhline(rival, color="C1", linestyle="--", label="Davis-Yin")
        axis.set(title=name, xlabel="θ", ylabel="gradients", ylim=(0, None))
        axis.legend()
        cells = [name, *map(label, [*counts, rival, steps(problem, None)])]
        print("|", " | ".join(cells), "|", flush=True)
    figure.suptitle("Work to a relative residual of 1e-6; darker is further from a panel's best")
    figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    main()
