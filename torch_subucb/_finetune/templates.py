"""Prompts: fill a template from a row, and shorten it without losing its fixed words."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

from .delimited import column_key
from .errors import UsageError

_FIELD = re.compile(r"\{(\w[\w ]*)\}")


class Template:
    """`{name}` stands for a column. Any other brace, and every brace in the data, is text."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.columns = list(dict.fromkeys(column_key(name) for name in _FIELD.findall(text)))

    def fill(self, cells: Mapping[str, str], longest: int | None = None) -> str:
        return _FIELD.sub(lambda field: cells[column_key(field[1])][:longest], self.text)

    def encode(
        self, cells: Mapping[str, str], tokenize: Callable[[str], list[int]], room: int
    ) -> tuple[list[int], bool]:
        """At most `room` tokens, and whether the longest cells were cut to fit."""
        ids = tokenize(self.fill(cells))
        if len(ids) <= room:
            return ids, False
        fits, too_long = 0, max((len(cells[name]) for name in self.columns), default=0)
        ids = tokenize(self.fill(cells, 0))
        if len(ids) > room:
            raise UsageError(f"data.max_length leaves no room for the words of {self.text!r}.")
        while too_long - fits > 1:
            middle = min((fits + too_long) // 2, 2 * fits + 8 * room)
            if len(shorter := tokenize(self.fill(cells, middle))) <= room:
                fits, ids = middle, shorter
            else:
                too_long = middle
        return ids, True
