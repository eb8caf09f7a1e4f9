"""CSV and other text, as people and spreadsheets save it."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .cells import fault, is_comment, is_number, parse, ungrouped, without_pairs
from .layout import Layout, Row, counts, find_layout
from .limits import Refused, check_memory

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NUMBERED_LABEL = re.compile(r"#\w*\d\w*[,;|\t]\s*[-+.\d]")
_CHARACTERS_AT_A_TIME = 2**21
_WIDE = 8
"""So many values hardly rise in even steps by chance."""


def read(lines: Iterable[str], options: set[str], columns: int | None, source: object) -> Any:
    layout, body = find_layout(_rows(lines, "index" in options), options, columns, source)
    marks, parts, count = _DecimalMarks(), [], 0
    for chunk in _chunks(body):
        parts.append(_parsed(chunk, layout, marks, source))
        count += len(chunk)
        check_memory((count, layout.width), parts[-1].itemsize)  # For joining the parts.
    if layout.delimiter != ";" and "decimal-comma" not in options:
        marks.check_thousands(source)
    table = np.concatenate(parts)
    if len(table) > 1 and not options & {"header", "no-header"} and _is_headed(table, layout):
        raise Refused(
            f"line {layout.first_line} counts {table[0, 0]:g}, {table[0, 1]:g}, … and may be a "
            f"header; give {source}:header to skip it, or {source}:no-header to keep it"
        )
    undecided = layout.width not in (1, columns) and not options & {"index", "no-index"}
    if undecided and counts(table[:, 0]):
        raise Refused(
            f"column {layout.start + 1} counts the rows and may be an index; give {source}:index "
            f"to drop it, or {source}:no-index to keep it"
        )
    return table


def _rows(lines: Iterable[str], has_labels: bool) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if has_labels and _NUMBERED_LABEL.match(line):
            raise Refused(f"line {number} may be a comment or a labelled row; delete it, or its #")
        if (line.strip(' \t\u00a0,;"|') or line == '""') and not is_comment(line):
            yield Row(number, ungrouped(without_pairs(line)))


def _is_headed(table: Any, layout: Layout) -> bool:
    """Whether the first row counts or, unlike the next, goes in even steps, as wavelengths do."""
    first, second = (
        len(steps) > 1 and (abs(steps - steps.mean()) < abs(steps.mean()) / 4).all()
        for steps in np.diff(np.nan_to_num(table[:2].real, posinf=0, neginf=0))
    )
    stands_out = layout.indexed and not (table[0].real % 1).any() and (table[1].real % 1).any()
    return counts(table[0]) or (first and not second and (layout.width >= _WIDE or stands_out))


def _chunks(rows: Iterable[Row]) -> Iterator[list[Row]]:
    chunk, size = [], 0
    for row in rows:
        chunk.append(row)
        size += len(row.text)
        if size > _CHARACTERS_AT_A_TIME:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


class _DecimalMarks:
    """A file must keep to one decimal mark, or its commas could mark thousands."""

    def __init__(self) -> None:
        self.first: dict[str, tuple[int, int, str]] = {}
        self.may_be_thousands = True

    def note(self, row: Row, text: str, layout: Layout) -> None:
        for mark in ".,":
            if mark in text and mark not in self.first:
                cells = enumerate(layout.cells(row), layout.start + 1)
                self.first[mark] = next((row.line, k, cell) for k, cell in cells if mark in cell)
        if len(self.first) == 2:
            (line, column, cell), comma = self.first["."], self.first[","]
            raise Refused(
                f"line {line}, column {column} is {cell!r}, but line {comma[0]} has {comma[2]!r}; "
                "use one decimal mark and no thousands separators"
            )
        if self.may_be_thousands and "," in text:
            marked = (cell for cell in layout.cells(row) if "," in cell)
            self.may_be_thousands = all(map(_THOUSANDS.fullmatch, marked))

    def check_thousands(self, source: object) -> None:
        if "," in self.first and self.may_be_thousands:
            line, _, cell = self.first[","]
            raise Refused(
                f"the comma in {cell!r} on line {line} may mark decimals or thousands; give "
                f"{source}:decimal-comma, or save the file without thousands separators"
            )


def _parsed(rows: list[Row], layout: Layout, marks: _DecimalMarks, source: object) -> Any:
    """Parsed by NumPy. Only if that fails is each cell checked, to name the one at fault."""
    lines, delimiter = [row.text for row in rows], layout.delimiter
    plain = layout.is_plain and not any('"' in line for line in lines)
    if not plain:
        lines, delimiter = ["\0".join(layout.cells(row)) or "?" for row in rows], "\0"
    if delimiter == ",":
        pointed = next((row for row in rows if "." in row.text), None)
        if pointed:
            marks.note(pointed, ".", layout)
    else:
        for row, line in zip(rows, lines, strict=True):
            marks.note(row, line, layout)
        lines = [line.replace(",", ".") for line in lines]
    table = parse(lines, delimiter)
    if table is None or table.shape != (len(rows), layout.width) or not np.isfinite(table).all():
        for row in rows:
            _check_cells(row, layout, source)
        table = parse(["\0".join(layout.cells(row)).replace(",", ".") for row in rows], "\0")
    if table is None:
        place = f"lines {rows[0].line} to {rows[-1].line}"
        raise Refused(f"{place} hold more than plain numbers, such as (5) in the place of -5")
    return table


def _check_cells(row: Row, layout: Layout, source: object) -> None:
    cells = layout.cells(row)
    if len(cells) != layout.width:
        raise Refused(
            f"line {row.line} has {len(cells)} values, but line {layout.first_line} has "
            f"{layout.width}; every row needs the same number"
        )
    for k, cell in enumerate(cells):
        if (problem := fault(cell)) is None:
            continue
        if k == 0 and layout.has_labels:
            problem += f", or give {source}:index if the column holds labels"
        elif row.line == layout.first_line and not any(map(is_number, cells)):
            problem += f", or give {source}:header if the line is a header"
        raise Refused(f"line {row.line}, column {layout.start + k + 1} is {problem}")
