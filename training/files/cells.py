"""The cells of a text table: numbers in their many spellings, missing values, and words."""

import re
from typing import Any

import numpy as np

REAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"

_PAIR = re.compile(rf"\(\s*({REAL})\s*,\s*({REAL})\s*\)", re.ASCII)
_GROUPED = re.compile(r"(?<![\d.])\d{1,3}([\u00a0\u2009\u202f]\d{3})+(?!\d)")
_COMPLEX = re.compile(rf"(?:{REAL}(?=[+-]))?{REAL}j", re.ASCII)
_NUMBER = re.compile(rf"{REAL}|{_COMPLEX.pattern}|\((?:{REAL}|{_COMPLEX.pattern})\)", re.ASCII)
_MISSING = re.compile(
    r"(?i)[-+<]?(nan(\(\w*\))?|inf(inity)?|∞|n[./]?[ad]\.?|k\. ?a\.|#error|null|none)>?"
    r"|missing|--?|[.…?*]+"
)
_ERROR = r"#[^\sa-z\d,;|#]+|#\w/\w|#[^\s,;|]+[!?]|#{2,20}|#{255}|[^\s:]+ ?:5[0-3]\d"
"""A spreadsheet's error, in any language: #NV, #ДЕЛ/0!, the #### of a narrow column, or Err:502."""
_WITH_UNIT = re.compile(r"([^\w\udc80-\udcff]{0,4}|[\udc80-\udcff].?)\d")
"""A number with a unit or a sign such as <, which may be in an unknown code page."""
_MAY_BE_DATA = re.compile(rf"\s*({_ERROR}|#[^\s\d,;|]*(?=[,;|\t])|%\d[\d.,]*)([\s,;|]|$)")


def plain_exponents(text: str) -> str:
    """Fortran writes 1.5D+00, and 1.5-100 where the exponent has three digits."""
    text = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text)
    return re.sub(r"(\.\d+)([+-]\d{3})(?![\w.])", r"\1e\2", text)


def without_pairs(line: str) -> str:
    """Fortran and C++ write a complex number as (1.5,2), whose comma separates no cells."""
    if "(" not in line or '"' in line:
        return line
    return _PAIR.sub(lambda found: f"{found[1]}+{found[2]}j", plain_exponents(line))


def ungrouped(line: str) -> str:
    """A space that does not break marks thousands, in French and many other languages."""
    if line.isascii():
        return line
    line = _GROUPED.sub(lambda found: "".join(found[0].split()), line)
    return re.sub(r"[^\S\t]", " ", line)


def respelled(text: str) -> str:
    """With NumPy's exponents and imaginary unit."""
    text = re.sub(r"(?<=[\d.])(?:im|[iIJ])\b", "j", plain_exponents(text))
    text = re.sub(r"(?<=[\d.][+-])[ij]\b", "1j", text)
    return re.sub(r"(?<=[\d.]) *([+-]) *(?=[\d.][\d.eE+-]*j)", r"\1", text.replace("+-", "-"))


def is_number(cell: str) -> bool:
    cell = cell.replace(",", ".")
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(respelled(cell)))


def parse(lines: list[str], delimiter: str | None) -> Any | None:
    """The table, or None if a cell is no number or the rows differ in length."""
    try:
        return np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        lines = [respelled(line) for line in lines]
    try:
        dtype = complex if any("j" in line or "(" in line for line in lines) else float
        table = np.loadtxt(lines, dtype, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    # Accountants write (5) for −5, which NumPy would take for a complex 5.
    return table if dtype is float or any("j" in line for line in lines) else None


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell) or re.fullmatch(_ERROR, cell))


def is_word(cell: str) -> bool:
    return bool(cell.strip("#")) and not (_WITH_UNIT.match(cell) or is_missing(cell))


def is_marked(line: str) -> bool:
    """Whether it starts like a comment. A row that begins with a spreadsheet's error does too."""
    return line.lstrip().startswith(("#", "%", "sep=", '"sep='))


def is_comment(line: str) -> bool:
    """Whether it is a comment for certain, whatever the table's width."""
    return is_marked(line) and not _MAY_BE_DATA.match(line)


def fault(cell: str) -> str | None:
    """Why the cell is not a number, if it is not."""
    if not cell:
        return "an empty cell; fill it in or remove the row"
    if is_number(cell):
        return None
    if is_missing(cell):
        return f"{cell[:40]!r}: missing, infinite or an error; fill it in or remove the row"
    return f"{cell[:40]!r}, which is not a plain number; remove any unit or thousands separator"
