"""Every notebook runs, passes its own checks, and is stored ready to read."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.notebook
def test_runs(path, tmp_path):
    script = tmp_path / "notebook.py"
    script.write_text("\n\n".join("".join(cell["source"]) for cell in code_cells(path)), "utf-8")
    # As a user would run it, with the optimiser and none of the suite's JAX options.
    environment = {name: value for name, value in os.environ.items() if name[:4] != "JAX_"}
    environment |= {"MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    subprocess.run([sys.executable, script], cwd=tmp_path, env=environment, check=True)


def test_is_stored_with_clean_outputs(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert outputs and all(output["output_type"] != "error" for output in outputs)
    for output in outputs:
        text = "".join(output.get("text", output.get("data", {}).get("text/plain", "")))
        assert not re.search(r"(?<![\w/])/[\w.-]+/[\w.-]+", text), "an absolute path"
    assert path.stat().st_size < 400_000
