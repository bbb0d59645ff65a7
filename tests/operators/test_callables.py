"""Users' own operators: callables and subclasses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from afba_jax import operators as op

REAL, COMPLEX = np.zeros(2), np.zeros(2, complex)


@pytest.mark.parametrize("space", [None, REAL, COMPLEX])
@pytest.mark.parametrize("factor", [2.0, 2 + 1j])
@pytest.mark.parametrize("z", [np.array([1.0, 3.0]), np.array([1j, 3.0])])
def test_callable_acts_like_its_matrix_whatever_the_types(space, factor, z):
    L = op.as_operator(lambda x: factor * x[::-1], 2)
    L = L if space is None else L.bind(space)
    assert_allclose(L(z), factor * z[::-1])
    assert_allclose(L.adjoint(z), np.conj(factor) * z[::-1])


@pytest.mark.parametrize("bind", [False, True])
def test_callable_that_takes_real_input_only(bind):
    L = op.as_operator(jnp.fft.rfft, 4)
    L = L.bind(np.zeros(4)) if bind else L
    y = np.array([1.0, 2j, 3.0])
    assert_allclose(L.adjoint(y), (np.fft.rfft(np.eye(4)).conj() @ y).real, atol=1e-14)


def test_callable_takes_its_shape_from_a_stack():
    L = op.Stack((np.eye(2), jnp.conj))
    assert_allclose(L.adjoint(([1.0, 1.0], [1j, 2.0])), [1 - 1j, 3])


def test_closed_over_values_become_leaves():
    def gram(weight):
        return op.as_operator(lambda x: weight * x).bind(REAL).gram([1.0, 2.0]).sum()

    assert_allclose(jax.jit(jax.grad(gram))(3.0), 18)


@pytest.mark.parametrize("fun", [lambda x: x + 1, jnp.square, jnp.abs, jax.nn.relu, jnp.sort])
def test_nonlinear_callables_are_rejected(fun):
    L = op.as_operator(fun)
    assert L.domain is None
    with pytest.raises(ValueError, match="not linear"):
        L.bind(np.zeros(5))


def test_traced_offset_makes_a_callable_invalid():
    is_invalid = jax.jit(lambda b: op.as_operator(lambda x: x + b).bind(REAL).is_invalid())
    assert is_invalid(1.0) and not is_invalid(0.0)


class Rotation(op.Operator):
    domain = property(lambda self: jax.ShapeDtypeStruct((3,), float))

    def _apply(self, x):
        return 2j * jnp.roll(x, 1)


class Unconjugated(Rotation):
    def _adjoint(self, y):
        return 2j * jnp.roll(y, -1)


class Underestimated(Rotation):
    def norm(self):
        return jnp.asarray(1.9)


def test_subclass_needs_only_a_domain_and_a_product():
    assert_allclose(Rotation().adjoint([1.0, 0.0, 0.0]), [0, 0, -2j])
    op.check_adjoint(Rotation())


@pytest.mark.parametrize(
    ("L", "message"), [(Unconjugated(), "adjoint"), (Underestimated(), "norm")]
)
def test_check_adjoint_finds_faults(L, message):
    with pytest.raises(AssertionError, match=message):
        op.check_adjoint(L)
