"""Where the numbers of a text table are: its delimiter, its heading and its margins."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .cells import is_marked, is_number, is_word
from .limits import Refused

_SAMPLE = 200
"""The rows from which the heading and the delimiter are told."""
_ONE_NUMBER = re.compile(r"[+-]?(\d+|\d{1,3}([ .,]\d{3})+)([.,]\d+)?([eE][+-]?\d+)?")


class Row(NamedTuple):
    line: int
    text: str


class Layout(NamedTuple):
    """Where the numbers are in each row.

    Attributes:
        delimiter: None is any white space.
        start: The columns before the numbers: empty ones, and then an index if `indexed`.
        is_plain: Whether a row holds its numbers and nothing else.
        has_labels: Whether the first column holds no number, while the others do.
    """

    delimiter: str | None
    start: int
    width: int
    indexed: bool
    first_line: int
    is_plain: bool
    has_labels: bool

    def cells(self, row: Row) -> list[str]:
        """The row's cells without its margins; more than `width` if the right one is not empty."""
        cells, margin = _split(row.text, self.delimiter), self.start - self.indexed
        while len(cells) > self.start + self.width and not cells[-1]:
            cells.pop()
        if any(cells[:margin]):
            raise Refused(f"line {row.line} begins further left than line {self.first_line}")
        return cells[self.start :]


def find_layout(
    rows: Iterator[Row], options: set[str], columns: int | None, source: object
) -> tuple[Layout, Iterator[Row]]:
    """Also gives the rows that follow the heading."""
    sample = list(itertools.islice(rows, _SAMPLE))
    if not sample:
        raise Refused("it is empty")
    lines = [row.text for row in sample if not is_marked(row.text)] or [sample[-1].text]
    delimiter = _delimiter(lines, options)
    filled = sum(map(bool, _split(lines[-1], delimiter)))

    def is_kept(row: Row) -> bool:
        """Only its shape tells a row that begins with #NV from a comment such as #TODO."""
        if not is_marked(row.text):
            return True
        cells = _split(row.text, delimiter)
        has_values = delimiter is not None and any(map(is_number, cells))
        return len(cells) >= filled and (has_values or not any(map(is_word, cells)))

    sample = list(filter(is_kept, sample)) or sample
    table = [_split(row.text, delimiter) for row in sample]
    first = _heading_length(table, sample, options, source)
    if delimiter in (",", None) and {len(cells) for cells in table[first:]} - {1, columns}:
        _check_split(sample, table, first, source)
    if delimiter != ",":
        _check_points(table[first:], delimiter == ";" or "decimal-comma" in options)
    table, indexed, line = table[first:], "index" in options, sample[first].line
    used = [[k for k, cell in enumerate(cells) if cell] or [0] for cells in table]
    start, stop = min(u[0] for u in used) + indexed, max(u[-1] for u in used) + 1
    width = len(table[0][start:stop])
    if not width:
        raise Refused(f"line {line} holds no number beside its index")
    labels = not any(is_number(cell) for cells in table for cell in cells[start : start + 1])
    labels = (
        labels and not indexed and width > 1 and all(map(is_number, table[0][start + 1 : stop]))
    )
    plain = all(len(cells) == width for cells in table) and not start
    body = itertools.chain(sample[first:], filter(is_kept, rows))
    return Layout(delimiter, start, width, indexed, line, plain, labels), body


