"""A user's image file as an array in [0, 1]: (H, W) if grey and (H, W, 3) if colour."""

import contextlib
import struct
import sys
import warnings
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageOps
from tifffile import EXTRASAMPLE, PHOTOMETRIC

LONGEST_SIDE = 1024
MOST_PIXELS = 175_000_000  # just under the size at which Pillow refuses a file

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COLOURS: dict[int, int] = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_MOST_BANDS = 16
_TOO_LARGE = f"it has over {MOST_PIXELS // 10**6} megapixels. Crop or shrink it first."
_PLAIN_TIFF = "Save it as an uncompressed TIFF."


class _RefusalError(Exception):
    """Why a file is not read, and the cure."""


def read_photograph(path: str | Path) -> np.ndarray:
    """Transparent parts become white, and a large image is shrunk to keep the demo short."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            is_tiff = file.read(4) in _TIFF_MARKS
        image = _read_tiff(path) if is_tiff else _on_white(*_decode_with_pillow(path))
    except _RefusalError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    except Image.DecompressionBombError:
        raise ValueError(f"Cannot read {path}: {_TOO_LARGE}") from None
    except (OSError, ValueError, SyntaxError, IndexError, struct.error) as error:
        message = f"Cannot read {path} as an image ({error}). Pass a PNG, JPEG or TIFF file."
        raise ValueError(message) from error

    factor = -(-max(image.shape[:2]) // LONGEST_SIDE)
    if factor > 1:
        print(f"Shrinking the image {factor}-fold to keep the demo short.", file=sys.stderr)
        planes = [Image.fromarray(plane).reduce(factor) for plane in np.moveaxis(image, 2, 0)]
        image = np.dstack([np.asarray(plane) for plane in planes])
    return image[..., 0] if np.all(image == image[..., :1]) else image


def _read_tiff(path: Path) -> np.ndarray:
    """tifffile keeps every bit but applies no tag; Pillow knows more codecs and colour spaces."""
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        _check_layout(page, len(tiff.pages))
        pixels = None
        if page.photometric in _COLOURS and page.bitspersample >= 8:
            with contextlib.suppress(Exception):  # a missing codec fails in a way of its own
                pixels = page.asarray().reshape(page.shaped)
        orientation = page.tags.valueof("Orientation", 1)
    if pixels is None:
        return _read_tiff_with_pillow(path, page)

    # From (planes, depth, height, width, samples), of which the first or the last is 1.
    pixels = np.moveaxis(pixels[:, 0], 0, -1).reshape(page.imagelength, page.imagewidth, -1)
    pixels, count = _upright(pixels, orientation), _colour_count(page)
    kind = page.extrasamples[0] if page.extrasamples else EXTRASAMPLE.UNASSALPHA
    has_alpha = pixels.shape[2] > count and kind != EXTRASAMPLE.UNSPECIFIED
    alpha = pixels[..., count:] if has_alpha else None
    return _on_white(pixels[..., :count], alpha, page.photometric, kind == EXTRASAMPLE.ASSOCALPHA)


def _colour_count(page: tifffile.TiffPage) -> int:
    is_untagged_rgb = page.photometric == PHOTOMETRIC.MINISBLACK and page.samplesperpixel == 3
    return 3 if is_untagged_rgb else _COLOURS[page.photometric]


def _check_layout(page: tifffile.TiffPage, pages: int) -> None:
    if page.imagelength * page.imagewidth * page.imagedepth > MOST_PIXELS:
        raise _RefusalError(_TOO_LARGE)
    # `tifffile.imwrite` saves an (H, W, bands) array that is not RGB as H narrow pages.
    is_sliced = pages > page.imagewidth and page.imagewidth <= _MOST_BANDS
    extras = page.samplesperpixel - _colour_count(page) if page.photometric in _COLOURS else 0
    if is_sliced or extras not in (0, 1):
        bands = page.imagewidth if is_sliced else page.samplesperpixel
        raise _RefusalError(f"it has {bands} bands. Save one as grey, or three as RGB.")
    if (count := pages * page.imagedepth) > 1:
        print(f"Reading the first of the file's {count} images.", file=sys.stderr)


def _read_tiff_with_pillow(path: Path, page: tifffile.TiffPage) -> np.ndarray:
    try:
        if page.bitspersample > 16 and page.parent.byteorder == ">":
            raise ValueError("big-endian samples")  # Pillow would swap their bytes twice
        colour, alpha = _decode_with_pillow(path)
    except (OSError, ValueError) as error:
        codec = getattr(page.compression, "name", page.compression)
        raise _RefusalError(
            f"it is damaged, or its {page.bitspersample}-bit samples with compression {codec} "
            f"have no decoder here. {_PLAIN_TIFF}"
        ) from error
    # Pillow inverts min-is-white samples only up to 8 bits.
    is_inverted = page.photometric == PHOTOMETRIC.MINISWHITE and colour.itemsize > 1
    return _on_white(colour, alpha, PHOTOMETRIC.MINISWHITE if is_inverted else None)


def _decode_with_pillow(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """The colour and the alpha, upright and with channels last."""
    quiet = warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning)
    with quiet, Image.open(path) as file:
        if file.width * file.height > MOST_PIXELS:
            raise _RefusalError(_TOO_LARGE)
        is_cut = any(";16" in str(tile.args) for tile in file.tile) and file.format != "BMP"
        image = ImageOps.exif_transpose(file)
    if image.mode == "F" or image.mode.startswith("I"):
        return np.atleast_3d(np.asarray(image)), None
    mode, has_alpha = "L" if image.mode in ("1", "L") else "RGB", image.has_transparency_data
    pixels = np.atleast_3d(np.asarray(image.convert("RGBA" if has_alpha else mode)))
    if is_cut and pixels[..., :3].max() < 64:
        raise _RefusalError(
            f"only the top 8 of its 16 bits can be read, and they are nearly black. {_PLAIN_TIFF}"
        )
    return pixels[..., :3], pixels[..., 3:] if has_alpha else None


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels


def _on_white(
    colour: np.ndarray,
    alpha: np.ndarray | None,
    photometric: int | None = None,
    is_premultiplied: bool = False,
) -> np.ndarray:
    """Grey or RGB in [0, 1], from the samples as they are stored."""
    if colour.dtype.kind == "c":
        raise _RefusalError("its samples are complex. Save their magnitude.")
    if not all(np.isfinite(part).all() for part in (colour, alpha) if part is not None):
        raise _RefusalError("it holds NaN or infinity. Replace them, as `numpy.nan_to_num` does.")
    is_ink = photometric == PHOTOMETRIC.SEPARATED
    image = _unit_range(colour, is_full=is_ink)
    opacity = None
    if alpha is not None:
        # A short alpha shows by being opaque somewhere, at a depth that holds the colour too.
        is_short = alpha.max() in (255, 1023, 4095, 16383) and alpha.max() >= colour.max()
        opacity = _unit_range(alpha, is_full=not is_short)
        if is_premultiplied:
            image = _unit_range(np.minimum(colour / np.where(alpha > 0, alpha, 1), 1))
    if is_ink:
        image = (1 - image[..., :3]) * (1 - image[..., 3:])
    elif photometric == PHOTOMETRIC.MINISWHITE:
        image = 1 - image
    return image if opacity is None else opacity * image + (1 - opacity)


def _unit_range(pixels: np.ndarray, is_full: bool = False) -> np.ndarray:
    """A 16-bit file often holds 10 or 12 bits, and a floating-point one has no fixed range."""
    black = min(float(pixels.min()), 0)
    white = float(pixels.max()) - black
    if pixels.dtype.kind in "iu":
        is_full |= pixels.dtype == np.uint8
        white = np.iinfo(pixels.dtype).max if is_full else 2 ** int(white).bit_length() - 1
    image = pixels.astype(np.float64 if pixels.itemsize > 4 else np.float32)
    image -= black
    image /= max(white, 1)
    return image.astype(np.float32, copy=False)
