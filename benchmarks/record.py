"""Runs a script, and writes the tables that it prints into the manual.

python -m benchmarks.record benchmarks.speed.solvers [ARGUMENT...]

A table replaces the one with the same heading row. One that the manual does not have is only shown.
The README's table and plot are then made again. With no script, that is all it does.
"""

import re
import subprocess
import sys
from pathlib import Path

from benchmarks.headlines import Rows, draw_speed, headlines, rows_of

ROOT = Path(__file__).parents[1]
PAGES = [*sorted((ROOT / "docs").glob("*.md")), ROOT / "benchmarks/README.md"]
_FIGURES = "docs/benchmarks.md", "benchmarks/README.md"
_TABLE = re.compile(r"^\|.*\|\n\|(?: --- \|)+\n(?:\|.*\|\n)*", re.MULTILINE)


def tables(text: str) -> dict[str, str]:
    """By heading row."""
    found: dict[str, str] = {}
    for table in _TABLE.findall(text):
        found.setdefault(table.partition("\n")[0], table)
    return found


def write(table: str, pages: list[Path]) -> bool:
    """Whether it has a home."""
    heading = table.partition("\n")[0]
    homes = [page for page in pages if heading in tables(page.read_text("utf-8"))]
    if not homes:
        return False
    texts = [page.read_text("utf-8") for page in homes]
    if sum(text.splitlines().count(heading) for text in texts) > 1:
        raise ValueError(f"several tables have the heading {heading}")
    old = tables(texts[0])[heading]
    if table.count("\n") < old.count("\n"):
        raise ValueError(
            f"{homes[0].name} has more rows under {heading}. Run the whole script, or first delete "
            "the rows that are gone."
        )
    homes[0].write_text(texts[0].replace(old, table), "utf-8")
    return True


def _current_rows() -> Rows:
    texts = [(ROOT / page).read_text("utf-8") for page in _FIGURES]
    return rows_of(table for text in texts for table in tables(text).values())


def current_headlines() -> str:
    return headlines(_current_rows())


def _output(arguments: list[str]) -> str:
    lines = []
    with subprocess.Popen(
        [sys.executable, "-m", *arguments], stdout=subprocess.PIPE, text=True
    ) as run:
        for line in run.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    if run.returncode:
        raise SystemExit(f"{arguments[0]} failed, so nothing was written")
    return "".join(lines)


if __name__ == "__main__":
    printed = tables(_output(sys.argv[1:])) if sys.argv[1:] else {}
    for heading, table in printed.items():
        is_written = write(table, PAGES)
        print("written:" if is_written else "not in the manual:", heading)
    if not write(current_headlines(), [ROOT / "README.md"]):
        raise SystemExit("README.md has no table of headline figures")
    draw_speed(_current_rows(), ROOT / "docs/pictures/speed.png")
