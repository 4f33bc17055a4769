"""Find the header of a table, from a CSV file or a spreadsheet, and the records under it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import multimode
from typing import Any

from ..errors import UsageError, note
from .records import Broken, Reading, Records, column_key, is_blank

HEADER_WITHIN = 20  # lines
_USUAL_NAMES = """text label labels sentence prompt completion instruction output question answer
    input source target sentence1 sentence2 premise hypothesis score chosen rejected""".split()
_TOTAL = re.compile(r"(grand |sub-?)?totals?|sum|summe|gesamt\w*|average|mean", re.IGNORECASE)
_FIGURE = re.compile(r"[-+\d.,%\s]*")
Cells = Sequence[Any]


def find_header(rows: Sequence[Cells], reading: Reading) -> int:
    """Return which of the first rows is the header.

    It is the one that names the most columns that are wanted, or else usual, or else the first
    of those that are as wide as the rest.
    """
    latest = _table_start(rows)

    def merit(line: int) -> tuple[int, ...]:
        cells = rows[line]
        names = set() if reading.headless else {column_key(cell) for cell in cells}
        below = [row for row in rows[line:] if len(row) == len(cells) > 1]
        # A spreadsheet pads a title to the table's width, but the rows below it fill more cells.
        alike = sum(reading.headless or 0 < _width(row) <= _width(cells) for row in below)
        usual = len(names.intersection(_USUAL_NAMES)) if alike or line == 0 else 0
        return len(names.intersection(reading.wanted)), line <= latest, usual, alike

    filled = [line for line, cells in enumerate(rows[:HEADER_WITHIN]) if _width(cells)]
    return max(filled, key=merit, default=0)


def _table_start(rows: Sequence[Cells]) -> int:
    """Return the first line with no gap that is as wide as most, or the next if it stands alone."""
    width = max(multimode(filter(None, map(_width, rows))), default=0)
    full = [
        n for n, x in enumerate(rows) if _width(x) >= width and not any(map(is_blank, x[1:width]))
    ]
    alone = len(full) > 1 and not _width(rows[full[0] + 1])
    return full[alone] if full else HEADER_WITHIN


def first_row(lines: Sequence[Cells], header: int, reading: Reading, path: Path) -> int:
    if reading.headless:
        return 0
    if any(map(_width, lines[:header])):
        note(f"{path}: line {header + 1} is read as the header, and what is above it as a title.")
    return header + 1


def _width(cells: Cells) -> int:
    return max((n + 1 for n, cell in enumerate(cells) if not is_blank(cell)), default=0)


def table_records(
    rows: Iterable[tuple[int, Cells | Broken]], header: Cells, reading: Reading, path: Path
) -> Records:
    """Yield the records of the numbered `rows`.

    In a table with no header, `header` is its first row.
    """
    last: list[tuple[str, Any]] = []  # totals, unless an example follows them
    for place, record in _named_rows(rows, header, reading, path):
        if isinstance(record, dict) and _is_total(record.values()):
            last.append((place, record))
        else:
            yield from last
            yield place, record
            last.clear()
    for place, _ in last:
        note(f"{path}, {place} looks like a row of totals. It is read like the others.")
    yield from last


def _is_total(cells: Iterable[Any]) -> bool:
    """Return whether the cells are one word such as `Total`, among figures and empty ones."""
    found = 0
    for text in (str(cell) for cell in cells if cell is not None):
        if not _FIGURE.fullmatch(text):
            if len(text) > 20 or not _TOTAL.fullmatch(text.strip(" :")):
                return False
            found += 1
    return found == 1


def _named_rows(
    rows: Iterable[tuple[int, Cells | Broken]], header: Cells, reading: Reading, path: Path
) -> Records:
    names = [str(cell).strip() if cell is not None else "" for cell in header]
    while names and not names[-1]:
        names.pop()
    if reading.headless:
        names = reading.columns or [str(place) for place in range(len(header))]
    keys = list(map(column_key, names))
    for key in keys:
        if key in reading.wanted and keys.count(key) > 1:
            raise UsageError(f"{path}: two columns are named `{key}`.")
    for line, cells in rows:
        if isinstance(cells, Broken):
            yield f"line {line}", cells
        elif all(map(is_blank, cells)):
            continue
        elif not reading.headless and _repeats(cells, names, keys):
            note(f"{path}, line {line} repeats the header, and is left out.")
        elif len(cells) < len(names) or not all(map(is_blank, cells[len(names) :])):
            count = _width(cells)
            advice = "Put a text that holds the delimiter in double quotes, or set data.quote"
            yield f"line {line}", Broken(f"{count} cells under {len(names)} column names. {advice}")
        else:
            yield f"line {line}", dict(zip(names, cells, strict=False))


def _repeats(cells: Cells, names: list[str], keys: list[str]) -> bool:
    alike = bool(names) and len(str(cells[0]).strip()) == len(names[0])
    return alike and [column_key(cell) for cell in cells[: len(keys)]] == keys
