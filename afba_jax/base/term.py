"""What every piece of a problem shares: checked values, and work done once before the loop."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from afba_jax.base.arrays import is_concrete, readable
from afba_jax.base.scope import scoped
from afba_jax.base.tree import Flag


class Term(eqx.Module):
    """The base of functions, operators and problems."""

    def __init_subclass__(cls, init: bool = True, **options: Any) -> None:
        # Equinox lets a subclass inherit a written `__init__`. Type checkers assume a generated
        # one, unless the class statement says `init=False`.
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name not in ("__init__", "__check_init__", "__call__"):
                continue
            if inspect.isfunction(member):
                setattr(cls, name, scoped(member))
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(scoped(member.fget)))

    def __hash__(self) -> int:
        try:
            return super().__hash__()
        except TypeError:
            raise TypeError(
                f"{type(self).__name__} holds arrays, so `jax.jit` cannot take it or its methods "
                "as a function. Use `equinox.filter_jit`, or a lambda that calls it."
            ) from None

    def violations(self) -> dict[str, Any]:
        """Map an error message to boolean arrays that are true where this term's data is invalid.

        Concrete data is checked at construction, as NumPy or JAX arrays, so use plain comparisons.
        Traced data is checked by `solve`, which ends with `Status.invalid`.
        """
        return {}

    @scoped
    def __check_init__(self) -> None:
        if type(self).violations is Term.violations:
            return
        with jax.ensure_compile_time_eval():
            for message, violated in jax.tree.map(readable, self).violations().items():
                known = filter(is_concrete, jax.tree.leaves(violated))
                if any(jax.device_get(np.any(flags)) for flags in known):
                    raise ValueError(f"{type(self).__name__}: {message}")

    def prepare(self) -> Any:
        """An equivalent term with loop-invariant work done, such as a kernel's spectrum.

        `solve` calls this once and differentiates through it. Keeping derived values out of
        the constructor leaves the user's data as the only leaves.
        """
        return self.replace(
            **{
                name: jax.tree.map(_prepare, value, is_leaf=_is_term)
                for name, value in self._dynamic_fields()
            }
        )

    @scoped
    def is_invalid(self) -> Flag:
        """Whether this term, or any inside it, reports a violation."""
        flags = jax.tree.leaves(list(self.violations().values()))
        for _, value in self._dynamic_fields():
            inner = filter(_is_term, jax.tree.leaves(value, is_leaf=_is_term))
            flags += [term.is_invalid() for term in inner]
        return jnp.any(jnp.array([jnp.any(flag) for flag in flags], dtype=bool))

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed, bypassing the constructor's conversions and checks."""
        return replace(self, **fields)

    def _dynamic_fields(self) -> Iterator[tuple[str, Any]]:
        for field in dataclasses.fields(self):
            if not field.metadata.get("static", False):
                yield field.name, getattr(self, field.name)


def replace(module: Any, **fields: Any) -> Any:
    """A shallow copy of an Equinox module with some fields changed."""
    # Equinox keeps whatever its own `__new__` makes alive until an `__init__` has run on it.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def _is_term(node: Any) -> bool:
    return isinstance(node, Term)


def _prepare(node: Any) -> Any:
    return node.prepare() if isinstance(node, Term) else node
