"""From a file's name to a checked array."""

import contextlib
import errno
import importlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL.Image import DecompressionBombError
from torch import Tensor

from torchadmm._support.extras import MissingExtra

from . import bart, formats, matlab, matrix_market, octave, python_files, text
from .contents import OPTIONS, Contents, chosen
from .decoding import read_lines
from .limits import Refused
from .pictures import NO_IMAGE, frames

_CONTENTS: dict[str, Callable[[Path], Contents]] = {
    "NumPy": python_files.npy,
    "NumPy archive": python_files.npz,
    "torch": python_files.tensors,
    "MATLAB": matlab.variables,
    "HDF5": lambda path: _loaded("hdf5").datasets(path),
    "Matrix Market": matrix_market.matrix,
    "Octave": octave.variables,
    "BART": bart.array,
}
_ROWS_AT_A_TIME = 4096
_NOT_THE_FILES_FAULT = errno.EACCES, errno.EPERM, errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def read_array(
    source: str | os.PathLike[str],
    *,
    columns: int | None = None,
    name: str = "file",
    allow_complex: bool = False,
) -> np.ndarray[Any, Any]:
    """Read a table of finite real numbers, from a file whose content tells its format.

    That may be NumPy's, SciPy's, torch's, MATLAB's, Octave's, HDF5, Matrix Market, .xlsx, text or
    a grey picture, and may be gzipped. It runs no code. A sparse matrix comes back dense.

    Args:
        source: The path, then any options, each after a colon: the name of an array, or
            `transpose`, `index`, `no-index`, `header`, `no-header` or `decimal-comma`.
        columns: How many the table must have.
        name: What to call the file in a message.
        allow_complex: Accept complex numbers too.

    Raises:
        ValueError: If the meaning is unclear, with the cause, the place and the remedy.
    """
    path, words = locate(source, name)
    with errors_naming(name, path):
        array = _checked(path, words, columns, finite=True)
        if array.ndim > 2:
            raise Refused(f"it has shape {array.shape}; expected a table with rows and columns")
        if np.iscomplexobj(array) and not allow_complex:
            raise Refused("it holds complex numbers; expected real numbers")
    array = array.T if array.shape == (columns, 1) else array  # A vector, one value a line.
    _check_width(array, columns, source, f"{name}: {path}")
    return np.asarray(array)


def read_grid(source: str | os.PathLike[str], name: str, finite: bool = True) -> Any:
    """An array of any shape, real or complex. Of a colour picture, the channels come first."""
    path, words = locate(source, name)
    with errors_naming(name, path):
        return _checked(path, words, None, finite)


def array_names(source: str) -> dict[str, tuple[int, ...]]:
    """The names and shapes of an HDF5 file's datasets; none, for any other file."""
    if not (path := Path(source).expanduser()).is_file():
        return {}
    with errors_naming("measurements", path):
        found = _CONTENTS["HDF5"](path) if formats.signed_format(path) == "HDF5" else {}
    return {name: entry.shape for name, entry in found.items()}


def read_named(
    source: str | os.PathLike[str], name: str, needed: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Any]:
    """Several real arrays of one file. They may hold infinities."""
    file, words = locate(source, name)
    with errors_naming(name, file), formats.unpacked(file) as path:
        kind = formats.format_of(path)
        contents = _CONTENTS[kind](path) if kind in _CONTENTS else {}
        present = [key for key, entry in contents.items() if key and entry.read]
        if words:
            raise Refused(f"it is read as a whole, so {words[0]!r} means nothing")
        if not set(needed) <= set(present):
            raise Refused(
                f"it must hold arrays named {', '.join(needed)}, as np.savez writes them; "
                f"it has {', '.join(present) or 'none with a name'}"
            )
        keys = [key for key in (*needed, *optional) if key in present]
        arrays = {key: chosen(contents, [key], file)[0] for key in keys}
        for key, array in arrays.items():
            if array.dtype.kind not in "biuf" or not array.size:
                raise Refused(
                    f"its {key} must hold real numbers; got {array.size} of {array.dtype}"
                )
    single = {key for key, array in arrays.items() if array.dtype.str[1:] in ("f2", "f4")}
    return {key: np.array(a, np.float32 if key in single else float) for key, a in arrays.items()}


@contextlib.contextmanager
def errors_naming(name: str, path: Path, kind: str = "file") -> Iterator[None]:
    """Whatever a library raises becomes one message that names the file."""
    try:
        yield
    except (Refused, MissingExtra) as error:
        raise ValueError(f"{name}: {path}: {error}") from None
    except MemoryError:
        raise ValueError(f"{name}: {path}: it is too large for the free memory") from None
    except DecompressionBombError as error:
        raise ValueError(f"{name}: {path}: it is too large; split it ({error})") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _NOT_THE_FILES_FAULT:
            raise type(error)(f"{name}: {path}: {error.strerror}") from None
        raise ValueError(f"{name}: {path}: this {kind} is truncated or damaged ({error})") from None


