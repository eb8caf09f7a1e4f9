"""Picture files, at their full depth."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from . import dicom, formats, nifti
from .limits import Refused, check_memory

NO_IMAGE = "it is a file without an image, such as a report"
_SCANNERS = {formats.DICOM: dicom.pages, formats.NIFTI: nifti.pages}
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_INVERTED, _GREY, _RGB = 0, 1, 2
"""TIFF's photometric interpretations."""


class Frames(NamedTuple):
    """Each page has shape (H, W) or (3, H, W).

    Attributes:
        white: The stored value that became 1. It is 1 if the pages differ in that.
        peak: The largest stored magnitude, in any colour.
    """

    pages: list[Any]
    white: int
    peak: float


def frames(path: Path, grey: bool) -> Frames:
    """In levels from 0 to 1. Floats, and the values of a scanner's image, stay as they are."""
    found, whites, peak = [], set(), 0.0
    for values in _stored(path, grey):
        white = _white(values)
        whites.add(white)
        levels = _levels(values, white)
        if levels.ndim == 3:  # Transparency is dropped.
            levels = levels[..., 0] if levels.shape[-1] < 3 else levels[..., :3]
        peak = max(peak, white * float(abs(levels).max(initial=0)))
        if levels.ndim == 3:
            levels = levels @ _LUMA if grey else np.moveaxis(levels, -1, 0)
        if not np.isfinite(levels).all():
            raise Refused("it has pixels that are NaN or infinite; fill them in or remove the file")
        found.append(np.ascontiguousarray(levels))
    return Frames(found, whites.pop() if len(whites) == 1 else 1, peak)


def _stored(path: Path, grey: bool) -> list[Any]:
    """With any colours last."""
    if (kind := formats.signed_format(path)) in _SCANNERS:
        return _SCANNERS[kind](path)
    with path.open("rb") as file:
        is_tiff = file.read(2) in (b"II", b"MM")
    return (_deep_tiff(path) if is_tiff else None) or _by_pillow(path, grey)


def _levels(values: Any, white: int) -> Any:
    if values.dtype.kind in "fbc":
        with np.errstate(over="ignore"):
            return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)
    return values.astype(np.float32) / white


def _white(values: Any) -> int:
    if values.dtype.kind not in "iu":
        return 1
    top = int(np.iinfo(values.dtype).max)
    # 16 bits are often kept in wider integers.
    return min(top, 65535) if values.max() <= 65535 else top


def _deep_tiff(path: Path) -> list[Any] | None:
    """Pillow would cut its colours to 8 bits, reads no float64, and misses planes."""
    import tifffile  # It loads imagecodecs.

    with tifffile.TiffFile(path) as file:
        first = file.pages.first
        stacked = first.photometric == _GREY and (file.is_imagej or first.samplesperpixel > 2)
        if first.bitspersample <= 8 and not stacked:
            return None
        return [plane for series in file.series for plane in _planes(series)]


def _planes(series: Any) -> list[Any]:
    check_memory(series.shape)
    page, values = series.keyframe, series.asarray()
    values = values.reshape(-1, *page.shape)
    if values.dtype.kind == "u" and page.bitspersample < 8 * values.itemsize:
        values = values / (2**page.bitspersample - 1)
    if page.photometric == _INVERTED:
        values = ~values if values.dtype.kind == "u" else 1 - values
    elif page.photometric not in (_GREY, _RGB):
        raise Refused("its colours are neither grey nor RGB; convert it")
    if "S" not in page.axes:
        return list(values.reshape(-1, *page.shape[-2:]))
    values = np.moveaxis(values, 1 + page.axes.index("S"), -1)
    if page.photometric == _RGB or any(page.extrasamples):
        return list(values)
    return list(np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:3]))


def _by_pillow(path: Path, grey: bool) -> list[Any]:
    # Given a name, Pillow maps some TIFFs into memory and then turns them wrongly.
    with path.open("rb") as file, Image.open(file) as image:
        # The further frames of a camera's JPEG are previews.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        check_memory((count, image.height, image.width))
        deep = _deep_colour(path, image)
        if deep is not None:
            return [deep]
        # Pillow stretches a deep PGM from the white that it states.
        stretched = image.format == "PPM" and image.mode == "I" and _stated_white(image) < 65535
        found = []
        for _, frame in zip(range(count), ImageSequence.Iterator(image), strict=False):
            upright = ImageOps.exif_transpose(frame)
            if upright.mode[0] not in "IF":
                has_colour = upright.mode not in ("1", "L", "LA") and not grey
                upright = upright.convert("RGB" if has_colour else "L")
            found.append(np.asarray(upright))
        return [values / 65535 for values in found] if stretched else found


def _stated_white(image: Any) -> int:
    last = image.tile[0][3][-1]
    return last if isinstance(last, int) else 65535


def _deep_colour(path: Path, image: Any) -> Any | None:
    """A PNG or PPM with 16 bits in several channels, which Pillow would cut to 8."""
    if image.format not in ("PNG", "PPM") or image.mode[0] in "IF":
        return None
    _, _, offset, arguments = image.tile[0]
    if image.format == "PNG" and ";16" in arguments:
        import imagecodecs  # It is slow to load.

        return imagecodecs.png_decode(path.read_bytes())
    if image.format == "PPM" and isinstance(arguments[-1], int) and arguments[-1] > 255:
        content = path.read_bytes()
        plain = content.startswith(b"P3")
        body = content[offset:]
        values = np.array(body.split(), int) if plain else np.frombuffer(body, ">u2")
        values = values.reshape(image.height, image.width, 3)
        return values if arguments[-1] == 65535 else values / arguments[-1]
    return None
