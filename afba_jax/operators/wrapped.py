"""Other libraries' operators and plain callables, as operators."""

import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from afba_jax.base import tree
from afba_jax.base.arrays import is_concrete
from afba_jax.base.internal import Closure
from afba_jax.base.linalg.linear import transposed, typed_like
from afba_jax.base.spaces import Space, as_space
from afba_jax.base.tree import Flag, Vector
from afba_jax.operators.base import Operator, Shaped, is_complex, typed_domain
from afba_jax.operators.matrix import Matrix
from afba_jax.operators.sparse import Sparse


class LinearMap(Shaped):
    """x ↦ fun(x) for a linear JAX callable. JAX's transposition gives the adjoint.

    Inside a `Problem` the shape may be left to the other terms or to `x0`.

    Example:
        >>> op.LinearMap(jnp.cumsum, (3,)).adjoint([1.0, 1.0, 1.0]).tolist()
        [3.0, 2.0, 1.0]
    """

    fun: Closure
    dtype: np.dtype | None = eqx.field(static=True)
    """The input type that `fun` was traced for."""

    def __init__(self, fun: Callable[[Vector], Vector], shape: Any = None):
        super().__init__(shape)
        self.fun, self.dtype = Closure(fun), None
        if shape is not None:
            self.bind(as_space(shape))  # for its checks

    @property
    def codomain(self) -> Space | None:
        return super().codomain if self.dtype is None else self.fun.output

    def bind(self, space: Space) -> Operator:
        shaped = super().bind(space)
        if self.dtype is not None:
            return shaped
        typed = typed_like(space, tree.real_dtype(space))
        if is_complex(space) or is_complex((fun := self.fun.bind(typed)).output):
            typed = typed_domain(self.fun.__call__, space, space)
            fun = self.fun.bind(typed)
        bound = shaped.replace(fun=fun, dtype=jnp.result_type(*jax.tree.leaves(typed)))
        _require_linear(bound)
        return bound

    def _apply(self, x: Vector) -> Vector:
        return _by_parts(self._apply, x) if self._is_traced_real_for(x) else self.fun(x)

    def _adjoint(self, y: Vector) -> Vector:
        domain = self._known_domain("adjoint")
        if self.dtype is None:
            domain = typed_domain(self.fun.__call__, domain, y)
        else:
            domain = typed_like(domain, self.dtype, tree.real_dtype(y))
        if self._is_traced_real_for(y) and not is_complex(jax.eval_shape(self._apply, domain)):
            return _by_parts(self._adjoint, y)
        return transposed(self._linear_part(domain), domain, y)

    def _is_traced_real_for(self, vector: Vector) -> bool:
        return self.dtype is not None and self.dtype.kind == "f" and is_complex(vector)

    def _linear_part(self, space: Space) -> Callable[[Vector], Vector]:
        # Unlike the callable itself, its derivative is always in a form that JAX can transpose.
        return jax.linearize(self.fun.__call__, tree.zeros_like(space))[1]

    def _is_nonlinear(self, space: Space) -> Flag:
        x = tree.multiply(3.0, tree.noise_like(space))
        image, linear = self.fun(x), self._linear_part(space)(x)
        slack = jnp.finfo(tree.real_dtype(image)).eps ** 0.5 * tree.norm(linear)
        return (tree.norm(tree.subtract(image, linear)) > slack) | (
            jnp.isfinite(tree.norm(self.fun(tree.zeros_like(space))))
            & ~jnp.isfinite(tree.norm((image, linear)))
        )

    def is_invalid(self) -> Flag:
        if self.dtype is None:
            return jnp.asarray(False)
        return self._is_nonlinear(typed_like(self.domain, self.dtype))


def _require_linear(bound: Operator) -> None:
    if not is_concrete(bound):
        return
    with jax.ensure_compile_time_eval():
        nonlinear = _is_invalid(bound)
    if is_concrete(nonlinear) and jax.device_get(nonlinear):
        raise ValueError(
            "The callable is not linear. Move a constant offset into the function, as in "
            "`g.shift(b)`; a smooth nonlinear term belongs in `h=fn.Smooth(...)`, and a monotone "
            "map in `M=afba.monotone.Lipschitz(...)`."
        )


_is_invalid = jax.jit(LinearMap.is_invalid)


def _by_parts(real_map: Callable[[Vector], Vector], z: Vector) -> Vector:
    real, imaginary = (real_map(jax.tree.map(part, z)) for part in (jnp.real, jnp.imag))
    return tree.add_scaled(real, 1j, imaginary)


def as_operator(A: Any, shape: Any = None, *, name: str = "A") -> Operator:
    """The operator for a matrix (dense, sparse, pandas), a Lineax operator or a linear callable.

    `shape` is that of the input, or a pytree of arrays like it. Only a callable needs it.

    Example:
        >>> op.as_operator(lambda x: x[1:] - x[:-1], (3,)).adjoint([1.0, 2.0]).tolist()
        [-1.0, -1.0, 2.0]
    """
    if isinstance(A, Operator):
        operator = A
    elif hasattr(A, "tocsr") or _is_instance(A, "jax.experimental.sparse", "BCOO", "BCSR"):
        operator = Sparse(A, name=name)
    elif _is_instance(A, "lineax", "MatrixLinearOperator"):
        operator = Matrix(A.matrix, name=name)
    elif _is_instance(A, "lineax", "AbstractLinearOperator"):
        operator = LinearMap(jax.tree_util.Partial(_lineax_product, A), A.in_structure())
    elif _is_instance(A, "scipy.sparse.linalg", "LinearOperator"):
        raise TypeError(f"`{name}` runs outside JAX. Pass its matrix, or a JAX callable.")
    elif callable(A):
        return LinearMap(A, shape)
    else:
        operator = Matrix(A, name=name)
    return operator if shape is None else operator.bind(as_space(shape))


def _lineax_product(operator: Any, x: Vector) -> Vector:
    return operator.mv(x)


def _is_instance(value: Any, module: str, *classes: str) -> bool:
    """`isinstance`, without importing a module that the user has not."""
    return module in sys.modules and any(
        isinstance(value, getattr(sys.modules[module], name)) for name in classes
    )
