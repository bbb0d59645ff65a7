"""A Griffe extension for `make docs`."""

import re
from typing import Any

import griffe


class GoogleStyle(griffe.Extension):
    """Griffe needs the heading `Examples:`, and one name for each entry of `Args:`."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            pair, apart = r"\n    (\w+), (\w+): ", r"\n    \1: See `\2`.\n    \2: "
            obj.docstring.value = re.sub(pair, apart, text)
