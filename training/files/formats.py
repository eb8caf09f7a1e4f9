"""Telling a file's format from its content."""

import bz2
import contextlib
import gzip
import lzma
import re
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from json import detect_encoding
from pathlib import Path
from typing import Any

from .decoding import UNKNOWN
from .limits import Refused, free_memory

PICTURE, TEXT, WORKBOOK, DICOM, NIFTI = "picture", "text", "Excel", "DICOM", "NIfTI"
IMAGES = PICTURE, DICOM, NIFTI

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_SIGNATURES = {
    # Its first 128 bytes are free, and often make it look like a TIFF.
    rb".{128}DICM\x02\0": DICOM,
    rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}n\+1\0|.{4}n\+2\0\r\n": NIFTI,
    rb"\x93NUMPY": "NumPy",
    rb"\x80.(\x95.{8})?\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19": "torch",
    rb".{124}(\x00\x01IM|\x01\x00MI)|MATLAB [57]\.\d MAT-file": "MATLAB",
    rb"\x89HDF": "HDF5",
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|GIF8[79]a|BM.{4}\0{4}|RIFF....WEBP": PICTURE,
    rb"P[1-6f]\s+(#[^\n]*\s+)*\d+\s+(#[^\n]*\s+)*\d+\s": PICTURE,
}
_OCTAVE = re.compile(
    r"[#%] name: \w+\s+[#%] type: [\w ]*(matrix|scalar|string|struct|cell|bool|range|handle)\s"
)


def format_of(path: Path) -> str:
    head = _head(path)
    if _is_bart(path, head):
        return "BART"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zipped_format(path)
    if _is_hdf5(path):
        return "HDF5"
    if re.match(rb"P[1-3]\s", head) and path.suffix.lower() in (".csv", ".tsv", ".txt"):
        return TEXT  # A column headed P1 is also a valid picture, so only the name can tell.
    if (name := _signed(head)) is not None:
        return name
    if _is_matlab_4(head):
        return "MATLAB"
    text = head.decode(detect_encoding(head), "replace").lstrip("\ufeff \t\r\n")
    if "\0" in text:
        raise Refused(UNKNOWN)
    if re.match(r"(?i)%%? ?MatrixMarket", text):
        return "Matrix Market"
    return "Octave" if _OCTAVE.search(text) else TEXT


def is_picture(path: Path) -> bool:
    """DICOM and NIfTI count too."""
    return signed_format(path) in IMAGES


def signed_format(path: Path) -> str | None:
    """The format whose signature the file starts with, compressed or not."""
    packer = _packer(path)
    try:
        return _signed(_head(path, open if packer is None else packer.open))
    except (OSError, EOFError, lzma.LZMAError, zlib.error):
        return None  # Reading it will give the error.


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself or, if gzip, bzip2 or xz made it, a temporary one with its content."""
    if (packer := _packer(path)) is None:
        yield path
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy, room = Path(folder, "unpacked"), free_memory()
        with packer.open(path) as source, copy.open("wb") as target:
            while block := source.read(2**22):
                room -= target.write(block)
                if room < 0:
                    raise Refused("unpacked, it is too large for the free memory")
        yield copy


def _head(path: Path, opened: Any = open) -> bytes:
    with opened(path, "rb") as file:
        return file.read(4096)


def _packer(path: Path) -> Any:
    head = _head(path)
    packer = next((module for mark, module in _PACKED.items() if head.startswith(mark)), None)
    return None if _is_bart(path, head) else packer


def _signed(head: bytes) -> str | None:
    return next((name for s, name in _SIGNATURES.items() if re.match(s, head, re.DOTALL)), None)


def _is_bart(path: Path, head: bytes) -> bool:
    """Its numbers have no signature, and may start like anything, so only the name can tell."""
    if path.suffix == ".cfl":
        return True
    return path.suffix == ".hdr" and head.startswith(b"# Dimensions")


def _is_hdf5(path: Path) -> bool:
    """Its signature may follow a block of 512 bytes or twice that, and so on, as in MATLAB's."""
    offsets = [0, *(2**k for k in range(9, path.stat().st_size.bit_length()))]
    with path.open("rb") as file:
        return any(file.seek(k) == k and file.read(8) == b"\x89HDF\r\n\x1a\n" for k in offsets)


def _zipped_format(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("data.pkl") for name in names):
        return "torch"
    if "xl/workbook.xml" in names:
        return WORKBOOK
    if not names or any(name.endswith(".npy") for name in names):
        return "NumPy archive"
    raise Refused(UNKNOWN)


def _is_matlab_4(head: bytes) -> bool:
    """It has no signature, but starts with five small integers."""
    headers = [struct.unpack_from(f"{order}5I", head) for order in "<>" if len(head) >= 20]
    return any(kind < 5000 and imag < 2 and 1 < name <= 64 for kind, _, _, imag, name in headers)
