"""Rows of text from a user's file."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .delimited import column_key, delimited_records
from .errors import UsageError, suggestion
from .text import check_size, read_text, tidied

SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet", ".txt")
LONGEST_TEXT = 131_072
Records = Iterable[tuple[str, Any]]  # where each stands, and the record
_SPACE = re.compile(r"\s*")


@dataclass
class Row:
    cells: dict[str, str]  # by `column_key`
    origin: str  # for messages


def read_rows(path: Path, columns: Sequence[str], encoding: str | None = None) -> list[Row]:
    """The `columns` of every row that is not empty."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise UsageError(f"{path}: the name must end in one of {', '.join(SUFFIXES)}.")
    if suffix == ".parquet":
        return to_rows(_parquet_records(path), columns, str(path))
    text = read_text(path, encoding)
    records: Iterable[tuple[int, Any]]
    if suffix in (".csv", ".tsv") or (suffix == ".txt" and len(columns) > 1):
        records = delimited_records(text, path, columns)
    elif suffix == ".txt":
        records = ((n, {columns[0]: line}) for n, line in enumerate(text.split("\n"), start=1))
    else:
        records = _json_records(text, path, columns)
    return to_rows(((f"line {n}", record) for n, record in records), columns, str(path))


def to_rows(records: Records, columns: Sequence[str], source: str) -> list[Row]:
    rows = []
    for place, record in records:
        origin = f"{source}, {place}"
        if not isinstance(record, Mapping):
            raise UsageError(f"{origin}: expected an object with the keys {', '.join(columns)}.")
        values = {column_key(key): value for key, value in record.items()}
        if all(_is_blank(value) for value in values.values()):
            continue
        for name in columns:
            if name not in values:
                raise UsageError(f"{origin}: there is no `{name}`. {suggestion(name, values)}")
        rows.append(Row({name: _cell(values[name], name, origin) for name in columns}, origin))
    if not rows:
        raise UsageError(f"{source} holds no examples.")
    return rows


def _is_blank(value: Any) -> bool:
    if isinstance(value, float):
        return math.isnan(value)
    return value is None or (isinstance(value, str) and not value.strip())


def _cell(value: Any, name: str, origin: str) -> str:
    if _is_blank(value):
        return ""
    if not isinstance(value, str | int | float):
        raise UsageError(
            f"{origin}: `{name}` must be text or a number, not {type(value).__name__}."
        )
    text = tidied(str(value)).strip()
    if len(text) > LONGEST_TEXT:
        raise UsageError(f"{origin}: `{name}` has over {LONGEST_TEXT:,} characters. Split it.")
    if not text.isascii() and re.search("[\ud800-\udfff]", text):
        raise UsageError(f"{origin}: `{name}` holds half of a surrogate pair, which is not text.")
    return text


def _json_records(text: str, path: Path, columns: Sequence[str]) -> Iterator[tuple[int, Any]]:
    """JSON Lines, one array, or an object that wraps one array."""
    decoder, position, line = json.JSONDecoder(), 0, 1
    while (start := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line += text.count("\n", position, start)
        try:
            value, position = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise UsageError(f"{path}, line {error.lineno}: not JSON ({error.msg}).") from None
        except (RecursionError, ValueError):
            raise UsageError(f"{path}, line {line}: this value is too deep or too long.") from None
        if isinstance(value, dict) and columns[0] not in map(column_key, value):
            arrays = [item for item in value.values() if isinstance(item, list)]
            value = arrays[0] if len(arrays) == 1 and arrays[0][:1] != [] else value
        if isinstance(value, list):
            yield from ((f"{line}, item {n}", item) for n, item in enumerate(value, start=1))  # type: ignore[misc]
        else:
            yield line, value
        line += text.count("\n", start, position)


def _parquet_records(path: Path) -> Records:
    import pyarrow as pa
    import pyarrow.parquet as pq

    check_size(path)
    try:
        records = pq.read_table(path).to_pylist()
    except (pa.ArrowException, OSError) as error:
        raise UsageError(f"{path} is not a readable Parquet file: {error}") from None
    return ((f"row {n}", record) for n, record in enumerate(records, start=1))
