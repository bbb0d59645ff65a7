"""A user's image file as an array in [0, 1]: (H, W) if grey and (H, W, 3) if colour."""

import sys
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageOps

LONGEST_SIDE = 1024


def read_photograph(path):
    """Transparent parts become white, and a large image is shrunk to keep the demo short."""
    path = Path(path).expanduser()
    try:
        image = _unit_range(_decode(path))
    except (OSError, ValueError, SyntaxError) as error:
        message = f"Cannot read {path} as an image ({error}). Pass a PNG, JPEG or TIFF file."
        raise ValueError(message) from error

    image = np.atleast_3d(image)
    if image.shape[2] in (2, 4):
        colour, alpha = image[..., :-1], image[..., -1:]
        image = alpha * colour + (1 - alpha)
    factor = -(-max(image.shape[:2]) // LONGEST_SIDE)
    if factor > 1:
        print(f"Shrinking the image {factor}-fold to keep the demo short.", file=sys.stderr)
        planes = [Image.fromarray(plane).reduce(factor) for plane in np.moveaxis(image, 2, 0)]
        image = np.stack(planes, axis=2)
    return image[..., 0] if np.all(image == image[..., :1]) else image


def _decode(path):
    if path.suffix.lower() in (".tif", ".tiff"):
        with tifffile.TiffFile(path) as tiff:
            page = tiff.pages[0]
            # Pillow cannot open floating-point colour, and cuts 16-bit colour to 8 bits.
            is_plain = page.compression in tifffile.TIFF.DECOMPRESSORS and page.axes == "YXS"
            if page.bitspersample > 8 and is_plain:
                return page.asarray()
    with Image.open(path) as file:
        image = ImageOps.exif_transpose(file)
        if image.mode == "F" or image.mode.startswith("I"):
            return np.asarray(image)
        return np.asarray(image.convert("RGBA"))


def _unit_range(pixels):
    if not np.isfinite(pixels).all():
        raise ValueError("it holds NaN or infinity")
    image = pixels.astype(np.float32)
    if pixels.dtype == np.uint8:
        return image / 255
    # A 16-bit file often holds 10 or 12 bits, and a floating-point one has no fixed range.
    image -= min(image.min(), 0)
    peak = image.max()
    white = 2 ** np.ceil(np.log2(peak + 1)) - 1 if pixels.dtype.kind in "iu" else peak
    return image / max(white, 1)
