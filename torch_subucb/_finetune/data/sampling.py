"""Draw a fixed random subset of a source's rows, and keep count of the bad ones."""

from __future__ import annotations

import random
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from ..errors import BadRow, Unlabelled, UsageError, note
from ..quiet import progress
from .records import Broken, Row, Source, is_blank
from .store import Rows
from .templates import as_row

FEW, FEW_SHARE = 2, 0.05  # of the rows, that may be bad
_SHOWN = 3
_SHUFFLED = 2**20  # rows, beyond which a subset is drawn without shuffling them all
_T = TypeVar("_T")


def rows_of(source: Source, rename: Mapping[str, str]) -> Iterator[Row]:
    """A broken record is a row whose cell "" says why."""
    for place, record in filled_records(source):
        yield as_row(source, place, record, rename)


def filled_records(source: Source) -> Iterator[tuple[str, Mapping[str, object] | Broken]]:
    for place, record in source.records():
        if isinstance(record, Broken) or not all(map(is_blank, record.values())):
            yield place, record


def shuffled_rows(source: Source, rename: Mapping[str, str], limit: int | None) -> tuple[Rows, int]:
    """Return the first `limit` rows of a fixed shuffle, and how many there are in all."""
    stream, rows = random.Random(0), Rows(source, rename)

    def records() -> Iterable[tuple[str, Mapping[str, object] | Broken]]:
        return progress(filled_records(source), f"reading {source.name}", "rows")

    if limit is None:
        for place, record in records():
            rows.add(place, record)
        rows.order = array("I", range(count := rows.added))
        stream.shuffle(rows.order)
    else:
        count = sum(1 for _ in records())
        if count <= _SHUFFLED:
            stream.shuffle(order := array("I", range(count)))
        else:
            order = array("I", stream.sample(range(count), min(limit, count)))
        chosen = {number: place for place, number in enumerate(sorted(order[:limit]))}
        for number, (place, record) in enumerate(records()):
            if number in chosen:
                rows.add(place, record)
        rows.order = array("I", map(chosen.__getitem__, order[:limit]))
    if not rows:
        raise UsageError(f"{source.name} holds no examples.")
    return rows, count


@dataclass
class Skips:
    """A few bad rows are skipped and reported. Many are an error, or any if `strict`."""

    strict: bool = False
    tried: int = 0
    bad: int = 0
    reasons: list[str] = field(default_factory=list)
    unlabelled: int = 0

    def each(self, rows: Iterable[Row], convert: Callable[[Row], _T]) -> Iterator[_T]:
        for row in rows:
            self.tried += 1
            try:
                if isinstance(broken := row.cells.get(""), Broken):
                    self.bad += max(broken.rows - 1, 0)
                    raise BadRow(broken.reason)
                result = convert(row)
            except BadRow as error:
                if self.strict:
                    raise UsageError(f"{row.origin}: {error} (data.strict is on.)") from None
                self.unlabelled += isinstance(error, Unlabelled)
                self.bad += not isinstance(error, Unlabelled)
                if len(self.reasons) < _SHOWN:
                    self.reasons.append(f"{row.origin}: {error}")
            else:
                yield result

    @property
    def count(self) -> int:
        return self.bad + self.unlabelled

    @property
    def _first(self) -> str:
        return "".join(f"\n  {reason}" for reason in self.reasons)

    def settle(self, split: str) -> None:
        if self.bad > max(FEW, FEW_SHARE * self.tried) or self.count >= self.tried > 0:
            raise UsageError(
                f"{self.count:,} of the {split} rows are bad, too many to skip:{self._first}"
            )
        if self.count:
            self.report(split)

    def report(self, split: str) -> None:
        note(f"Skipped {self.count:,} of {self.tried:,} {split} rows, beginning with:{self._first}")
