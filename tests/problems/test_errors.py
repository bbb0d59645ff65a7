import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import Problem
from afba_jax import functions as fn
from afba_jax import operators as op
from afba_jax.monotone import Cocoercive

A = np.ones((3, 2))
small = Problem(f=fn.SquaredL2(center=np.ones(2)), g=fn.L1(), L=A)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Problem(f=fn.SquaredL2(center=np.ones(4)), g=fn.L1(), L=A), r"`f`.*reshape"),
        (lambda: Problem(g=fn.Point(np.ones(2)), L=A), r"`g` does not fit Lx.*\(3,\)"),
        (lambda: fn.LeastSquares(A, np.ones((3, 1))), r"`b`.*Reshape"),
        (lambda: Problem(f=fn.Smooth(jnp.sum)), "`f` needs a prox.*as `h`"),
        (lambda: Problem(g=(fn.L1(), fn.Smooth(jnp.sum))), r"`g\[1\]` needs a prox"),
        (lambda: Problem(h=fn.L1()), "`h` must be smooth.*as `f` or `g`"),
        (lambda: Problem(h=jnp.sum), "`h` must be a function.*Smooth"),
        (lambda: Problem(g=fn.L1(), l=fn.L1()), "`l` must be strongly convex"),
        (lambda: Problem(L=A), "`L` is given without `g`"),
        (lambda: Problem(g=(fn.L1(),), L=(A, A)), "one operator for each"),
        (lambda: fn.L1(-1.0), "`weight` must not be negative"),
        (lambda: fn.Box(1.0, [2.0, 0.0]), "`lower` exceeds `upper`.*Swap"),
        (lambda: afba.solve(Problem(f=fn.L1())), "Pass a start"),
        (lambda: afba.solve(small, x0=np.ones(3)), "`x0` does not fit"),
        (lambda: afba.solve(small, y0=np.ones(2)), "`y0` has shape"),
        (lambda: afba.solve(small, rtol=-1), "`rtol`"),
        (lambda: afba.solve(small, afba.AFBA), "`method` must be an instance"),
        (lambda: afba.solve(Problem(g=fn.L1(), L=jnp.sin), x0=[1.0]), "not linear"),
        (lambda: afba.solve(Problem(h=fn.Quadratic(jnp.diff)), x0=np.ones(3)), "`P`.*square"),
        (lambda: afba.Inclusion(A=Cocoercive(jnp.tanh)), "`A` needs a resolvent"),
        (lambda: afba.ThreeBlockProblem([None], [None], [1.0]), "`fs`.*at least one"),
        (lambda: op.Convolution(np.ones((3, 3)), (8,)), "`kernel`"),
        (lambda: afba.quadratic_program(None, [np.nan]), "`q` holds NaN"),
        (lambda: afba.quadratic_program([[1, 1], [0, 1]], [0, 0]), "`P` is not symmetric"),
        (lambda: afba.quadratic_program([[1, 2], [2, 1]], [0, 0]), "not positive semidefinite"),
        (lambda: afba.quadratic_program(None, [1], x_lower=1, x_upper=0), "`x_lower`"),
    ],
)
def test_bad_input_names_the_argument_and_the_cure(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_common_slips_are_named():
    with pytest.raises(TypeError, match=r"`fn\.L1\(\.\.\.\)`"):
        afba.Problem(f=fn.L1)
    with pytest.raises(TypeError, match="`A` must be numeric, but got entries of type"):
        fn.LeastSquares(np.array([["1", "north"]]), [1.0])
    with pytest.raises(ValueError, match="`h` does not fit the x that `L` takes"):
        afba.Problem(h=fn.LeastSquares(np.eye(3), np.ones(3)), g=fn.L1(), L=np.ones((3, 2)))


def test_blocks_take_their_shape_from_b():
    problem = afba.ThreeBlockProblem([fn.SquaredL2()] * 3, [afba.operators.Identity()] * 3, [3, 6])
    np.testing.assert_allclose(afba.solve(problem).x, [[1, 2]] * 3, rtol=1e-5)
    with pytest.raises(ValueError, match=r"`x0`.*one array for each"):
        afba.solve(problem, x0=np.zeros(2))
