"""The convex problem f(x) + h(x) + (g □ l)(Lx)."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

from afba_jax.base import tree
from afba_jax.base.internal import has_callables
from afba_jax.base.spaces import Space, column_count, same_shapes, widest
from afba_jax.base.tree import Scalar, Scale, Vector
from afba_jax.functions import Function, LeastSquares, SeparableSum
from afba_jax.functions.calculus.sums import Tilted, value_inside
from afba_jax.functions.custom import has_denoiser
from afba_jax.operators import Identity, Operator, Stack, as_operator
from afba_jax.operators.matrix import fitted
from afba_jax.problems.base import AbstractProblem, Steps, bind_named
from afba_jax.problems.start import check_shapes


class Problem(AbstractProblem):
    """minimize f(x) + h(x) + (g □ l)(Lx).

    Every term is optional. The dual variable y enters the Lagrangian as +⟨Lx, y⟩.

    Args:
        f: A function with a prox. It holds exactly at the returned x.
        g: A function with a prox, or a tuple of them for g₁(L₁x) + g₂(L₂x) + ….
        L: An operator, matrix or linear callable, or a tuple of them. The identity by default.
        h: A smooth function.
        l: A strongly convex function that smooths g by infimal convolution. With several g,
            a tuple in which `None` leaves a term as it is.

    Example:
        >>> lasso = afba.Problem(f=fn.L1(1.0), h=fn.LeastSquares(np.eye(2), [3.0, 0.5]))
        >>> afba.solve(lasso).x.round(4).tolist()
        [2.0, 0.0]
    """

    f: Function | None
    g: Function | tuple[Function, ...] | None
    L: Operator | tuple[Operator, ...] | None
    h: Function | None
    l: Function | tuple[Function | None, ...] | None

    def __init__(self, f: Any = None, g: Any = None, L: Any = None, h: Any = None, l: Any = None):
        g, l = (tuple(term) if isinstance(term, list) else term for term in (g, l))
        _check_terms(f, g, h, l)
        self.f, self.g, self.h, self.l = f, g, h, l
        self.L = _operators(L, g)

    def __check_init__(self) -> None:
        check_shapes(self)

    @property
    def coupling(self) -> Operator | None:
        if self.g is None:
            return None
        return Stack(self.L) if isinstance(self.L, tuple) else self.L

    @property
    def total_g(self) -> Function | None:
        """g as one function of the whole of Lx."""
        return SeparableSum(self.g) if isinstance(self.g, tuple) else self.g

    @property
    def is_listed(self) -> bool:
        """Whether y is a tuple with a part for each g and its own L."""
        return isinstance(self.g, tuple) and isinstance(self.L, tuple)

    @property
    def dual_terms(self) -> list[tuple[Function, Operator, Any]]:
        """Each (g, L, l). Several g of one L count as one."""
        if self.is_listed:
            return [(g, L, l) for L, g, l in self._pairs()]
        g, L = self.total_g, self.coupling
        return [] if g is None or L is None else [(g, L, self.l)]

    @property
    def domain(self) -> Space | None:
        direct = [term for term in (self.f, self.h) if term is not None]
        operators = self.L if isinstance(self.L, tuple) else (self.L,)
        fixed = [term.domain for term in (*operators, *direct) if term is not None]
        for operator, g, l in self._pairs():
            if isinstance(operator, Identity):
                direct += [g] if l is None else [g, l]
        suggested = widest(*(term.suggested_domain for term in direct))
        first = next((space for space in fixed if space is not None), suggested)
        if len(getattr(first, "shape", ())) != 1:
            return first
        # A plain matrix takes the columns that another term asks for.
        return next((s for s in (*fixed, suggested) if column_count(s, tree.size(first))), first)

    def bind(self, space: Space) -> Self:
        x = "the x that `L` takes" if _takes(self.L, space) else "x"
        f, h = _bind(self.f, space, "f", x), _bind(self.h, space, "h", x)
        if isinstance(self.L, tuple):
            L = tuple(_bind(L, space, f"L[{i}]", "x") for i, L in enumerate(self.L))
            image = tuple(jax.eval_shape(operator.__call__, space) for operator in L)
        else:
            L = _bind(self.L, space, "L", "x")
            image = None if L is None else jax.eval_shape(L.__call__, space)
        g, l = _bind(self.g, image, "g", "Lx"), _bind(self.l, image, "l", "Lx")
        return self.replace(f=f, g=g, L=L, h=h, l=l)

    def prepare(self) -> Self:
        prepared = super().prepare()

        def factorised(node: Any) -> Any:
            return node.replace(A=node.A.factorised()) if isinstance(node, LeastSquares) else node

        # Only f and g use a prox, so only they pay for a factorisation.
        f, g = jax.tree.map(
            factorised, (prepared.f, prepared.g), is_leaf=lambda n: isinstance(n, LeastSquares)
        )
        return prepared.replace(f=f, g=g)

    def near(self, x: Vector) -> Self:
        g = self.by_pair(lambda g, _, image: g.near(image), self.couple(x))
        return self.replace(f=None if self.f is None else self.f.near(x), g=g)

    def resolvent(self, x: Vector, step: Scale) -> Vector:
        return x if self.f is None else self.f.prox(x, step)

    def cocoercive(self, x: Vector) -> Vector:
        return tree.zeros_like(x) if self.h is None else self.h.grad(x)

    def as_problem(self) -> Self:
        return self

    def tilt(self, x: Vector) -> Vector:
        return self.f.term.grad(x) if isinstance(self.f, Tilted) else tree.zeros_like(x)

    def misfit(self, x: Vector) -> Scalar | float:
        h = self.h
        return 0.0 if h is None or (has_callables(h) and h.as_loss() is None) else h(x)

    def inner_slope(self, x: Vector) -> Vector:
        if self.f is not None and self.f.is_quadratic and not self.f.is_separable:
            return self.f.grad(tree.zeros_like(x))
        return self.tilt(x) if isinstance(self.f, Tilted) else None

    def strong_convexity(self) -> Scalar:
        return tree.total(
            [term.strong_convexity() for term in (self.f, self.h) if term is not None]
        )

    def hessian_diagonal(self) -> Scale | None:
        return None if self.h is None else self.h.hessian_diagonal()

    def curvature_bound(self, x: Vector) -> Callable[[Vector], Vector]:
        if self.h is None or self.h.is_quadratic or self.h.smoothness() is None:
            return super().curvature_bound(x)
        return self.h.curvature_bound

    def smoothness(self) -> Scalar | None:
        return jnp.asarray(0.0) if self.h is None else self.h.smoothness()

    @property
    def is_smooth_free(self) -> bool:
        return self.h is None and self.l is None

    @property
    def has_affine_gradient(self) -> bool:
        return self.h is None or self.h.is_quadratic

    def dual_resolvent(self, y: Vector, step: Scale) -> Vector:
        return y if self.total_g is None else self.total_g.conjugate_prox(y, step)

    def dual_forward(self, y: Vector) -> Vector:
        return self.by_pair(
            lambda g, l, y: tree.zeros_like(y) if l is None else l.conjugate_grad(y), y
        )

    def dual_smoothness(self) -> Scalar:
        moduli = [l.strong_convexity() for _, _, l in self._pairs() if l is not None]
        return tree.largest(tree.reciprocal(moduli))

    def pool(self, sizes: Vector) -> Scale:
        return sizes if self.f is None else self.f.pool(sizes)

    def dual_pool(self, sizes: Vector) -> Scale:
        return sizes if self.total_g is None else self.total_g.pool(sizes)

    def pinned(self, steps: Steps) -> Steps:
        def of_dual(g: Function, _: Any, step: Scale) -> Scale:
            return step if (fixed := g.fixed_step()) is None else 1 / fixed

        (primal, dual), fixed = steps, None if self.f is None else self.f.fixed_step()
        if has_denoiser(self.g):
            dual = self.by_pair(of_dual, tree.broadcast(dual, self.by_pair(lambda *_: 0)))
        return Steps(primal if fixed is None else fixed, dual)

    def violations(self) -> dict[str, Any]:
        moduli = [l.strong_convexity() for _, _, l in self._pairs() if l is not None]
        return {"`l` must be strongly convex. Give it a positive weight.": [c <= 0 for c in moduli]}  # pyright: ignore

    def values(self, x: Vector, image: Vector) -> tuple[list[Scalar], list[Scalar]]:
        direct = [value_inside(term, x) for term in (self.f, self.h) if term is not None]
        composed = self.by_pair(lambda g, _, part: value_inside(g, part), image)
        return jax.tree.leaves(direct), jax.tree.leaves(composed)

    @property
    def is_constrained(self) -> bool:
        terms = self.f, *(g for _, g, _ in self._pairs())
        return any(term is not None and term.has_known_domain for term in terms)

    def nearest(self, x: Vector, image: Vector) -> tuple[Vector, Vector]:
        return _in_domain(self.f, x), self.by_pair(lambda g, _, part: _in_domain(g, part), image)

    def violated_bounds(self, image: Vector) -> Vector:
        inside = self.by_pair(
            lambda g, _, part: _in_domain(g, part) if g.is_separable else part, image
        )
        return tree.apply(lambda a, b: jnp.where(a == b, 0, b), image, inside)

    def objective(self, x: Vector, y: Vector, steps: Steps) -> Scalar:
        """f(x) + h(x) + (g □ l)(Lx), with Lx moved into dom g where it falls just outside."""
        if has_denoiser(self):
            return super().objective(x, y, steps)

        def composed(g: Function, l: Function | None, image: Vector, inside: Vector) -> Any:
            if l is None:
                return 0.0 if g.is_indicator else _finite_or(g(image), g(inside))
            return g(inside) + _finite_or(l(tree.subtract(image, inside)), 0.0)

        value = tree.total([term(x) for term in (self.f, self.h) if term is not None])
        if self.total_g is not None:
            inside = self.total_g.prox(
                self._prox_inputs(x, y, steps)[1], tree.reciprocal(steps.dual)
            )
            value = value + tree.total(self.by_pair(composed, self.couple(x), inside))
        return jnp.asarray(value, tree.real_dtype(x))

    def lagrangian_at(self, x: Vector, y: Vector, steps: Steps) -> Callable[["Problem"], Scalar]:
        """A function of the data whose derivative here is that of the optimal value.

        This is the envelope theorem at the solution (x, y). f and g enter by their Moreau
        envelopes, which are differentiable in the bounds of a constraint where f and g are not.
        """
        f_input, g_input = self._prox_inputs(x, y, steps)

        def envelope(function: Function, point: Vector, step: Scale) -> Scalar:
            nearest = function.prox(point, step)
            offset = tree.subtract(point, nearest)
            return function(nearest) + tree.dot(offset, tree.divide(offset, step)) / 2

        def negative_conjugate(_: Function, l: Function | None, y: Vector) -> Scalar | None:
            return None if l is None else l(l.conjugate_grad(y)) - tree.dot(l.conjugate_grad(y), y)

        def lagrangian(problem: Problem) -> Scalar:
            terms = [tree.dot(problem.couple(x), y), problem.by_pair(negative_conjugate, y)]
            if problem.f is not None:
                terms.append(envelope(problem.f, f_input, steps.primal))
            if problem.h is not None:
                terms.append(problem.h(x))
            if problem.total_g is not None:
                terms.append(envelope(problem.total_g, g_input, tree.reciprocal(steps.dual)))
            return jnp.asarray(tree.total(terms), tree.real_dtype(x))

        return lagrangian

    def _prox_inputs(self, x: Vector, y: Vector, steps: Steps) -> tuple[Vector, Vector]:
        """The points that the proxes of f and g map to x and Lx − ∇l*(y), at a solution."""
        g_input = tree.divide(self.ascend(y, self.couple(x), steps.dual), steps.dual)
        return self.descend(x, self.couple_adjoint(y), steps.primal), g_input

    def _pairs(self) -> Iterator[tuple[Any, Function, Function | None]]:
        """Each (L, g, l). L is `None` where several g share one operator."""
        if isinstance(self.g, tuple):
            absent = (None,) * len(self.g)
            operators = self.L if isinstance(self.L, tuple) else absent
            smoothers = self.l if isinstance(self.l, tuple) else absent
            yield from zip(operators, self.g, smoothers, strict=True)
        elif self.g is not None:
            assert not isinstance(self.l, tuple)
            yield self.L, self.g, self.l

    def by_pair(self, formula: Callable[..., Any], *duals: Vector) -> Any:
        """formula(g, l, *duals) on each block of the dual space."""
        if self.g is None:
            return None
        if not isinstance(self.g, tuple):
            return formula(self.g, self.l, *duals)
        blocks = zip(self._pairs(), *duals, strict=True)
        return tuple(formula(g, l, *parts) for (_, g, l), *parts in blocks)


def _takes(L: Any, space: Space) -> bool:
    operators = L if isinstance(L, tuple) else (L,)
    return any(part is not None and same_shapes(part.domain, space) for part in operators)


def _in_domain(function: Function | None, point: Vector) -> Vector:
    if function is None or not function.has_known_domain:
        return point
    return function.prox(point, float(jnp.finfo(tree.real_dtype(point)).tiny) ** 0.5)


def _finite_or(value: Scalar, fallback: Any) -> Scalar:
    return jnp.where(jnp.isposinf(value), fallback, value)


def _named(term: Any, name: str) -> list[tuple[str, Any]]:
    if isinstance(term, tuple) and name in "gl":
        return [(f"{name}[{i}]", part) for i, part in enumerate(term)]
    return [] if term is None else [(name, term)]


def _check_terms(f: Any, g: Any, h: Any, l: Any) -> None:
    smoothers = [(name, term) for name, term in _named(l, "l") if term is not None]
    for name, term in (*_named(f, "f"), *_named(g, "g"), *_named(h, "h"), *smoothers):
        kind = type(term).__name__
        if isinstance(term, type) and issubclass(term, Function):
            raise TypeError(f"`{name}` is a class. Call it: `fn.{term.__name__}(...)`.")
        if not isinstance(term, Function):
            raise TypeError(
                f"`{name}` must be a function from `afba_jax.functions`, but got {kind}. Wrap a "
                "differentiable callable as `h=fn.Smooth(fun)`, add smooth terms with `+`, and "
                "pass several nonsmooth ones as `g=(g1, g2)`."
            )
        if name[0] in "fg" and not term.has_prox:
            raise TypeError(
                f"`{name}` needs a prox, and {kind} has none. Pass a smooth term as `h`; for a "
                "function of an operator, pass the function as `g` and the operator as `L`. "
                "`afba.minimize` places the terms of any sum itself."
            )
        if has_denoiser(term) and (term.fixed_step() is None or l is not None):
            raise TypeError(
                f"`{name}` holds a `Denoiser` where it would be called at another step. Pass it as "
                "`f` or as one `g`, at most scaled or shifted, and leave `l` out."
            )
        if name == "h" and not term.has_grad:
            raise TypeError(f"`h` must be smooth, and {kind} is not. Pass it as `f` or `g`.")
        if name[0] == "l" and (not term.has_conjugate_grad or term.strong_convexity() is None):
            raise TypeError(
                f"`{name}` must be strongly convex with a known conjugate gradient, and {kind} "
                "is not. Use `fn.SquaredL2`, alone or added to another function."
            )
    if g == ():
        raise ValueError("`g` is an empty tuple. Leave it out instead.")
    count = [len(term) if isinstance(term, tuple) else None for term in (g, l)]
    if l is not None and (g is None or count[0] != count[1]):
        raise ValueError("`l` must pair up with `g`: pass one of each, or tuples of equal length.")


def _operators(L: Any, g: Any) -> Any:
    def convert(operator: Any, function: Any, name: str) -> Operator:
        image = function.suggested_domain if isinstance(function, Function) else None
        return Identity() if operator is None else fitted(as_operator(operator, name=name), image)

    if g is None:
        if L is not None:
            raise ValueError("`L` is given without `g`. Pass the function of Lx as `g`.")
        return None
    if L is None and isinstance(g, tuple):
        L = (None,) * len(g)
    if isinstance(L, list) and isinstance(g, tuple):
        L = tuple(L)
    if not isinstance(L, tuple):
        return convert(L, g, "L")
    if isinstance(g, tuple) and len(g) != len(L):
        raise ValueError(
            f"`g` has {len(g)} terms but `L` has {len(L)}. Pass one operator for each, "
            "with `None` for the identity."
        )
    each = g if isinstance(g, tuple) else (None,) * len(L)
    return tuple(convert(operator, each[i], f"L[{i}]") for i, operator in enumerate(L))


def _bind(term: Any, space: Space, name: str, variable: str) -> Any:
    if not isinstance(term, tuple):
        return None if term is None else bind_named(term, space, name, variable)
    if not isinstance(space, tuple) or len(space) != len(term):
        raise ValueError(
            f"`{name}` has {len(term)} terms, but `L` does not give as many outputs. "
            "Pass a tuple with one operator for each."
        )
    parts = enumerate(zip(term, space, strict=True))
    return tuple(_bind(part, block, f"{name}[{i}]", variable) for i, (part, block) in parts)
