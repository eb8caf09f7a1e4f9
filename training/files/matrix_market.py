"""Matrix Market files."""

import io
import re
from pathlib import Path

import scipy.io

from .cells import REAL, plain_exponents
from .contents import Contents, Entry
from .decoding import read_text
from .limits import Refused, check_memory

_LINE = re.compile(rf"^(?![ \t]*(?:{REAL}(?:[ \t]+|$)){{0,4}}$).+", re.MULTILINE | re.ASCII)


def matrix(path: Path) -> Contents:
    banner, _, body = read_text(path).replace("\u00a0", " ").lstrip().partition("\n")
    body = plain_exponents(re.sub(r"(?m)^[ \t]*%.*", "", body))
    # SciPy reads as much of a number as it understands, and drops the rest of the line.
    wrong = _LINE.search(body)
    if wrong:
        line = body.count("\n", 0, wrong.start()) + 2
        raise Refused(f"line {line} is {wrong[0][:40]!r}, which is no Matrix Market entry")
    kinds = banner.lower().replace("integer", "real").split()[1:]
    sizes, _, entries = body.strip().partition("\n")
    width = 2 * ("coordinate" in kinds) + 1 + ("complex" in kinds) - ("pattern" in kinds)
    if any(len(line.split()) not in (0, width) for line in io.StringIO(entries)):
        raise Refused(f"after {banner.strip()!r}, each entry must have {width} numbers")
    content = f"%%MatrixMarket {' '.join(kinds)}\n{sizes}\n{entries}\n".encode()
    rows, columns, count = scipy.io.mminfo(io.BytesIO(content))[:3]
    check_memory((count, width))
    return {"": Entry((rows, columns), lambda: scipy.io.mmread(io.BytesIO(content)))}
