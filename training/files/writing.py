"""Writing an array in the format that the file's name asks for."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import torch

from torchadmm._support.atomic import check_room, replacing

_BINARY: dict[str, Callable[[BinaryIO, Any, str], None]] = {
    ".npy": lambda file, array, name: np.save(file, array),
    ".npz": lambda file, array, name: np.savez_compressed(file, **{name: array}),
    ".pt": lambda file, array, name: torch.save(torch.from_numpy(array), file),
    ".mat": lambda file, array, name: scipy.io.savemat(file, {name: array}),
}
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
ARRAY_SUFFIXES = list(_BINARY)


def check_writable(
    path: Path,
    inputs: Sequence[Path],
    flag: str = "--output",
    is_complex: bool = False,
    suffixes: Sequence[str] = (),
) -> None:
    """Raise if the file could not be written, or is an input. Call it before the work."""
    suffixes = suffixes or ([*_BINARY] if is_complex else [*_BINARY, *_DELIMITERS])
    if path.suffix.lower() not in suffixes:
        reason = " to hold complex numbers" * is_complex
        raise ValueError(f"{flag} must end in one of {', '.join(suffixes)}{reason}; got {path}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{flag}: there is no folder {path.parent}")
    check_distinct([path], inputs, flag)
    check_room(path)


def check_distinct(outputs: Sequence[Path], others: Sequence[Path], flag: str = "--output") -> None:
    """Raise if an output is one of the other files, under any name or link."""

    def identity(path: Path) -> object:
        return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()

    taken = set(map(identity, others))
    for path in outputs:
        if identity(path) in taken:
            raise ValueError(f"{flag} {path} is also an input or another output, and would be lost")


def write_array(path: Path, array: Any, name: str = "signals") -> None:
    suffix, digits = path.suffix.lower(), "%.9g" if array.dtype == np.float32 else "%.17g"
    with replacing(path) as file:
        if suffix in _BINARY:
            _BINARY[suffix](file, array, name)
        else:
            np.savetxt(file, array + 0.0, digits, _DELIMITERS[suffix])
