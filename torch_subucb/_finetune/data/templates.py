"""Turn a row's cells into text, through fields and templates."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from datetime import date, time
from decimal import Decimal
from typing import Any

from ..errors import BadRow, UsageError, note, suggestion
from .literals import structured
from .records import Broken, Row, Source, column_key, is_blank
from .text import tidied

_BRACES = re.compile(r"\{([^{}\n]+)\}")
_WORDS = re.compile(r"\w[\w ]*")
_STEP = re.compile(r"\.([^.\[\]]+)|\[(-?\d{1,9})\]")
_NO_FIELD = re.compile(r"""["':,=;\\]""")  # JSON, code or TeX


class Field:
    """This is a column, and a path into it, as in `answers.text[0]`."""

    def __init__(self, name: str, columns: Collection[str]) -> None:
        self.name, self._columns = name, columns
        ends = [len(name), *(cut.start() for cut in list(re.finditer(r"[.\[]", name))[::-1])]
        end = next((n for n in ends if column_key(name[:n]) in columns), len(name))
        steps = list(_STEP.finditer(name, end))
        if sum(len(step[0]) for step in steps) != len(name) - end:
            end, steps = len(name), []
        self.column = column_key(name[:end])
        self.known = self.column in columns
        self._steps = [step[1] or step[2] for step in steps]

    def require(self, origin: str) -> None:
        if not self.known:
            hint = suggestion(self.name, self._columns)
            raise UsageError(f"{origin}: there is no `{self.name}`. {hint}")

    def value(self, cells: Mapping[str, Any]) -> Any:
        """Return the field's value, or None where the row has none."""
        value = cells.get(self.column)
        for step in self._steps:
            value = _inside(value, step)
        return value

    def text(self, cells: Mapping[str, Any], *, exact: bool) -> str:
        return as_text(self.value(cells), self.name, exact=exact)


def _inside(value: Any, step: str) -> Any:
    value = structured(value)
    if isinstance(value, Mapping):
        return next((v for key, v in value.items() if column_key(key) == column_key(step)), None)
    if not isinstance(value, list):
        return None
    if re.fullmatch(r"-?\d{1,9}", step):
        return value[int(step)] if -len(value) <= int(step) < len(value) else None
    return [_inside(item, step) for item in value]  # `answers.text`, of a list of answers


def as_row(
    source: Source, place: str, record: Mapping[str, object] | Broken, rename: Mapping[str, str]
) -> Row:
    if isinstance(record, Broken):
        return Row({"": record}, f"{source.name}, {place}")
    cells = {column_key(name): value for name, value in record.items()}
    for old, new in rename.items():
        if (found := Field(old, cells)).known:
            cells[column_key(new)] = found.value(cells)
    return Row(cells, f"{source.name}, {place}")


def as_text(value: Any, name: str, *, exact: bool) -> str:
    """Return a cell as text. Unless it must be `exact`, it is tidied and trimmed."""
    if not isinstance(value, str) and is_blank(value):
        return ""
    if not isinstance(value, str | int | float | Decimal | date | time):
        raise BadRow(f"`{name}` must be text or a number, not {type(value).__name__}.")
    text = str(value) if exact else tidied(str(value)).strip()
    if not text.isascii() and re.search("[\ud800-\udfff]", text):
        raise BadRow(f"`{name}` holds half of a surrogate pair, which is not text.")
    return text


def names_in(template: str) -> list[str]:
    return [name for name in _BRACES.findall(template) if not _NO_FIELD.search(name)]


class Template:
    """`{name}` stands for a field. Any other brace, and every brace in the data, is text."""

    def __init__(self, text: str, columns: Collection[str], *, exact: bool) -> None:
        self.text, self.exact, self._columns = text, exact, columns
        fields = (Field(name, columns) for name in _BRACES.findall(text))
        self.fields = {
            field.name: field for field in fields if _WORDS.fullmatch(field.name) or field.known
        }

    def check(self, rows: Iterable[Mapping[str, Any]], origin: str) -> None:
        for field in self.fields.values():
            field.require(origin)
        absent = [name for name, f in self.fields.items() if all(f.value(r) is None for r in rows)]
        for name in absent:
            if self.fields[name].column != column_key(name):
                raise UsageError(f"{origin}: `{self.fields[name].column}` holds no `{name}`.")
        for name in sorted(set(names_in(self.text)) - self.fields.keys()):
            note(f"{{{name}}} matches no column, so it is text. {suggestion(name, self._columns)}")

    def values(self, cells: Mapping[str, Any]) -> dict[str, str]:
        return {name: field.text(cells, exact=self.exact) for name, field in self.fields.items()}

    def fill(self, cells: Mapping[str, Any]) -> str:
        return self._filled(self.values(cells), None)

    def _filled(self, values: Mapping[str, str], longest: int | None) -> str:
        return _BRACES.sub(lambda m: values[m[1]][:longest] if m[1] in values else m[0], self.text)

    def encode(
        self, cells: Mapping[str, Any], tokenize: Callable[[str], list[int]], max_tokens: int
    ) -> tuple[list[int], int]:
        """Return `max_tokens` at most, and how many were cut from the longest fields to fit."""
        values = self.values(cells)
        whole = tokenize(self._filled(values, None))
        if len(whole) <= max_tokens:
            return whole, 0
        fits, too_long = 0, max(map(len, values.values()), default=0)
        ids = tokenize(self._filled(values, 0))
        if len(ids) > max_tokens:
            raise BadRow(f"data.max_length leaves no room for the words of {self.text!r}.")
        while too_long - fits > 1:
            middle = min((fits + too_long) // 2, 2 * fits + 8 * max_tokens)
            if len(shorter := tokenize(self._filled(values, middle))) <= max_tokens:
                fits, ids = middle, shorter
            else:
                too_long = middle
        return ids, len(whole) - len(ids)
