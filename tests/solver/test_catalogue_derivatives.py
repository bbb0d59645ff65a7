"""Every enrolled function, solved and differentiated, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from tests.functions.catalogue import CASES, QUICK, SMOOTH_ONLY, W, flat, shaped

# Compiling a solve takes far longer than running it, so each holds several functions.
GROUPS = [list(CASES)[start : start + 14] for start in range(0, len(CASES), 14)]


class Group(fn.SeparableSum):
    """A solve calls the prox from several places. Under `jit` it is traced once."""

    def _prox(self, x, step):
        return jax.jit(fn.SeparableSum._prox)(self, x, step)


def scaled(leaf, t):
    """Data times 1 + t, which keeps bounds ordered, matrices definite and frames tight."""
    if leaf.dtype.kind != "f":
        return leaf
    return leaf + t * jnp.where(jnp.isinf(leaf), 0, leaf)


@pytest.mark.parametrize("names", [*GROUPS, list(SMOOTH_ONLY)], ids=lambda names: names[0])
def test_solution_against_finite_differences(names, rng):
    functions = Group({name: (CASES | SMOOTH_ONLY)[name] for name in names})
    center, move = 2 * rng.normal(size=(2, 9))

    def each(x):
        return {name: shaped(name, x) for name in names}

    def losses(t):
        # Unequal weights keep the solution from being one prox of the centre.
        fit = fn.SquaredL2(each(W), each(center + t[0] * move))
        term = jax.tree.map(lambda leaf: scaled(leaf, t[1]), functions)
        terms = {"f": term, "h": fit} if names[0] in CASES else {"f": fit, "h": term}
        settled = afba.ImplicitAdjoint(settling_steps=0)  # by this tolerance
        x = afba.solve(afba.Problem(**terms), rtol=1e-12, max_steps=2000, adjoint=settled).x
        return jnp.stack([jnp.sin(flat(x[name])) @ W for name in names])

    def run(t, cotangent):
        values, pullback = jax.vjp(losses, t)
        return values, pullback(cotangent)[0]

    run, basis = jax.jit(run, compiler_options=QUICK), np.eye(len(names))
    expected = [(run(h, basis[0])[0] - run(-h, basis[0])[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    for name, row, slopes in zip(names, basis, np.transpose(expected), strict=True):
        np.testing.assert_allclose(run(np.zeros(2), row)[1], slopes, 1e-4, 1e-6, err_msg=name)
