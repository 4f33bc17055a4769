"""Find the columns, fields and kinds of turn that a task leaves out, by changing each in turn."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

from ..data.conversations import is_turn
from ..data.literals import structured
from ..data.records import Row, is_blank
from ..errors import BadRow, UsageError
from ..tasks.base import Task

Place = tuple[Any, ...]  # keys and indices
_TRIES = 4  # rows, for each field
_DEEPEST, _MOST_FIELDS = 8, 100


def _leaves(value: Any, name: str, place: Place) -> Iterator[tuple[str, Place]]:
    """The items of a list share a name, unless they are turns of different roles."""
    inner = structured(value) if len(place) < _DEEPEST else None
    if isinstance(inner, Mapping):
        for key, item in inner.items():
            yield from _leaves(item, f"{name}.{key}" if name else str(key), (*place, key))
    elif isinstance(inner, list):
        for number, item in enumerate(inner):
            role = f"[{item.get('role') or item.get('from')}]" if is_turn(item) else ""
            yield from _leaves(item, name + role, (*place, number))
    elif not is_blank(value):
        yield name, place


def _changed(value: Any, place: Place) -> Any:
    if not place:
        return type(value)(not value) if isinstance(value, int | float) else "z , 1 . 2 ? q"
    inner = structured(value)
    copy: Any = dict(inner) if isinstance(inner, Mapping) else list(inner)
    copy[place[0]] = _changed(inner[place[0]], place[1:])
    return copy


def _encoded(task: Task, cells: Any) -> Any:
    try:
        return task.encode(Row(cells, ""))
    except (BadRow, UsageError):
        return None


def unused_fields(task: Task, sources: Iterable[Iterable[Row]]) -> list[str]:
    """A column none of whose fields is used is named once."""
    tries: dict[str, list[tuple[Row, Place]]] = {}
    for row in chain.from_iterable(sources):
        for name, place in dict([*_leaves(row.cells, "", ())][::-1]).items():
            if name and (name in tries or len(tries) < _MOST_FIELDS):
                tried = tries.setdefault(name, [])
                if len(tried) < _TRIES:
                    tried.append((row, place))

    def is_used(name: str) -> bool:
        pairs = ((_encoded(task, row.cells), row, place) for row, place in tries[name])
        tests = (old != _encoded(task, _changed(x.cells, place)) for old, x, place in pairs if old)
        first = next(tests, True)  # a field of bad rows alone is reported with them
        return first or any(tests)

    with warnings.catch_warnings(action="ignore"):
        used = set(filter(is_used, tries))
    columns = {name: attempts[0][1][0] for name, attempts in tries.items()}
    partly = {columns[name] for name in used}
    return sorted({x if columns[x] in partly else columns[x] for x in tries.keys() - used})
