"""Picture files, at their full depth."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from . import formats, medical
from .limits import Refused, check_memory

NO_IMAGE = "it is a file without an image, such as a report"
_SCANNERS = {formats.DICOM: medical.dicom_pages, formats.NIFTI: medical.nifti_pages}
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_INVERTED, _GREY, _RGB = 0, 1, 2
"""TIFF's photometric interpretations."""
_DEEP_WHITE = 65535


class Depth(NamedTuple):
    """The type in which a picture is stored, and the stored value that stands for 1.

    Attributes:
        rounding: The standard deviation that JPEG's quantisation adds, with white as 1.
    """

    dtype: np.dtype[Any] = np.dtype(np.float32)
    white: int = 1
    rounding: float = 0.0

    @property
    def ends(self) -> tuple[float, float] | None:
        """Its lowest and highest level, if 16 bits hold them."""
        if self.dtype.kind == "f" or self.dtype.itemsize > 2:
            return None
        return np.iinfo(self.dtype).min / self.white, np.iinfo(self.dtype).max / self.white


def frames(path: Path, grey: bool) -> list[tuple[Any, Depth]]:
    """Each of shape (H, W) or (3, H, W). Floats, and a scanner's grey values, stay as they are."""
    scanner, found = _SCANNERS.get(formats.signed_format(path) or ""), []
    pages, rounding = scanner(path) if scanner else _deep_tiff(path), 0.0
    if not (scanner or pages):
        pages, rounding = _by_pillow(path, grey)
    for values in pages:
        depth = _depth(values.dtype, has_units=bool(scanner) and values.ndim == 2)
        depth = depth._replace(rounding=rounding)
        with np.errstate(over="ignore"):
            levels = values.astype("c8" if values.dtype.kind == "c" else "f4") / depth.white
        if levels.ndim == 3:  # Transparency is dropped.
            levels = levels[..., 0] if levels.shape[-1] < 3 else levels[..., :3]
        if levels.ndim == 3:
            levels = levels @ _LUMA if grey else np.moveaxis(levels, -1, 0)
        if not np.isfinite(levels).all():
            raise Refused("it has pixels that are NaN or infinite; fill them in or remove the file")
        found.append((np.ascontiguousarray(levels), depth))
    return found


def _depth(dtype: np.dtype[Any], has_units: bool) -> Depth:
    if dtype.kind not in ("u" if has_units else "iu"):
        return Depth(dtype) if dtype == np.float64 and not has_units else Depth()
    # Wider integers mostly hold counts of 16 bits.
    return Depth(np.dtype(dtype.type), 1 if has_units else min(np.iinfo(dtype).max, _DEEP_WHITE))


def _stretched(values: Any, white: int) -> Any:
    """To 16 bits, from a white that the file states."""
    return np.rint(values * (_DEEP_WHITE / white)).astype(np.uint16)


def _deep_tiff(path: Path) -> list[Any]:
    """Pillow would cut its colours to 8 bits, reads no float64, and misses planes."""
    with path.open("rb") as raw:
        if raw.read(2) not in (b"II", b"MM"):
            return []
    import tifffile  # It loads imagecodecs.

    with tifffile.TiffFile(path) as file:
        first = file.pages.first
        stacked = first.photometric == _GREY and (file.is_imagej or first.samplesperpixel > 2)
        if first.bitspersample < 8 or (first.dtype == np.uint8 and not stacked):
            return []
        return [plane for series in file.series for plane in _planes(series)]


def _planes(series: Any) -> list[Any]:
    check_memory(series.shape)
    page, values = series.keyframe, series.asarray()
    values = values.reshape(-1, *page.shape)
    if values.dtype.kind == "u" and page.bitspersample < 8 * values.itemsize:
        values = _stretched(values, 2**page.bitspersample - 1)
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


def _by_pillow(path: Path, grey: bool) -> tuple[list[Any], float]:
    """The frames, and their `Depth.rounding`."""
    # Given a name, Pillow maps some TIFFs into memory and then turns them wrongly.
    with path.open("rb") as file, Image.open(file) as image:
        # The further frames of a camera's JPEG are previews.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        check_memory((count, image.height, image.width))
        if (deep := _deep_colour(path, image)) is not None:
            return [deep], 0.0
        step = min(map(np.mean, getattr(image, "quantization", {}).values()), default=0.0)
        found = []
        for _, frame in zip(range(count), ImageSequence.Iterator(image), strict=False):
            upright = ImageOps.exif_transpose(frame)
            if upright.mode[0] not in "IF":
                has_colour = upright.mode not in ("1", "L", "LA") and not grey
                upright = upright.convert("RGB" if has_colour else "L")
            found.append(np.asarray(upright, np.uint16 if upright.mode[0] == "I" else None))
        return found, float(step) / 12**0.5 / 255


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
        return _stretched(values.reshape(image.height, image.width, 3), arguments[-1])
    return None
