"""CSV and TSV as spreadsheets and scripts really write them, and the headers of any table."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from ..errors import UsageError, note
from .records import Broken, Reading, Records, column_key, is_blank
from .text import LONGEST, kind_of, lines_of, open_text

HEADER_WITHIN = 20  # lines
USUAL_NAMES = "text label labels sentence prompt completion instruction output question answer"
_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
_SINGLE_QUOTED = re.compile(r"(?:^|(?<=[,;\t|]))'(?:[^']|'')*+'(?=$|[,;\t|])")
_TOTAL = re.compile(r"(grand |sub-?)?totals?|sum|summe|gesamt\w*|average|mean", re.IGNORECASE)
_FIGURE = re.compile(r"[-+\d.,%\s]*")
Cells = Sequence[Any]


def find_header(tables: Sequence[Sequence[Cells]], reading: Reading) -> tuple[int, int]:
    """Which of several ways to split the first lines is right, and which line is the header.

    It is the line that names the most columns that are wanted, or else usual, or else the first
    of those that are as wide as the rest.
    """

    def merit(place: tuple[int, int]) -> tuple[int, ...]:
        rows, cells = tables[place[0]], tables[place[0]][place[1]]
        names = set() if reading.headless else {column_key(cell) for cell in cells}
        below = [row for row in rows[place[1] :] if len(row) == len(cells) > 1]
        # A spreadsheet pads a title to the table's width, but the rows below it fill more cells.
        padded = reading.latest and not reading.headless
        alike = sum(not padded or 0 < _width(row) <= _width(cells) for row in below)
        usual = len(names.intersection(USUAL_NAMES.split())) * (alike > 0 or place[1] == 0)
        return len(names.intersection(reading.wanted)), usual, alike

    places = [
        (way, line)
        for way, rows in enumerate(tables)
        for line, cells in enumerate(rows[:HEADER_WITHIN])
        if not all(map(is_blank, cells))
    ]
    return max(places, key=merit, default=(0, 0))


def _width(cells: Cells) -> int:
    return max((n + 1 for n, cell in enumerate(cells) if not is_blank(cell)), default=0)


def table_records(
    rows: Iterable[tuple[int, Cells | Broken]], header: Cells, reading: Reading, path: Path
) -> Records:
    """The numbered `rows` under `header`. If the table has none, that is just its first row."""
    last: list[tuple[str, Any]] = []  # totals, unless an example follows them
    for place, record in _named_rows(rows, header, reading, path):
        if reading.latest and isinstance(record, dict) and _is_total(record.values()):
            last.append((place, record))
        else:
            yield from last
            yield place, record
            last.clear()
    for place, _ in last:
        note(f"{path}, {place} looks like a row of totals, and is left out.")


def _is_total(cells: Iterable[Any]) -> bool:
    """One word such as `Total`, among figures and empty cells."""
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
    for name in {key for key in keys if keys.count(key) > 1}.intersection(reading.wanted):
        raise UsageError(f"{path}: two columns are named `{name}`.")
    for line, cells in rows:
        if isinstance(cells, Broken):
            yield f"line {line}", cells
        elif all(map(is_blank, cells)) or (not reading.headless and _repeats(cells, names, keys)):
            continue
        elif len(cells) < len(names) or not all(map(is_blank, cells[len(names) :])):
            count = _width(cells)
            advice = "Put a text that holds the delimiter in double quotes, or set data.quote"
            yield f"line {line}", Broken(f"{count} cells under {len(names)} column names. {advice}")
        else:
            yield f"line {line}", dict(zip(names, cells, strict=False))


def _repeats(cells: Cells, names: list[str], keys: list[str]) -> bool:
    alike = bool(names) and len(str(cells[0]).strip()) == len(names[0])
    return alike and [column_key(cell) for cell in cells[: len(keys)]] == keys


def delimited_records(path: Path, reading: Reading) -> Records:
    csv.field_size_limit(LONGEST)
    with open_text(path, reading.encoding) as stream:
        first = [line[:100_000] for line in islice(lines_of(stream, path), 2 * HEADER_WITHIN)]
    if not first:
        return
    delimiters = ",;\t|" if kind_of(path) == ".csv" else "\t,;|"
    quote = reading.quote or ("'" if reading.latest and _is_single_quoted(first) else '"')
    if quote != (reading.quote or '"'):
        note(f"{path} is read with ' as its quote. If that is wrong, set data.quote='\"'.")
    tables = [[_split(line, delimiter, quote) for line in first] for delimiter in delimiters]
    way, start = find_header(tables, reading)
    delimiter, header = delimiters[way], tables[way][start]
    start = 0 if reading.headless else start + 1
    padded = not reading.exact or (start > 0 and f"{delimiter} " in first[start - 1])
    unquoted = (delimiter, quote) == ("\t", '"') and _has_stray_quotes(
        path, reading, start, len(header)
    )
    with open_text(path, reading.encoding) as stream:
        lines = islice(lines_of(stream, path), start, None)
        rows: Iterable[tuple[int, Cells | Broken]]
        if unquoted:
            rows = enumerate((line.rstrip("\r\n").split("\t") for line in lines), start + 1)
        else:
            rows = _quoted_rows(lines, delimiter, quote, start, padded=padded)
        yield from table_records(rows, header, reading, path)


def _split(line: str, delimiter: str, quote: str) -> list[str]:
    lines = [line.rstrip("\r\n")]
    return next(csv.reader(lines, delimiter=delimiter, quotechar=quote, skipinitialspace=True), [])


def _is_single_quoted(lines: list[str]) -> bool:
    """Whether ' encloses every cell that it opens, " opens none, and chance cannot explain it."""
    opened = [found for line in lines for found in re.findall(r"(?:^|[,;\t|])(['\"])", line)]
    whole = [cell for line in lines for cell in _SINGLE_QUOTED.findall(line.rstrip("\r\n"))]
    needed = any(re.search(r"[,;\t|]", cell) for cell in whole) or len(whole) >= len(lines) - 1
    return len(whole) > 1 and needed and 0.9 * len(opened) <= len(whole) and '"' not in opened


def _has_stray_quotes(path: Path, reading: Reading, start: int, width: int) -> bool:
    """In TSV a quote is text, unless all of them are a spreadsheet's."""
    stray = False
    with open_text(path, reading.encoding) as stream:
        for line in islice(lines_of(stream, path), start, None):
            if '"' in line:
                cells = line.rstrip("\r\n").split("\t")
                if len(cells) < width or "".join(cells[width:]).strip():
                    return False  # a cell spans lines, or holds a tab
                stray |= not all(_QUOTED.fullmatch(cell) for cell in cells if '"' in cell)
    return stray


def _quoted_rows(
    lines: Iterable[str], delimiter: str, quote: str, offset: int, *, padded: bool
) -> Iterator[tuple[int, Cells | Broken]]:
    if padded:
        lines = (line.rstrip("\r\n").rstrip(" ") + "\n" for line in lines)
    reader = csv.reader(
        lines, delimiter=delimiter, quotechar=quote, strict=True, skipinitialspace=padded
    )
    while True:
        before = reader.line_num
        try:
            yield offset + before + 1, next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            advice = (
                "A cell that opens with a quote must close with one, with any inside it doubled"
            )
            yield offset + before + 1, Broken(f"{error}. {advice}", reader.line_num - before)
