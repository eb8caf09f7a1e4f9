"""Writing an array or a picture in the format that the file's name asks for."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import torch
from PIL import Image

from torchadmm._support.atomic import replacing

_BINARY: dict[str, Callable[[BinaryIO, Any, str], None]] = {
    ".npy": lambda file, array, name: np.save(file, array),
    ".npz": lambda file, array, name: np.savez_compressed(file, **{name: array}),
    ".pt": lambda file, array, name: torch.save(torch.from_numpy(array), file),
    ".mat": lambda file, array, name: scipy.io.savemat(file, {name: array}),
}
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
ARRAY_SUFFIXES = list(_BINARY)
PICTURE_SUFFIXES = [".png", ".tif", ".tiff", ".pgm", ".bmp", ".jpg", ".jpeg"]
_BRIGHTEST = 1.5
"""Recovered grey levels overshoot 1 a little. Beyond this they are on another scale."""
_UNDERSHOOT = 0.25
"""Of the largest value. Lower ones are no ringing, but part of the scale, as in Hounsfield's."""


def check_writable(
    path: Path,
    inputs: Sequence[Path],
    flag: str = "--output",
    is_complex: bool = False,
    suffixes: Sequence[str] = (),
) -> None:
    """Refuse before the work is done, not after."""
    suffixes = suffixes or ([*_BINARY] if is_complex else [*_BINARY, *_DELIMITERS])
    if path.suffix.lower() not in suffixes:
        reason = " to hold complex numbers" * is_complex
        raise ValueError(f"{flag} must end in one of {', '.join(suffixes)}{reason}; got {path}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{flag}: there is no folder {path.parent}")
    for other in inputs:
        if path.resolve() == other.resolve() or (
            path.exists() and other.exists() and path.samefile(other)
        ):
            raise ValueError(f"{flag} {path} is one of the other files, which would be lost")


def write_picture(path: Path, channels: Any) -> None:
    """From shape (1 or 3, H, W). TIFF keeps floats; the others get 8 bits, clipped to [0, 1]."""
    levels = abs(channels) if np.iscomplexobj(channels) else channels
    levels = levels[0] if len(levels) == 1 else np.moveaxis(levels, 0, -1)
    with replacing(path) as file:
        if path.suffix.lower() in (".tif", ".tiff"):
            import tifffile

            tifffile.imwrite(file, levels, photometric="rgb" if levels.ndim == 3 else "minisblack")
            return
        low, top = float(levels.min()), float(levels.max())
        low = low if low < min(-_BRIGHTEST, -_UNDERSHOOT * top, top) else 0.0
        if low or top > _BRIGHTEST or 0 < top < 1 / 16:
            ends = f"white stands for {top:.4g}" + f", and black for {low:.4g}" * bool(low)
            print(f"{path}: {ends}; .tif or .npy keep the values", file=sys.stderr)
            levels = (levels - low) / (top - low)
        picture = Image.fromarray((255 * levels.clip(0, 1)).round().astype(np.uint8))
        picture.save(file, Image.registered_extensions()[path.suffix.lower()], quality=95)


def write_array(path: Path, array: Any, name: str = "signals") -> None:
    suffix, digits = path.suffix.lower(), "%.9g" if array.dtype == np.float32 else "%.17g"
    with replacing(path) as file:
        if suffix in _BINARY:
            _BINARY[suffix](file, array, name)
        else:
            np.savetxt(file, array + 0.0, digits, _DELIMITERS[suffix])
