"""BART's pairs of files: the numbers in NAME.cfl, and their shape in NAME.hdr."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .contents import Contents, Entry
from .limits import Refused

_SPATIAL = 3
"""Its first dimensions. The next one counts the coils."""


def array(path: Path) -> Contents:
    """Space comes last, with the coils before it. Sizes of 1 are dropped."""
    header, numbers = path.with_suffix(".hdr"), path.with_suffix(".cfl")
    for part in (header, numbers):
        if not part.is_file():
            raise Refused(f"it is one of BART's two files, and {part.name} is missing")
    sizes = _sizes(header)
    if not sizes or min(sizes) < 1 or 8 * math.prod(sizes) != numbers.stat().st_size:
        raise ValueError(f"{numbers.name} does not hold the {sizes} numbers of {header.name}")
    sizes += [1] * (_SPATIAL - len(sizes))
    order = [*range(len(sizes) - 1, _SPATIAL - 1, -1), *range(_SPATIAL)]
    shape = tuple(sizes[k] for k in order if sizes[k] > 1)
    return {"": Entry(shape, partial(_values, numbers, sizes, order))}


def is_volume(source: str) -> bool:
    """Whether it names one of BART's files with three dimensions of space."""
    header = Path(source).with_suffix(".hdr") if source.endswith((".cfl", ".hdr")) else None
    if header is None or not header.with_suffix(".cfl").is_file() or not header.is_file():
        return False
    return sum(size > 1 for size in _sizes(header)[:_SPATIAL]) == _SPATIAL


def _sizes(header: Path) -> list[int]:
    with header.open(errors="replace") as lines:
        rows = (line.split() for line in lines if line.strip() and not line.startswith("#"))
        return [int(size) for size in next(rows, [])]


def _values(path: Path, sizes: list[int], order: list[int]) -> Any:
    values = np.fromfile(path, "<c8").reshape(sizes, order="F").transpose(order).squeeze()
    # The format has no real type, so a mask or a trajectory is stored as complex too.
    return np.ascontiguousarray(values if values.imag.any() else values.real)
