"""What every piece of a problem shares: checked values, and work done once before the loop."""

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from afba_jax.base.arrays import is_concrete
from afba_jax.base.tree import Flag


class Term(eqx.Module):
    """The base of functions, operators and problems."""

    def violations(self) -> dict[str, Any]:
        """Map an error message to boolean arrays that are true where this term's data is invalid.

        Concrete data is checked at construction, as NumPy arrays, so use plain comparisons.
        Traced data is checked by `solve`, which ends with `Status.invalid`.
        """
        return {}

    def __check_init__(self) -> None:
        if type(self).violations is Term.violations:
            return
        on_host = jax.tree.map(lambda leaf: np.asarray(leaf) if _is_known(leaf) else leaf, self)
        for message, violated in on_host.violations().items():
            if any(is_concrete(flags) and np.any(flags) for flags in jax.tree.leaves(violated)):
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
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def _is_term(node: Any) -> bool:
    return isinstance(node, Term)


def _is_known(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and is_concrete(leaf) and leaf.is_fully_addressable


def _prepare(node: Any) -> Any:
    return node.prepare() if isinstance(node, Term) else node
