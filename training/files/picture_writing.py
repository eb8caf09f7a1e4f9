"""Writing a picture in the depth and range of the one that it came from."""

import io
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchadmm._support.atomic import replacing

from .pictures import Depth

PICTURE_SUFFIXES = [".png", ".tif", ".tiff", ".pgm", ".bmp", ".jpg", ".jpeg"]
_PNG_HEADER = 33
"""Its length, with the signature."""


def span(images: Sequence[Any]) -> tuple[float, float]:
    """The levels that become black and white in all these images, whose type has no `ends`."""
    ends = np.array([np.quantile(levels, [0, 0.01, 0.99, 1]) for levels in images])
    (lowest, low), (high, highest) = ends[:, :2].min(0), ends[:, 2:].max(0)
    # Recovered levels ring a little, so a few that lie not far beyond 0 and 1 are clipped.
    white = 1.0 if 1 / 16 <= highest <= 1.5 and high <= 1.05 else highest
    black = 0.0 if lowest >= -0.25 * white and low >= -0.05 * white else lowest
    return black, white if white > black else black + 1


def write_picture(
    path: Path, levels: Any, depth: Depth | None, ends: tuple[float, float], label: str = ""
) -> None:
    """From shape (H, W) or (H, W, 3). A TIFF holds any depth, and so needs no `ends`.

    With no depth, as for an array, a TIFF gets floats and the others 8 bits.
    """
    suffix = path.suffix.lower()
    if suffix in (".tif", ".tiff"):
        dtype, white, _ = depth or Depth()
        values = levels.astype(float) * white
    else:
        is_deep = suffix in (".png", ".pgm") and depth is not None and depth.dtype.itemsize > 1
        dtype = np.dtype(np.uint16 if is_deep else np.uint8)
        values = np.interp(levels, ends, (0, np.iinfo(dtype).max))
    if dtype.kind in "iu":
        values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    with replacing(path) as file:
        file.write(_encoded(values.astype(dtype, order="C"), suffix, label))


def _encoded(values: Any, suffix: str, label: str) -> bytes:
    """In memory, since Pillow and tifffile do not notice when a disk fills up."""
    import imagecodecs  # These are slow to load.
    import tifffile

    if suffix == ".png":  # Pillow writes no colours in 16 bits, here or in a PGM.
        content = bytes(imagecodecs.png_encode(values))
        return content[:_PNG_HEADER] + _comment(label) + content[_PNG_HEADER:]
    if suffix == ".pgm":
        header = 3 + values.ndim, values.shape[1], len(values), np.iinfo(values.dtype).max
        return b"P%d\n%d %d\n%d\n" % header + values.astype(f">u{values.itemsize}").tobytes()
    file = io.BytesIO()
    if suffix in (".tif", ".tiff"):
        tifffile.imwrite(file, values, photometric="rgb" if values.ndim == 3 else "minisblack")
    else:
        Image.fromarray(values).save(file, Image.registered_extensions()[suffix], quality=95)
    return file.getvalue()


def has_label(path: Path, label: str) -> bool:
    """Whether `write_picture` gave this PNG that label. An editor would drop or move it."""
    with path.open("rb") as file:
        return file.read(200).startswith(_comment(label), _PNG_HEADER)


def _comment(label: str) -> bytes:
    chunk = f"tEXtSoftware\0torchadmm {label}".strip().encode()
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
