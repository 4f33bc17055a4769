"""JSON Lines and JSON, a record at a time."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

from ..errors import UsageError
from .conversations import CONVERSATIONS, is_turn
from .records import Broken, Reading, Records, column_key
from .text import LONGEST, lines_of, open_text

_SPACE = re.compile(r"[\s\ufeff\x1a]*")
_NOT_ROWS = (*CONVERSATIONS, "contents", "answers")  # lists inside one record


class _TooLong(Exception):
    pass


class _Scanner:
    """Takes values and punctuation off the front of a stream."""

    def __init__(self, stream: IO[str], path: Path) -> None:
        self._stream, self._path, self._decoder = stream, path, json.JSONDecoder()
        self._text, self._at, self.line = "", 0, 1

    def _read_more(self) -> bool:
        more = self._stream.read(max(len(self._text) - self._at, 2**20))
        if more:
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)

    def _move(self, end: int) -> None:
        self.line += self._text.count("\n", self._at, end)
        self._at = end

    def peek(self) -> str:
        """The next character that is not a space, or nothing at the end."""
        while True:
            self._move(_SPACE.match(self._text, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def take(self, allowed: str) -> str:
        found = self.peek()
        if not found or found not in allowed:
            raise self.error(f"not JSON (expected one of {allowed})")
        self._at += 1
        return found

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = self._decoder.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                cut = error.pos > len(self._text) - 12 or error.msg.startswith("Unterminated")
                if cut and len(self._text) - self._at > LONGEST:
                    raise _TooLong from None
                if not (cut and self._read_more()):
                    self._move(error.pos)
                    raise self.error(f"not JSON ({error.msg})") from None
            except (RecursionError, ValueError):
                raise self.error("this value is too deep or too long") from None
            else:
                if end < len(self._text) or not self._read_more():  # a number may go on
                    self._move(end)
                    return value

    def items(self) -> Iterator[Any]:
        self.take("[")
        more = self.peek() != "]" or self.take("]") != "]"
        while more:
            yield self.value()
            more = self.take(",]") == ","

    def wrapped_items(self) -> Iterator[Any]:
        """Of the arrays in an object that is too long to hold."""
        while self.take("{,}") != "}":
            self.value()
            self.take(":")
            if self.peek() == "[":
                yield from self.items()
            else:
                self.value()

    def error(self, problem: str) -> UsageError:
        return UsageError(f"{self._path}, line {self.line}: {problem}.")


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
        scanner = _Scanner(stream, path)
        try:
            yield from _values(scanner, reading)
        except _TooLong:
            problem = f"a value is over the limit of {LONGEST:,} characters. Use JSON Lines"
            raise scanner.error(problem) from None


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


def _values(scanner: _Scanner, reading: Reading) -> Records:
    alone = True
    while first := scanner.peek():
        line, rows = scanner.line, None
        try:
            value = None if first == "[" else scanner.value()
        except _TooLong:
            rows = scanner.wrapped_items()
        else:
            if first == "[":
                rows = scanner.items()
            elif alone and isinstance(value, dict) and not scanner.peek():
                rows = _rows_in(value, reading)
        if rows is None:
            yield f"line {line}", _as_record(value)
        for number, row in enumerate(rows or (), start=1):
            yield f"line {line}, item {number}", _as_record(row)
        alone = False


def _rows_in(whole: dict[str, Any], reading: Reading) -> Iterator[Any] | None:
    """The rows of a file that is one object: any of pandas' forms, or a wrapped array."""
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
