"""Read CSV and TSV files. DuckDB finds the dialect, and `csv` reads rows, since it counts lines."""

from __future__ import annotations

import csv
import tempfile
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

from ..errors import UsageError, note
from .records import Broken, Reading, Records
from .tables import HEADER_WITHIN, Cells, find_header, first_row, table_records
from .text import LONGEST, lines_of, open_text, tidied

NO_QUOTE = "none"
_UNQUOTED = {"quoting": csv.QUOTE_NONE}
_SAMPLE = 2**20  # characters
_QUOTING = "A cell that opens with a quote must close with one, with any inside doubled"


@lru_cache(4)
def _sniffed(sample: str, quote: str | None) -> tuple[str, str]:
    """Return the delimiter, and the quote, which is empty if the sample's cells have none."""
    import duckdb

    options = "ignore_errors = true, all_varchar = true, comment = '', buffer_size = $size"
    values: dict[str, Any] = {"size": 4 * len(sample) + 64}
    if quote is not None:
        options, values = f"{options}, quote = $quote, escape = $quote", values | {"quote": quote}
    with tempfile.TemporaryDirectory() as folder, duckdb.connect(config={"threads": 1}) as database:
        (path := Path(folder, "sample.csv")).write_text(sample, encoding="utf-8", newline="")
        query = f"SELECT Delimiter, Quote FROM sniff_csv($path, {options})"
        try:
            ((delimiter, found),) = database.execute(query, values | {"path": str(path)}).fetchall()
        except duckdb.Error:
            raise ValueError("its delimiter and its quote could not be told") from None
    return delimiter, "" if found == "(empty)" else found


def _dialect(path: Path, reading: Reading) -> dict[str, Any]:
    with open_text(path, reading.encoding) as stream:
        sample = "".join(stream.readlines(_SAMPLE))[: 2 * _SAMPLE]
    first, _, rest = tidied(sample).partition("\n")
    if {",", ";"} & set(bare := first.rstrip(",; ")):  # it may end in a delimiter that no row has
        first = bare
    sample = f"{first}\n{rest}"
    given = "" if reading.quote == NO_QUOTE else reading.quote
    try:
        delimiter, quote = _sniffed(sample, given) if sample.strip() else (",", '"')
    except ValueError as error:
        raise UsageError(f"{path}: {error}. Set data.quote, or save it as JSON Lines.") from None
    if given is not None:
        return {"delimiter": delimiter, **({"quotechar": given} if given else _UNQUOTED)}
    if not quote and '"' in sample:
        note(f"Quotes in {path} do not pair up in its cells, so they are text. See data.quote.")
        return {"delimiter": delimiter, **_UNQUOTED}
    if quote not in ("", '"'):
        note(f"{path} is read with {quote} as its quote. If that is wrong, set data.quote='\"'.")
    return {"delimiter": delimiter, "quotechar": quote or '"'}


def delimited_records(path: Path, reading: Reading) -> Records:
    csv.field_size_limit(LONGEST)
    dialect = _dialect(path, reading)
    with open_text(path, reading.encoding) as stream:
        first = [line[:100_000] for line in islice(lines_of(stream, path), 2 * HEADER_WITHIN)]
    if not first:
        return
    rows = [
        next(csv.reader([x.rstrip("\r\n")], skipinitialspace=True, **dialect), []) for x in first
    ]
    place = find_header(rows, reading)
    start = first_row(rows, place, reading, path)
    padded = not reading.exact or (start > 0 and f"{dialect['delimiter']} " in first[place])
    with open_text(path, reading.encoding) as stream:
        lines: Iterator[str] = islice(lines_of(stream, path), start, None)
        if padded:
            lines = (line.rstrip("\r\n").rstrip(" ") + "\n" for line in lines)
        found = _numbered(lines, start, path, dialect | {"skipinitialspace": padded})
        yield from table_records(found, rows[place], reading, path)


def _numbered(
    lines: Iterable[str], offset: int, path: Path, dialect: dict[str, Any]
) -> Iterator[tuple[int, Cells | Broken]]:
    """Yield each row with the number of its first line."""
    taken, told = list[str](), False

    def noted() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line

    reader = csv.reader(noted(), strict=True, **dialect)
    while True:
        line = offset + reader.line_num + 1
        taken.clear()
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            yield line, Broken(f"{error}. {_QUOTING}", len(taken))
            continue
        are_rows = all(x.count(dialect["delimiter"]) == len(cells) - 1 for x in taken)
        if taken[1:] and are_rows and not told:
            note(
                f"{path}, line {line}: a quote joins {len(taken)} lines that look like rows. If "
                f"they are, set data.quote={NO_QUOTE}."
            )
            told = True
        yield line, cells
