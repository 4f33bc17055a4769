"""Class labels, however they are spelt."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence

from .errors import UsageError, suggestion
from .readers import Row

MOST_CLASSES = 1000


def label_key(label: str) -> str:
    """`Positive` and `positive` are one label, and so are `1`, `01` and `1.0`."""
    key = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    if re.fullmatch(r"[-+]?\d{1,15}([.,]0{1,2}|\.0+|(\.0*)?e\+00)?", key):
        return str(int(float(key.replace(",", "."))))
    return key.removesuffix(".") or key


def find_labels(rows: Sequence[Row], column: str) -> list[str]:
    """The classes in order, each in its commonest spelling."""
    names: dict[str, str] = {}
    for spelling, _ in Counter(row.cells[column] for row in rows).most_common():
        key = label_key(spelling)
        if key:
            names.setdefault(key, key if key.lstrip("-").isdigit() else spelling)
    if not 2 <= len(names) <= MOST_CLASSES:
        raise UsageError(
            f"The column `{column}` has {len(names)} different labels in the training data. "
            f"Classification takes 2 to {MOST_CLASSES}."
        )
    _check_strays(rows, column)
    return [names[key] for key in sorted(names)]


def _check_strays(rows: Sequence[Row], column: str) -> None:
    """A spreadsheet's error, a total or a typing slip must not quietly become a class."""
    keys = [label_key(row.cells[column]) for row in rows]
    counts = Counter(keys)
    for row, key in zip(rows, keys, strict=True):
        label = row.cells[column]
        if re.fullmatch(r"nan|-?inf(inity)?|#n/a|#[a-z/0]+[!?]", key):
            raise UsageError(f"{row.origin}: `{column}` is {label}, which is not a label.")
        if key and counts[key] == 1 and len(rows) >= 5 * len(counts):
            warnings.warn(f"{row.origin}: no other row has the label {label!r}.", stacklevel=1)


def label_index(row: Row, column: str, indices: dict[str, int]) -> int:
    label = row.cells[column]
    if not label:
        raise UsageError(f"{row.origin}: `{column}` is empty.")
    if (key := label_key(label)) not in indices:
        raise UsageError(
            f"{row.origin}: the label {label!r} is not among those of the training data or of "
            f"task.label_words. {suggestion(key, indices)}"
        )
    return indices[key]
