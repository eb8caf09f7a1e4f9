"""Reading what `torch.save` wrote, with checks of our own.

torch does not verify checksums. Up to 2.13 it trusts sparse indices, and later it refuses even the
unsorted ones that SciPy often gives, and that stored models therefore hold.
"""

import io
import threading
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

_DEEPEST = 200
_THEIR_SPARSE = b"torch._utils\n_rebuild_sparse_tensor\n"
"""As a pickle names a function."""
_LOADING = threading.Lock()
"""torch's safe globals belong to all threads, so a load that ends would take ours from another."""


def read_archive(path: Path) -> Any:
    """As `read_tensors`, for a file that must be as torch writes it: zipped, and not compressed."""
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > path.stat().st_size or archive.testzip():
            raise zipfile.BadZipFile("wrong size or checksum")
        return read_tensors(file)


def read_tensors(file: IO[bytes]) -> Any:
    """The content, on the CPU and with valid tensors. It runs no code."""
    size = file.seek(0, 2)
    file = _with_our_sparse(file)
    file.seek(0)
    with _LOADING, torch.serialization.safe_globals([_sparse]):
        content = torch.load(file, map_location="cpu", weights_only=True)
    for count, (_, value) in enumerate(nodes(content)):
        # A container that stands in many places could otherwise take for ever to walk.
        if count > 100 * size:
            raise ValueError("it holds more values than it has room for")
        if isinstance(value, Tensor):
            _check_tensor(value)
    return content


def nodes(tree: Any) -> Iterator[tuple[Any, Any]]:
    """All that is in nested containers, and those too, each with its key or that of its tuple."""
    pending = [(None, tree, 0)]
    while pending:
        key, value, depth = pending.pop()
        if depth > _DEEPEST:
            raise ValueError("its content is nested too deeply")
        yield key, value
        if isinstance(value, dict):
            pending += [(name, item, depth + 1) for name, item in value.items()]
        elif isinstance(value, (tuple, list)):
            pending += [(key, item, depth + 1) for item in value]


def _with_our_sparse(file: IO[bytes]) -> IO[bytes]:
    """If it has sparse tensors, a copy in which `_sparse` builds them."""
    if not zipfile.is_zipfile(file):
        return file
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        pickles = {name: archive.read(name) for name in names if name.endswith("/data.pkl")}
        if not any(_THEIR_SPARSE in pickled for pickled in pickles.values()):
            return file
        ours, copy = f"{__name__}\n{_sparse.__name__}\n".encode(), io.BytesIO()
        with zipfile.ZipFile(copy, "w") as rewritten:
            for name in names:
                changed = pickles.get(name, b"").replace(_THEIR_SPARSE, ours)
                rewritten.writestr(name, changed or archive.read(name))
    return copy


def _sparse(layout: torch.layout, arrays: tuple[Any, ...]) -> Tensor:
    """Unchecked, until `_check_tensor` sees it."""
    if layout != torch.sparse_coo:
        return torch.sparse_compressed_tensor(*arrays, layout=layout, check_invariants=False)
    is_coalesced = arrays[3] if len(arrays) > 3 else None
    return torch.sparse_coo_tensor(*arrays[:3], check_invariants=False, is_coalesced=is_coalesced)


def _check_tensor(tensor: Tensor) -> None:
    if not tensor.is_cpu or tensor.is_nested:
        raise ValueError("one of its tensors has no values or no shape")
    if tensor.layout == torch.strided:
        return
    # The arrays as the file has them. Any operation on the tensor would trust them.
    stored: Any = tensor.detach().__reduce_ex__(2)
    layout, arrays = stored[1]
    if any(t.numel() * t.element_size() > t.untyped_storage().nbytes() for t in arrays[:2]):
        raise ValueError("a sparse tensor has more entries than the file stores")
    is_coo = layout == torch.sparse_coo
    if not (
        _is_valid_coo(tensor, *arrays[:2]) if is_coo else _is_valid_compressed(tensor, *arrays[:3])
    ):
        raise ValueError("the indices of a sparse tensor do not fit its shape and values")


def _is_valid_coo(tensor: Tensor, indices: Tensor, values: Tensor) -> bool:
    """torch's own check sets a flag of the whole process, which threads can leave switched on."""
    fits = values.shape == (indices.shape[1], *tensor.shape[len(indices) :])
    if not (fits and all(map(_is_below, indices, tensor.shape))):
        return False
    unsorted = _sparse(torch.sparse_coo, (indices, values, tensor.shape, False))
    return not tensor.is_coalesced() or unsorted.coalesce().indices().equal(indices)


def _is_valid_compressed(tensor: Tensor, pointers: Tensor, indices: Tensor, values: Tensor) -> bool:
    """torch's own check refuses unsorted and repeated indices, which are harmless."""
    *batch, count = indices.shape
    blocked, start = tensor.layout in (torch.sparse_bsr, torch.sparse_bsc), len(batch)
    block = values.shape[start + 1 : start + 3] if blocked else (1, 1)
    rows, columns = (n // b for n, b in zip(tensor.shape[start : start + 2], block, strict=True))
    tail = values.shape[start + 1 + 2 * blocked :]
    by_rows = tensor.layout in (torch.sparse_csr, torch.sparse_bsr)
    return (
        tensor.shape == (*batch, rows * block[0], columns * block[1], *tail)
        and values.shape[: start + 1] == indices.shape
        and pointers.shape == (*batch, (rows if by_rows else columns) + 1)
        and pointers.dtype == indices.dtype in (torch.int32, torch.int64)
        and _is_below(indices, columns if by_rows else rows)
        and _is_below(pointers, count + 1)
        and bool((pointers[..., 0] == 0).all() & (pointers[..., -1] == count).all())
        and bool((pointers.diff() >= 0).all())
    )


def _is_below(index: Tensor, size: int) -> bool:
    return not index.numel() or 0 <= int(index.min()) <= int(index.max()) < size
