"""The wheel works outside the checkout, with none of the extras."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# `None` in `sys.modules` makes an import fail, as it would after a base install.
BASE_INSTALL = """
import sys
for name in ("matplotlib", "cvxpy", "skimage", "sklearn", "pandas", "PIL", "tifffile", "pytest"):
    sys.modules[name] = None
sys.modules["nufftax"] = None
"""


def run(code, **options):
    command = [sys.executable, "-c", BASE_INSTALL + code]
    return subprocess.run(command, capture_output=True, text=True, **options)


def test_the_wheel_runs_the_readme_example(tmp_path):
    pip, offline = [sys.executable, "-m", "pip", "--quiet"], ["--no-deps", "--no-index"]
    build = ["wheel", *offline, "--no-build-isolation", "--wheel-dir", tmp_path, ROOT]
    subprocess.run([*pip, *build], check=True)
    (wheel,) = tmp_path.glob("afba_jax-*-py3-none-any.whl")
    site = tmp_path / "site"
    subprocess.run([*pip, "install", *offline, "--target", site, wheel], check=True)
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["afba_jax"]
    assert (site / "afba_jax" / "py.typed").exists()

    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    check = f"assert sys.modules['afba_jax'].__file__.startswith({str(site)!r})"
    result = run("".join(blocks) + check, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)})
    assert result.returncode == 0, result.stderr
    assert "converged" in result.stdout


def test_plot_comes_with_the_package_and_needs_matplotlib_only_to_draw():
    result = run("import afba_jax as afba; afba.plot.history")
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    "extra, code",
    [
        ("plot", "from afba_jax import plot; plot.history([])"),
        ("cvxpy", "import afba_jax.cvxpy"),
        ("mri", "from afba_jax import operators; operators.NUFFT([[0.0]], 2)"),
    ],
)
def test_a_missing_extra_names_its_install(extra, code):
    message = run(code).stderr.splitlines()[-1]
    assert message.startswith("ImportError") and f'pip install ".[{extra}]"' in message
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert extra in project["optional-dependencies"]
