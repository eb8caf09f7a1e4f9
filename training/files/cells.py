"""Telling the words of a heading or a comment from values that are no plain numbers."""

import re

from .numbers import is_number

_MISSING = re.compile(
    r"(?i)[-+<]?(nan(\(\w*\))?|inf(inity)?|∞|n[./]?[ad]\.?|k\. ?a\.|#error|null|none)>?"
    r"|missing|--?|[.…?*]+"
)
_ERROR = r"#[^\sa-z\d,;|#]+|#\w/\w|#[^\s,;|]+[!?]|#{2,20}|#{255}|[^\s:]+ ?:5[0-3]\d"
"""A spreadsheet's in any language: #NV, #ДЕЛ/0!, the #### of a narrow column, or Err:502."""
_SPOILT = re.compile(r"([^\w\udc80-\udcff]{0,4}|[\udc80-\udcff].?)\d")
"""A number with a unit or a sign such as <, which may be in an unknown code page."""
_MAY_BE_DATA = re.compile(rf"\s*({_ERROR}|#[^\s\d,;|]*(?=[,;|\t])|%\d[\d.,]*)([\s,;|]|$)")


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell) or re.fullmatch(_ERROR, cell))


def is_word(cell: str) -> bool:
    return bool(cell.strip("#")) and not (_SPOILT.match(cell) or is_missing(cell))


def is_marked(line: str) -> bool:
    """As a comment is, and a row that begins with a spreadsheet's error."""
    return line.lstrip().startswith(("#", "%", "sep=", '"sep='))


def is_comment(line: str) -> bool:
    """Whatever the table's width."""
    return is_marked(line) and not _MAY_BE_DATA.match(line)


def fault(cell: str) -> str | None:
    """Why it is no value."""
    if not cell:
        return "an empty cell; fill it in or remove the row"
    if is_number(cell):
        return None
    if is_missing(cell):
        return f"{cell[:40]!r}: missing, infinite or an error; fill it in or remove the row"
    return f"{cell[:40]!r}, which is not a plain number; remove any unit or thousands separator"