def counts(values: Any, least: int = 3) -> bool:
    """Whether they are 0, 1, 2, … or 1, 2, 3, …"""
    if len(values) < least or not all(str(v).removesuffix(".0").isdecimal() for v in values):
        return False
    numbers = np.asarray(values, dtype=float)
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def _delimiter(lines: list[str], options: set[str]) -> str | None:
    """Judged from a row of numbers, as a title may hold anything."""
    numeric = (
        line for line in reversed(lines) if re.search(r"[\dij)][\"\s]*[,;|\s][\"\s(]*[-+.\d]", line)
    )
    sample = re.sub(r'"[^"]*"', "0", next(numeric, lines[-1])).strip()
    for delimiter in ";|":
        if delimiter in sample:
            return delimiter
    if "\t" in sample and not re.search(r",\s|\s,", sample):
        return "\t"
    words = sample.split()
    spaced = len(words) > 1 and all(is_number(w) and w.strip(",") == w for w in words)
    commas = "," in sample and ("decimal-comma" not in options or '"' in lines[-1])
    return "," if commas and not spaced else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [word.strip('"') for word in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise Refused(f"it cannot be read as a table: {error}") from None
    return list(map(str.strip, cells))


def _heading_length(
    table: list[list[str]], rows: list[Row], options: set[str], source: object
) -> int:
    """The rows up to the last one of words, so that no value is skipped for being malformed."""
    if "no-header" in options:
        return 0
    width, length = sum(map(bool, table[-1])), 0
    for k, cells in enumerate(table):
        filled = [cell for cell in cells if cell]
        # pandas leaves the index without a name, and the other columns may be named by numbers.
        if filled and not cells[0] and table[-1][0] and len(filled) == width - 1:
            index = [below[0] for below in table[k + 1 :]]
            if "index" in options:
                length, options = k + 1, options - {"header"}
                break
            if all(map(is_word, filled)) or counts(filled, 2) or counts(index) or is_word(index[0]):
                raise Refused(
                    f"column 1 is an index, with no name on line {rows[k].line}; "
                    f"give {source}:index"
                )
        # Where rows have labels, a label alone does not make a heading, but for a title.
        is_headed = length > 0 and sum(map(bool, table[length - 1])) == width
        has_label = is_word(table[-1][0]) and len(cells) == len(table[-1])
        has_label = has_label and (is_headed or any(cells[1:]))
        has_words = any(map(is_word, cells[has_label:]))
        if not any(map(is_number, filled)):
            is_rule = len(cells) == 1 < width and re.fullmatch(r"\*{4,}", cells[0])
            length = k + 1 if has_words or is_rule else length
        elif has_words and len(filled) != width and is_word(filled[0]) and is_word(rows[k].text):
            # A title is like "Run 5". So is the value "about 5", and a row with gaps.
            is_value = width == 1 and is_number(filled[-1]) and not filled[-1].isdecimal()
            fits = is_number(filled[-1]) if width == 1 else len(cells) == len(table[-1])
            length = length if is_value or (is_headed and fits) else k + 1
        else:
            break
    length += "header" in options
    if length >= len(table):
        raise Refused(f"it holds no row of numbers; its last line is {rows[-1].text[:40]!r}")
    header = table[length - 1] if length else []
    # R leaves the index out of the header, and quotes it.
    quoted = rows[length].text.startswith('"') and rows[length].text.count('"') == 2
    if quoted and 0 < len(header) == width - 1 and not options & {"index", "no-index"}:
        raise Refused(f"column 1 holds the names of the rows; give {source}:index")
    _check_named_columns(header, table[length:])
    return length


def _check_split(rows: list[Row], table: list[list[str]], first: int, source: object) -> None:
    """Refuse what may be one column whose decimal or thousands marks look like delimiters."""
    texts = [row.text.strip() for row in rows[first:]]
    if not all(map(_ONE_NUMBER.fullmatch, texts)):
        return
    widths, heading = {len(cells) for cells in table[first:]}, table[max(first - 1, 0)]
    if first and {len(heading)} == widths and ", " not in rows[first - 1].text:
        return
    if first or len(widths) > 1 or any(re.search(r"[ ,]0\d|^-0,", text) for text in texts):
        row = max(rows[first:], key=lambda row: len(row.text))
        raise Refused(
            f"line {row.line} is {row.text!r}, which may be one number or several. For one with a "
            f"decimal comma, give {source}:decimal-comma, and remove any thousands separators. For "
            "several, separate them by semicolons"
        )


def _check_points(table: list[list[str]], has_decimal_commas: bool) -> None:
    """In a column of 1.500 and 900, the point more likely marks thousands than decimals."""
    pointed = [cell for cells in table for cell in cells if "." in cell]
    if not pointed or not all(re.fullmatch(r"[+-]?[1-9]\d{0,2}\.\d{3}", cell) for cell in pointed):
        return
    kinds = ({"." in cell for cell in column} for column in zip(*table, strict=False))
    is_mixed = {True, False} in kinds and any(cell[-1] == "0" for cell in pointed)
    has_whole = any(re.fullmatch(r"[+-]?\d{1,3}(,\d+)?", c) for cells in table for c in cells)
    if is_mixed or (has_decimal_commas and has_whole):
        raise Refused(
            f"the point in {pointed[0]!r} may mark decimals or thousands; save the file without "
            "thousands separators, or with the same number of decimals in each cell"
        )


def _check_named_columns(header: list[str], table: list[list[str]]) -> None:
    """A column that the header names is missing data if it is empty, not a trailing delimiter."""
    if len(header) == len(table[0]) and all(header):
        for k, name in enumerate(header):
            if not any(cell for cells in table for cell in cells[k : k + 1]):
                raise Refused(
                    f"column {k + 1}, {name!r}, has only empty cells; fill it in or remove it"
                )
