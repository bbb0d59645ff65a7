"""Imports run one way, down the table in docs/architecture.md."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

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


def imported_modules(path, is_late):
    """The files that a file imports from: at its top, or else inside its functions."""
    body = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(body):
        if isinstance(node, ast.ImportFrom) and (node not in body.body) == is_late:
            module = ROOT / node.module.replace(".", "/")
            for alias in node.names:
                files = [
                    f
                    for m in (module / alias.name, module)
                    for f in (m / "__init__.py", m.with_suffix(".py"))
                ]
                yield from [file for file in files if file.exists()][:1]


def test_only_operator_overloading_closes_a_circle():
    paths = list(PACKAGE.rglob("*.py"))
    graphlib.TopologicalSorter({p: set(imported_modules(p, False)) for p in paths}).prepare()
    late = {(p.parent.name, p.stem) for p in paths if any(imported_modules(p, True))}
    assert late == {("functions", "base"), ("operators", "base")}


@pytest.mark.parametrize(
    "folders",
    [
        ["methods/metrics", "methods/splittings", "methods/accelerations"],
        ["solver/stopping", "solver/running", "solver/derivatives"],
        ["functions/numerics", "functions/catalogue", "functions/calculus"],
    ],
)
def test_folders_within_a_layer_import_one_way(folders):
    for index, folder in enumerate(folders):
        later = {PACKAGE / name for name in folders[index + 1 :]}
        paths = list((PACKAGE / folder).glob("*.py"))
        assert paths and not later & {f.parent for p in paths for f in imported_modules(p, False)}


def test_one_folder_holds_all_that_defines_a_primitive_or_reads_a_jaxpr():
    internals = re.compile(r"jax\.(extend|interpreters|_src)|make_jaxpr")
    found = {
        path.parent for path in PACKAGE.rglob("*.py") if internals.search(path.read_text("utf-8"))
    }
    assert found == {PACKAGE / "base/internal"}
