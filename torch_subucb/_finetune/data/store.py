"""Keep rows in a shuffled order, in a temporary file once they outgrow a little memory."""

from __future__ import annotations

import copy
import hashlib
import pickle
import tempfile
import weakref
from array import array
from collections.abc import Iterator, Mapping

from .records import Broken, Row, Source
from .templates import as_row

_IN_MEMORY = 2**26  # bytes
_MOST_COLUMNS = 1000


class Rows:
    """Add a source's records, then set `order`. A slice shares the file."""

    def __init__(self, source: Source, rename: Mapping[str, str]) -> None:
        self._source, self._rename = source, rename
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._starts, self._columns = array("Q", [0]), set[str]()
        weakref.finalize(self._starts, self._file.close)
        self.order = array("I")
        self.digest = hashlib.sha256()
        self.novel: list[Row] = []  # each is the first to have one of its columns

    def add(self, place: str, record: Mapping[str, object] | Broken) -> None:
        self.digest.update(repr(record).encode(errors="backslashreplace"))
        self._starts.append(self._starts[-1] + self._file.write(pickle.dumps((place, record))))
        known = isinstance(record, Broken) or self._columns.issuperset(record)
        if not known and len(self._columns) < _MOST_COLUMNS:
            self._columns.update(record)  # type: ignore[arg-type]
            self.novel.append(as_row(self._source, place, record, self._rename))

    @property
    def added(self) -> int:
        return len(self._starts) - 1

    @property
    def row_bytes(self) -> float:
        return self._starts[-1] / self.added

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, part: slice) -> Rows:
        view = copy.copy(self)
        view.order = self.order[part]
        return view

    def __iter__(self) -> Iterator[Row]:
        return map(self._row, self.order)

    def unshuffled(self) -> Iterator[Row]:
        """Yield the rows in the file's order, in which a large file is read faster."""
        wanted = bytearray(self.added)
        for number in self.order:
            wanted[number] = 1
        return (self._row(number) for number, is_wanted in enumerate(wanted) if is_wanted)

    def _row(self, number: int) -> Row:
        self._file.seek(start := self._starts[number])
        place, record = pickle.loads(self._file.read(self._starts[number + 1] - start))
        return as_row(self._source, place, record, self._rename)
