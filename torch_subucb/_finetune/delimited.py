"""CSV and TSV as spreadsheets and scripts really write them."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from .errors import UsageError

_HEADER_WITHIN = 20  # lines
_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
Row = tuple[int, list[str]]  # the line it starts on, and its cells


def column_key(name: object) -> str:
    """Column names match whatever their case and spacing."""
    return "_".join(str(name).casefold().split())


def delimited_records(
    text: str, path: Path, columns: Sequence[str]
) -> Iterator[tuple[int, dict[str, str]]]:
    lines = text.split("\n")
    start, delimiter, header = _find_header(lines, path, columns)
    for name in columns:
        if header.count(name) > 1:
            raise UsageError(f"{path}, line {start + 1}: two columns are named `{name}`.")
    body = lines[start + 1 :]
    rows = _unquoted_rows(body, len(header)) if delimiter == "\t" else None
    for number, cells in rows or _quoted_rows(body, delimiter, path, start + 1):
        line = start + 1 + number
        if not any(cell.strip() for cell in cells) or _names(cells) == header:
            continue
        if len(cells) < len(header) or any(cell.strip() for cell in cells[len(header) :]):
            raise UsageError(
                f"{path}, line {line}: {len(cells)} cells under {len(header)} column names. "
                f"Put a text that contains {delimiter!r} in double quotes."
            )
        yield line, dict(zip(header, cells, strict=False))


def _names(cells: Sequence[str]) -> list[str]:
    names = [column_key(cell) for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _find_header(
    lines: list[str], path: Path, columns: Sequence[str]
) -> tuple[int, str, list[str]]:
    """The first line that names all the `columns`, and the delimiter that makes it do so."""
    delimiters = "\t,;|" if path.suffix.lower() == ".tsv" else ",;\t|"
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in delimiters:
            reader = csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True)
            header = _names(next(reader, []))
            if set(columns) <= set(header):
                return number, delimiter, header
    first = next((line for line in lines if line.strip()), "")
    raise UsageError(
        f"{path}: none of the first {_HEADER_WITHIN} lines names the columns "
        f"{', '.join(columns)}. The file begins {first[:80]!r}. task.prompt, task.completion and "
        "task.label say which columns are read."
    )


def _unquoted_rows(lines: list[str], width: int) -> list[Row] | None:
    """TSV with one record a line. A quote is then text, unless all are a spreadsheet's."""
    rows = [(n, line.split("\t")) for n, line in enumerate(lines, start=1) if line.strip()]
    if any(len(cells) < width or "".join(cells[width:]).strip() for _, cells in rows):
        return None
    if all(_QUOTED.fullmatch(cell) for _, cells in rows for cell in cells if '"' in cell):
        return None
    return rows


def _quoted_rows(lines: list[str], delimiter: str, path: Path, offset: int) -> Iterator[Row]:
    stream = io.StringIO("\n".join(line.rstrip(" ") for line in lines))
    reader = csv.reader(stream, delimiter=delimiter, strict=True, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise UsageError(
            f"{path}, line {offset + number}: {error}. A cell may have 131,072 characters; one "
            "that opens with a quote must close with one, with any quotes inside it doubled."
        ) from None
