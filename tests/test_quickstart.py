import re
import struct
import subprocess
import sys
import zlib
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


DEEP, DEEP_GREY = COLOUR.astype(np.uint16) * 257, GREY.astype(np.uint16) * 257
TWELVE, FULL = np.round(COLOUR / 255 * 4095).astype(np.uint16), np.full_like(DEEP_GREY, 65535)
INKS = np.dstack([255 - COLOUR, GREY // 2])
PRINTED = np.asarray(Image.frombytes("CMYK", GREY.shape[::-1], INKS.tobytes()).convert("RGB"))
RGB, WHITE = {"photometric": "rgb"}, {"photometric": "miniswhite"}
TIFFS = {
    "float64": (GREY / 255, {}, GREY),
    "float16": ((GREY / 255).astype(np.float16), {}, GREY),
    "huge values": (GREY * 1e300, {}, GREY / GREY.max() * 255),
    "big-endian": (DEEP, RGB | {"byteorder": ">", "compression": "zlib"}, COLOUR),
    "planar": (np.moveaxis(COLOUR / 255, 2, 0), RGB | {"planarconfig": "separate"}, COLOUR),
    "cmyk": (INKS.astype(np.uint16) * 257, {"photometric": "separated"}, PRINTED),
    "min-is-white": (65535 - DEEP_GREY, WHITE, GREY),
    "8-bit min-is-white": (255 - GREY, WHITE, GREY),
    "bilevel": (GREY > 99, WHITE, 255 * (GREY <= 99)),
    "palette": (
        GREY,
        {"colormap": np.tile(257 * np.arange(256, dtype="u2")[::-1], (3, 1))},
        255 - GREY,
    ),
    "12 bits, 16-bit alpha": (np.dstack([TWELVE, FULL]), RGB, COLOUR),
    "12 bits, 12-bit alpha": (np.dstack([TWELVE, FULL // 16]), RGB, COLOUR),
    "faint": (np.dstack([DEEP, FULL // 5]), RGB, COLOUR / 5 + 204),
    "premultiplied": (
        np.dstack([DEEP, FULL]) // 5,
        RGB | {"extrasamples": ["assocalpha"]},
        COLOUR / 5 + 204,
    ),
    "padded": (np.dstack([DEEP, 0 * FULL]), RGB | {"extrasamples": ["unspecified"]}, COLOUR),
    "stack": (np.stack([GREY, OPAQUE]), {}, GREY),
}


@pytest.mark.parametrize("name", TIFFS)
def test_tiff_kinds_under_any_suffix(tmp_path, name):
    pixels, options, expected = TIFFS[name]
    tifffile.imwrite(tmp_path / "scan.dat", pixels, **options)
    np.testing.assert_allclose(255 * read_photograph(tmp_path / "scan.dat"), expected, atol=0.51)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_pillow_turns_a_png(tmp_path, orientation):
    tifffile.imwrite(tmp_path / "a.tif", DEEP, extratags=[(274, "H", 1, orientation, True)])
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(COLOUR).save(tmp_path / "a.png", exif=exif)
    Image.fromarray(COLOUR).save(tmp_path / "lzw.tif", exif=exif, compression="tiff_lzw")
    expected = read_photograph(tmp_path / "a.png")
    for name in "a.tif", "lzw.tif":
        np.testing.assert_allclose(read_photograph(tmp_path / name), expected, atol=1e-6)


def test_compressed_min_is_white(tmp_path):
    Image.fromarray(65535 - DEEP_GREY).save(tmp_path / "a.tif", compression="tiff_lzw")
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        tiff.pages.first.tags["PhotometricInterpretation"].overwrite(0)
    np.testing.assert_allclose(read_photograph(tmp_path / "a.tif"), GREY / 255, atol=1e-6)


def test_a_large_image_is_shrunk_by_averaging(tmp_path):
    wide = np.tile(GREY, 10)
    Image.fromarray(wide).save(tmp_path / "a.png")
    expected = wide.reshape(len(wide) // 2, 2, -1, 2).mean(axis=(1, 3)) / 255
    np.testing.assert_allclose(read_photograph(tmp_path / "a.png"), expected, atol=1e-6)


def write_deep_png(path, pixels, size=None):
    """Pillow writes no 16-bit colour."""
    header = struct.pack(">IIBBBBB", *(size or pixels.shape[1::-1]), 16, 2, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    chunks = b"IHDR" + header, b"IDAT" + rows, b"IEND"
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


def test_deep_colour_png(tmp_path):
    write_deep_png(tmp_path / "a.png", DEEP)
    np.testing.assert_allclose(read_photograph(tmp_path / "a.png"), COLOUR / 255, atol=1e-6)


def write_cut_tiff(path):
    tifffile.imwrite(path, DEEP, photometric="rgb", compression="zlib")
    path.write_bytes(path.read_bytes()[:2000])


FIVE = np.dstack([DEEP_GREY] * 5)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_text("no image"), "Pass a PNG"),
        (lambda path: path.write_bytes(b"II*\0"), "Pass a PNG"),
        (lambda path: None, "No such file"),
        (write_cut_tiff, "damaged"),
        (lambda path: tifffile.imwrite(path, FIVE), "5 bands. Save"),
        (lambda path: tifffile.imwrite(path, FIVE, planarconfig="contig"), "5 bands. Save"),
        (lambda path: tifffile.imwrite(path, GREY * np.nan), "NaN or infinity. Replace"),
        (lambda path: tifffile.imwrite(path, GREY * 1j), "complex. Save"),
        (lambda path: tifffile.imwrite(path, shape=(10**4, 20000), dtype="u1"), "megapixels. Crop"),
        (lambda path: write_deep_png(path, DEEP, (10**4, 20000)), "megapixels. Crop"),
        (lambda path: write_deep_png(path, TWELVE), "nearly black. Save"),
    ],
)
def test_a_refusal_is_one_line_with_the_cause_and_the_cure(tmp_path, write, message):
    write(tmp_path / "image")
    with pytest.raises(ValueError, match=rf"^Cannot read .*{message}.*\Z"):
        read_photograph(tmp_path / "image")


def test_demo_restores_a_users_image(tmp_path):
    Image.fromarray(COLOUR).save(tmp_path / "in.png")
    script = Path(__file__).parents[1] / "notebooks/quickstart.py"
    command = [sys.executable, script, tmp_path / "in.png", "--output", tmp_path / "out.png"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    before, after = map(float, re.findall(r"([\d.]+) dB", printed))
    assert "converged" in printed and after > before + 2
    assert (tmp_path / "out.png").stat().st_size > 0
