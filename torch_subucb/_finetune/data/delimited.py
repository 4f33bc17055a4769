"""CSV and TSV as spreadsheets and scripts really write them, and the headers of any table."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from statistics import multimode
from typing import Any

from ..errors import UsageError, note
from .records import Broken, Reading, Records, column_key, is_blank
from .text import LONGEST, kind_of, lines_of, open_text

HEADER_WITHIN = 20  # lines
USUAL_NAMES = "text label labels sentence prompt completion instruction output question answer"
_MORE_NAMES = "input source target sentence1 sentence2 premise hypothesis score chosen rejected"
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
    known = f"{USUAL_NAMES} {_MORE_NAMES * reading.rules.keeps_rows}".split()
    latest = [_table_start(rows) if reading.rules.keeps_rows else HEADER_WITHIN for rows in tables]

    def merit(place: tuple[int, int]) -> tuple[int, ...]:
        rows, cells = tables[place[0]], tables[place[0]][place[1]]
        names = set() if reading.headless else {column_key(cell) for cell in cells}
        below = [row for row in rows[place[1] :] if len(row) == len(cells) > 1]
        # A spreadsheet pads a title to the table's width, but the rows below it fill more cells.
        padded = reading.rules.more_files and not reading.headless
        alike = sum(not padded or 0 < _width(row) <= _width(cells) for row in below)
        usual = len(names.intersection(known)) * (alike > 0 or place[1] == 0)
        return len(names.intersection(reading.wanted)), place[1] <= latest[place[0]], usual, alike

    places = [
        (way, line)
        for way, rows in enumerate(tables)
        for line, cells in enumerate(rows[:HEADER_WITHIN])
        if not all(map(is_blank, cells))
    ]
    return max(places, key=merit, default=(0, 0))


def _table_start(rows: Sequence[Cells]) -> int:
    """The first line with no gap that is as wide as most, or the next if it stands alone."""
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
    """The numbered `rows` under `header`. If the table has none, that is just its first row."""
    last: list[tuple[str, Any]] = []  # totals, unless an example follows them
    for place, record in _named_rows(rows, header, reading, path):
        if reading.rules.more_files and isinstance(record, dict) and _is_total(record.values()):
            last.append((place, record))
        else:
            yield from last
            yield place, record
            last.clear()
    for place, _ in last:
        fate = "is read like the others" if reading.rules.keeps_rows else "is left out"
        note(f"{path}, {place} looks like a row of totals. It {fate}.")
    yield from last * reading.rules.keeps_rows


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


def delimited_records(path: Path, reading: Reading) -> Records:
    csv.field_size_limit(LONGEST)
    with open_text(path, reading.encoding) as stream:
        first = [line[:100_000] for line in islice(lines_of(stream, path), 2 * HEADER_WITHIN)]
    if not first:
        return
    delimiters = ",;\t|" if kind_of(path) == ".csv" else "\t,;|"
    quote = reading.quote or ("'" if reading.rules.more_files and _is_single_quoted(first) else '"')
    if quote != (reading.quote or '"'):
        note(f"{path} is read with ' as its quote. If that is wrong, set data.quote='\"'.")
    tables = [[_split(line, delimiter, quote) for line in first] for delimiter in delimiters]
    way, start = find_header(tables, reading)
    delimiter, header = delimiters[way], tables[way][start]
    start = first_row(tables[way], start, reading, path)
    padded = not reading.exact or (start > 0 and f"{delimiter} " in first[start - 1])

    def lines() -> Iterator[str]:
        with open_text(path, reading.encoding) as stream:
            yield from islice(lines_of(stream, path), start, None)

    if reading.rules.keeps_rows:
        free = not reading.quote and quote not in "".join(first[:start][-1:])
        unquoted = free and _quotes_are_text(lines(), delimiter, quote, len(header))
    else:
        unquoted = (delimiter, quote) == ("\t", '"') and _has_stray_quotes(lines(), len(header))
    rows: Iterable[tuple[int, Cells | Broken]]
    if unquoted:
        note(f"Quotes in {path} do not pair up in its cells, so they are text. See data.quote.")
        rows = enumerate((line.rstrip("\r\n").split(delimiter) for line in lines()), start + 1)
    else:
        rows = _quoted_rows(lines(), delimiter, quote, start, path, padded=padded)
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


def _fits(line: str, delimiter: str, width: int) -> bool:
    """Whether it is a whole row if quotes mean nothing."""
    cells = line.rstrip("\r\n").split(delimiter)
    return len(cells) >= width and not "".join(cells[width:]).strip()


def _has_stray_quotes(lines: Iterable[str], width: int) -> bool:
    """In TSV a quote is text, unless all of them are a spreadsheet's."""
    stray = False
    for line in (line for line in lines if '"' in line):
        if not _fits(line, "\t", width):
            return False  # a cell spans lines, or holds a tab
        stray |= not all(_QUOTED.fullmatch(x) for x in line.rstrip("\r\n").split("\t") if '"' in x)
    return stray


def _quotes_are_text(lines: Iterator[str], delimiter: str, quote: str, width: int) -> bool:
    """Whether no row needs its quotes, and they would join whole rows or spoil one of a TSV."""
    stray = False
    for line in (line for line in lines if quote in line):
        taken, rest = list[str](), chain([line], lines)
        try:
            cells = next(
                csv.reader(_kept(rest, taken), delimiter=delimiter, quotechar=quote, strict=True)
            )
        except csv.Error:
            cells = []
        whole = _fits(line, delimiter, width) and _fits(taken[-1], delimiter, width)
        if len(cells) >= width and not (whole and width > 1):
            return False
        stray |= len(taken) > 1 or (delimiter == "\t" and _has_stray_quotes([line], width))
    return stray


def _kept(lines: Iterable[str], taken: list[str]) -> Iterator[str]:
    for line in lines:
        taken.append(line)
        yield line


def _quoted_rows(
    lines: Iterable[str], delimiter: str, quote: str, offset: int, path: Path, *, padded: bool
) -> Iterator[tuple[int, Cells | Broken]]:
    if padded:
        lines = (line.rstrip("\r\n").rstrip(" ") + "\n" for line in lines)
    taken, told = list[str](), False
    reader = csv.reader(
        _kept(lines, taken),
        delimiter=delimiter,
        quotechar=quote,
        strict=True,
        skipinitialspace=padded,
    )
    while True:
        line = offset + reader.line_num + 1
        taken.clear()
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            advice = "A cell that opens with a quote must close with one, with any inside doubled"
            yield line, Broken(f"{error}. {advice}", len(taken))
            continue
        if taken[1:] and not told and (told := all(_fits(x, delimiter, len(cells)) for x in taken)):
            note(f"{path}, line {line}: a quote joins {len(taken)} lines that look like rows.")
        yield line, cells
