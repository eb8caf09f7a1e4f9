"""What NumPy, SciPy and torch save."""

import pickle
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
import torch

from torchadmm._support.archives import read_archive, read_tensors

from .contents import Contents, Entry
from .limits import Refused, check_memory

_PICKLED = "it holds pickled Python objects, which could run code; save plain numbers"
_TOO_OLD = (
    "it has the format from before torch 1.6, which this torch cannot read safely; load it and "
    "save it again with torch 2.14 or earlier"
)


def npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, dtype = _header(file)
    if dtype.hasobject:
        raise Refused(_PICKLED)
    return {"": Entry(shape, lambda: np.load(path, mmap_mode="r", allow_pickle=False))}


def npz(path: Path) -> Contents:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)

    def read(name: str) -> Any:
        if headers[name][1].hasobject:
            raise Refused(_PICKLED)
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    contents = {
        name: Entry(shape, partial(read, name)) if dtype.kind not in "SU" else Entry()
        for name, (shape, dtype) in headers.items()
    }
    if {"format", "shape", "data"} <= set(headers) and headers["format"][1].kind in "SU":
        for shape, dtype in headers.values():
            check_memory(shape, dtype.itemsize)
        return {"": Entry(tuple(read("shape")), lambda: scipy.sparse.load_npz(path))}
    return contents


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def tensors(path: Path) -> Contents:
    check_memory([path.stat().st_size // 8])
    try:
        with path.open("rb") as file:  # Given a name, torch would go by its suffix.
            content = read_archive(path) if zipfile.is_zipfile(file) else read_tensors(file)
    except pickle.UnpicklingError as error:
        raise Refused(_TOO_OLD if "zipfile format" in str(error) else _PICKLED) from None
    return dict(_leaves(content, ()))


def _leaves(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, Entry]]:
    """An entry of nested dictionaries is named `outer.inner`."""
    name = ".".join(keys) or "tensor"
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(item, (*keys, str(key)))
    elif isinstance(value, torch.Tensor):
        yield name, Entry(tuple(value.shape), partial(_as_array, value))
    else:
        yield name, Entry()


def _as_array(tensor: torch.Tensor) -> Any:
    tensor = tensor.detach().to_dense().resolve_conj().resolve_neg()
    narrow = tensor.is_floating_point() and tensor.element_size() < 4
    return (tensor.float() if narrow else tensor).numpy()
