import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image

from notebooks.photographs import read_photograph

COLOUR = skimage.data.astronaut()[:192:2, 128:352:2]
GREY = COLOUR[..., 1]
OPAQUE = np.full_like(GREY, 255)


@pytest.mark.parametrize(
    "name, pixels, expected",
    [
        ("grey.png", GREY, GREY),
        ("colour.png", COLOUR, COLOUR),
        ("alpha.png", np.dstack([COLOUR, OPAQUE]), COLOUR),
        ("clear.png", np.dstack([GREY, 0 * OPAQUE]), OPAQUE),
        ("deep.png", GREY.astype(np.uint16) * 257, GREY),
        ("deep.tif", COLOUR.astype(np.uint16) * 257, COLOUR),
        ("float.tif", (COLOUR / 255).astype(np.float32), COLOUR),
    ],
)
def test_image_kinds(tmp_path, name, pixels, expected):
    if name.endswith("tif"):
        tifffile.imwrite(tmp_path / name, pixels, photometric="rgb")
    else:
        Image.fromarray(pixels).save(tmp_path / name)
    np.testing.assert_allclose(read_photograph(tmp_path / name), expected / 255, atol=1e-6)


def test_unreadable_file(tmp_path):
    (tmp_path / "text.png").write_text("no image")
    with pytest.raises(ValueError, match="Cannot read"):
        read_photograph(tmp_path / "text.png")


def test_demo_restores_a_users_image(tmp_path):
    Image.fromarray(COLOUR).save(tmp_path / "in.png")
    script = Path(__file__).parents[1] / "notebooks/quickstart.py"
    command = [sys.executable, script, tmp_path / "in.png", "--output", tmp_path / "out.png"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    before, after = map(float, re.findall(r"([\d.]+) dB", printed))
    assert "converged" in printed and after > before + 2
    assert (tmp_path / "out.png").stat().st_size > 0
