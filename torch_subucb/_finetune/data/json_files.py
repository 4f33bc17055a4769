"""Read JSON Lines a line at a time, and JSON whole."""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from ..errors import UsageError
from .conversations import CONVERSATIONS, is_turn
from .records import Broken, Reading, Records, column_key
from .text import lines_of, open_text

_NOT_ROWS = (*CONVERSATIONS, "contents", "answers")  # lists inside one record


def json_records(path: Path, reading: Reading) -> Records:
    with open_text(path, reading.encoding) as stream:
        head = stream.read(2**20).splitlines()
    lines = list(islice(filter(str.strip, head), 10))
    objects = sum(line[0] in "{[" and isinstance(_as_record(_parsed(line)), dict) for line in lines)
    with open_text(path, reading.encoding) as stream:
        if len(lines) > 1 and 2 * objects >= len(lines):
            for number, line in enumerate(lines_of(stream, path), start=1):
                if line.strip():
                    yield f"line {number}", _as_record(_parsed(line))
            return
        text = stream.read()
    try:
        whole = json.loads(text) if text.strip() else []
    except json.JSONDecodeError as error:
        raise UsageError(f"{path}, line {error.lineno}: not JSON ({error.msg}).") from None
    except (RecursionError, ValueError):
        raise UsageError(f"{path}: a value is too deep or too long.") from None
    rows = _rows_in(whole, reading) if isinstance(whole, dict) else None
    if rows is None and not isinstance(whole, list):
        yield "line 1", _as_record(whole)
    else:
        for number, row in enumerate(whole if rows is None else rows, start=1):
            yield f"item {number}", _as_record(row)


def _parsed(line: str) -> Any:
    try:
        return json.loads(line)
    except json.JSONDecodeError as error:
        return Broken(f"not JSON ({error.msg})")
    except (RecursionError, ValueError):
        return Broken("this value is too deep or too long")


def _as_record(value: Any) -> dict[str, Any] | Broken:
    if isinstance(value, list) and value and all(map(is_turn, value)):
        return {"messages": value}
    return value if isinstance(value, dict | Broken) else Broken("expected an object")


def _rows_in(whole: dict[str, Any], reading: Reading) -> Iterator[Any] | None:
    """Return the rows of a file that is one object: any of pandas' forms, or a wrapped array."""
    values, data = list(whole.values()), whole.get("data")
    if isinstance(whole.get("columns"), list) and isinstance(data, list):
        names = list(map(str, whole["columns"]))
        fits = [isinstance(row, list) and len(row) == len(names) for row in data]
        return (
            dict(zip(names, row, strict=True)) if fit else row
            for row, fit in zip(data, fits, strict=True)
        )
    if values and all(isinstance(value, dict) for value in values):
        named = {column_key(key) for key in values[0]}.intersection([*reading.wanted, "qa_pairs"])
        if named or all(key.isdigit() for key in whole):
            return iter(values)
        index = dict.fromkeys(key for value in values for key in value)
        return ({name: column.get(key) for name, column in whole.items()} for key in index)
    arrays = {key: value for key, value in whole.items() if isinstance(value, list)}
    columns = len(arrays) == len(whole) and len({len(value) for value in values}) == 1
    if columns and (len(arrays) > 1 or not all(isinstance(item, dict) for item in values[0])):
        return (dict(zip(whole, row, strict=True)) for row in zip(*values, strict=True))
    is_record = {column_key(key) for key in whole}.intersection([*reading.wanted, *_NOT_ROWS])
    return iter(*arrays.values()) if len(arrays) == 1 and not is_record else None
