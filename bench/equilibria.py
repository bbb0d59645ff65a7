"""Evaluations of a nearly skew map: the default call, and extragradient at its best constant step.

The map is Sz + μz + εz³ + q, for a random skew S of norm 1, in float64. Our count includes the
stopping tests. Extragradient runs to the residual that we reach, with the best of 40 steps.
"""

import jax
import numpy as np

import afba_jax as afba
from afba_jax import functions as fn
from bench import report

CASES = [  # the size, μ, ε and the bound on each entry
    (10, 0.0, 0.01, np.inf),
    (50, 0.0, 0.01, np.inf),
    (50, 0.0, 0.05, 0.5),
    (50, 0.01, 0.001, np.inf),
    (200, 0.0, 0.01, np.inf),
    (200, 0.0, 0.01, 0.5),
    (200, 0.01, 0.01, np.inf),
    (200, 0.1, 0.01, np.inf),
]
MOST = 50_000


def counts(size, mu, epsilon, bound):
    rng, calls = np.random.default_rng(0), []
    S = np.triu(rng.normal(size=(size, size)), 1)
    S, planted = (S - S.T) / np.linalg.norm(S - S.T, 2), rng.normal(size=size) / 2

    def M(z):
        return (z - planted) @ S + mu * (z - planted) + epsilon * (z**3 - planted**3)

    def counted(z):
        jax.debug.callback(lambda: calls.append(1))
        return M(z)

    def step(z, force, gamma=1.0):
        return np.clip(z - gamma * force, -bound, bound)

    problem = afba.Inclusion(fn.Box(-bound, bound), afba.monotone.Lipschitz(counted))
    x = np.asarray(afba.solve(problem, x0=np.zeros(size)).x)
    reached = np.linalg.norm(x - step(x, M(x)))
    gammas, z = np.geomspace(0.3, 1.5, 40)[:, None], np.zeros((40, size))
    for theirs in range(0, MOST, 2):
        force = M(z)
        if np.any(np.linalg.norm(z - step(z, force), axis=1) <= reached):
            return len(calls), theirs
        z = step(z, M(step(z, force, gammas)), gammas)
    return len(calls), MOST


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for case in CASES:
        with np.errstate(all="ignore"):  # the longest steps diverge
            ours, theirs = counts(*case)
        bound = "> " if theirs == MOST else ""
        rows.append(
            [*map(str, case), f"{ours:,}", f"{bound}{theirs:,}", f"{bound}{theirs / ours:.1f}"]
        )
    header = ["Size", "μ", "ε", "Bound", "Default", "Extragradient", "Ratio"]
    print(report.table("Evaluations of a nearly skew map", header, rows))


if __name__ == "__main__":
    main()
