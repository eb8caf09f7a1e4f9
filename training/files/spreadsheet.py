"""Excel's .xlsx, whose sheets are read as text tables."""

import contextlib
import csv
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl

from .contents import pick
from .decoding import plain
from .limits import Refused, check_memory


def sheet_lines(path: Path, words: list[str], source: object) -> tuple[Iterator[str], list[str]]:
    """Those of the sheet that the words pick, and the words that are left."""
    with zipfile.ZipFile(path) as archive:
        check_memory([sum(member.file_size for member in archive.infolist()) // 8])
    with _book(path, values=True) as book:
        names = [sheet.title for sheet in book.worksheets]
        filled = [
            name for name in names if any(v is not None for row in book[name].values for v in row)
        ]
    name, words = pick(filled, filled, words, source, others=[])
    return _lines(path, name), words


def _lines(path: Path, name: str) -> Iterator[str]:
    with _book(path, values=True) as values, _book(path, values=False) as formulas:
        rows = zip(values[name].values, formulas[name].values, strict=True)
        for number, (row, written) in enumerate(rows, 1):
            if any(value is None and text is not None for value, text in zip(row, written)):  # noqa: B905
                raise Refused(
                    f"row {number} has a formula without a value; open the file in a spreadsheet "
                    "and save it again"
                )
            line = io.StringIO()
            cells = [int(value) if isinstance(value, bool) else value for value in row]
            csv.writer(line, delimiter="|", lineterminator="|").writerow(cells)
            yield plain(line.getvalue().replace("\n", " "))


@contextlib.contextmanager
def _book(path: Path, values: bool) -> Iterator[Any]:
    # Given a name, openpyxl would go by its suffix.
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=values)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state too few rows.
        yield book