def _checked(path: Path, words: list[str], columns: int | None, finite: bool) -> Any:
    array, options = _read(path, words, columns)
    array = np.atleast_2d(array)[..., int("index" in options) :]
    if array.dtype.kind not in "biufc":
        raise Refused(f"it holds values of type {array.dtype}; expected numbers")
    if not array.size:
        raise Refused(f"its array is empty, with shape {array.shape}")
    if finite:
        _check_finite(array)
    return array.swapaxes(-1, -2) if "transpose" in options else array


def _read(source: Path, words: list[str], columns: int | None) -> tuple[Any, set[str]]:
    """The array, and the options that are still to be applied to it."""
    with formats.unpacked(source) as path:
        kind = formats.format_of(path)
        if kind in _CONTENTS:
            array, words = chosen(_CONTENTS[kind](path), words, source)
            return array, set(words)
        lines, shown = read_lines(path), str(source)
        if kind == formats.WORKBOOK:
            asked = words
            lines, words = _loaded("spreadsheet").sheet_lines(path, asked, source)
            shown = ":".join([shown, *(word for word in asked if word not in words)])
        for word in set(words) - OPTIONS:
            raise Refused(f"{word!r} is not one of the options {', '.join(sorted(OPTIONS))}")
        if kind in formats.IMAGES:
            if not (pages := [levels for levels, _ in frames(path, grey=False)]):
                raise Refused(NO_IMAGE)
            return pages[0] if len(pages) == 1 else np.stack(pages), set(words)
        wanted = None if "transpose" in words else columns
        return text.read(lines, set(words), wanted, shown), set(words) - {"index"}


def _loaded(reader: str) -> Any:
    """A reader whose library is slow to load, and so is imported only when a file needs it."""
    return importlib.import_module(f".{reader}", __package__)


def locate(source: str | os.PathLike[str], name: str) -> tuple[Path, list[str]]:
    """The file, and the options after it. A colon may also be part of the file's name."""
    pieces = os.fspath(source).split(":")
    for count in range(len(pieces), 0, -1):
        path = Path(":".join(pieces[:count])).expanduser()
        for file in (path, Path(f"{path}.cfl")):  # BART names its files without their suffixes.
            if file.is_file():
                return file, pieces[count:]
    if Path(source).is_dir():
        raise IsADirectoryError(f"{name}: {source} is a folder; expected a file")
    raise FileNotFoundError(f"{name}: there is no file {source}")


def take_option(source: str, name: str, choices: Sequence[str]) -> tuple[str, str]:
    """The source without whichever of `choices` it has among its options, and that one or ""."""
    if Path(source).is_dir():
        return source, ""
    words = locate(source, name)[1]
    if len(given := sorted(set(words) & set(choices))) > 1:
        raise ValueError(f"{name}: give one of :{' and :'.join(given)}, not both")
    file = source.rsplit(":", len(words))[0]
    return ":".join([file, *(word for word in words if word not in choices)]), "".join(given)


def _check_finite(array: Any) -> None:
    for first in range(0, len(array), _ROWS_AT_A_TIME):
        if len(bad := np.argwhere(~np.isfinite(array[first : first + _ROWS_AT_A_TIME]))):
            entry = (first + int(bad[0, 0]), *bad[0, 1:].tolist())
            counted = tuple(k + 1 for k in entry)
            place = "row {}, column {}".format(*counted) if array.ndim == 2 else f"entry {counted}"
            value = "NaN" if np.isnan(array[entry]) else "infinite"
            raise Refused(f"{place} is {value}; fill it in or remove the row")


def _check_width(array: Any, columns: int | None, source: Any, subject: str) -> None:
    if columns is None or array.shape[1] == columns:
        return
    problem = (
        f"expected {columns} values in each row, but it has {len(array)} rows of {array.shape[1]}"
    )
    if len(array) == columns:
        problem += f". If each column is one signal, transpose it: give {source}:transpose"
    elif array.shape[1] == columns + 1 and (array[1:, 0].real > array[:-1, 0].real).all():
        problem += f". If the first column is an index, give {source}:index"
    raise ValueError(f"{subject}: {problem}")


def single(array: Any) -> Tensor:
    """A copy in single precision, real or complex."""
    dtype = np.complex64 if array.dtype.kind == "c" else np.float32
    return torch.from_numpy(np.array(array, dtype, order="C"))
