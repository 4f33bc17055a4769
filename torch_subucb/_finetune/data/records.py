"""Define what every reader gives: records, and the places that hold none."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from .text import tidied


@dataclass
class Broken:
    """It stands for a record that could not be read."""

    reason: str
    rows: int = 1  # that it may have swallowed


Records = Iterator[tuple[str, Mapping[str, Any] | Broken]]  # where each stands, and the record


@dataclass
class Source:
    """It holds records that can be read more than once, so that none has to be kept."""

    name: str
    records: Callable[[], Records]
    is_file: bool = False


@dataclass(frozen=True)
class Reading:
    """It says how to read a file."""

    wanted: Collection[str] = ()  # names that mark the header
    encoding: str | None = None
    columns: list[str] | None = None  # the names of a table that has no header
    positional: bool = False  # it has no header, and the names are 0, 1, ...
    exact: bool = False  # whether a cell's spaces are its own
    line_column: str | None = "text"  # where a plain text file's lines go; None if it is a table
    quote: str | None = None

    @property
    def headless(self) -> bool:
        return self.positional or self.columns is not None


@dataclass
class Row:
    cells: Mapping[str, Any]  # by `column_key`
    origin: str  # for messages


class ClassName(str):
    """This is a label that its data set stores as a number."""

    number: int


@lru_cache(4096)
def column_key(name: object) -> str:
    """Column names match whatever their case and spacing."""
    return "_".join(tidied(str(name)).casefold().split())


def is_blank(value: Any) -> bool:
    if isinstance(value, float):
        return math.isnan(value)
    return value is None or (isinstance(value, str) and not value.strip())
