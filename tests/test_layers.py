"""Imports run one way, down the table in docs/architecture.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "afba_jax"


def imported_parts(path):
    """The top-level parts of the package that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, _, rest = (prefix + alias.name).partition(".")
                if package == "afba_jax":
                    yield rest.partition(".")[0]


def test_no_layer_imports_from_a_later_one():
    table = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
    rank = {name: i for i, row in enumerate(table) for name in re.findall(r"`(\w+)", row)}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for part in imported_parts(path):
            assert rank.get(part, len(table)) <= rank[layer], f"{path} imports afba_jax.{part}"
