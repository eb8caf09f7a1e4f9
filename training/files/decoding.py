"""From bytes to lines of text, in any encoding and with any line ends."""

from collections.abc import Iterator
from json import detect_encoding
from pathlib import Path

from .limits import Refused, check_memory

UNKNOWN = "it is truncated, damaged, or of a format that is not read, unlike .npy, .mat and CSV"
# Bytes that are no Unicode stay escaped: digits are the same in every code page, and the words of a
# heading are not used. Windows' code pages have their dashes and their hard space in one place.
_PLAIN = str.maketrans(
    "−–—‒‐‑﹣－\udc96\udc97\udca0", "-" * 10 + "\u00a0", "\ufeff\u200b\u200e\u200f\x1a"
)
_LONGEST_LINE = 2**26


def read_lines(path: Path) -> Iterator[str]:
    with path.open("rb") as raw:
        encoding = detect_encoding(raw.read(4))
    with path.open(encoding=encoding, errors="surrogateescape") as file:
        while line := file.readline(_LONGEST_LINE):
            if "\0" in line:
                raise Refused(UNKNOWN)
            if len(line) == _LONGEST_LINE:
                raise Refused(f"a line is too long, with over {_LONGEST_LINE:,} characters")
            yield plain(line.removesuffix("\n"))


def plain(line: str) -> str:
    """With one kind of minus, and without invisible marks."""
    return line if line.isascii() and "\x1a" not in line else line.translate(_PLAIN)


def read_text(path: Path) -> str:
    check_memory([path.stat().st_size])  # Once it has been split into numbers.
    return "\n".join(read_lines(path))
