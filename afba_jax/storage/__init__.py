"""Solutions on disk, in a form that later releases read."""

from afba_jax.storage.files import load, save

__all__ = ["load", "save"]
