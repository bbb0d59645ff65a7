"""Every docstring example and every Python block of the manual runs.

The README's blocks run from the wheel, in `test_package.py`.
"""

import doctest
import importlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afba_jax as afba

ROOT = Path(__file__).parents[1]
SOURCES = sorted(p for p in (ROOT / "afba_jax").rglob("*.py") if ">>>" in p.read_text("utf-8"))
PAGES = sorted(p for p in ROOT.glob("docs/*.md") if "```python" in p.read_text("utf-8"))
NAMES = {"afba": afba, "fn": afba.functions, "op": afba.operators, "jax": jax, "jnp": jnp, "np": np}


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_docstrings(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    result = doctest.testmod(module, extraglobs=NAMES)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_pages(path):
    names = dict(NAMES)
    for block in re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL):
        exec(block, names)
