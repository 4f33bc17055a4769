"""Match class labels, however they are spelt."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from ..errors import BadRow, Unlabelled, UsageError, note, suggestion
from ..quiet import progress
from .literals import structured
from .records import ClassName, Row
from .templates import Field, as_text

MOST_CLASSES = 1000
_MOST_SPELLINGS = 100 * MOST_CLASSES
WITHHELD = "-1"
RARELY = 0.05  # the share of the rows below which -1, beside a class 0, is no class
_SEPARATOR = re.compile(r"[,;|]")


def label_key(label: str) -> str:
    """`Positive` and `positive` are one label, and so are `1`, `01` and `1.0`."""
    key = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    if re.fullmatch(r"[-+]?\d{1,15}([.,]0{1,2}|\.0+|(\.0*)?e\+00)?", key):
        return str(int(float(key.replace(",", "."))))
    return key.removesuffix(".") or key


def label_text(value: Any, name: str) -> str:
    if not (label := as_text(value, name, exact=False)):
        raise BadRow(f"`{name}` is empty.")
    if re.fullmatch(r"nan|-?inf(inity)?|#n/a|#[a-z/0]+[!?]", label_key(label)):
        raise BadRow(f"`{name}` is {label}, which is not a label.")
    return label


def label_set(value: Any, name: str) -> list[Any]:
    """Read labels from a list, or from text such as `a,b` or `[0, 3]`. There may be none."""
    if isinstance(found := structured(value), list):
        return found
    parts = _SEPARATOR.split(as_text(value, name, exact=False).strip("[]()"))
    return [label for part in parts if (label := part.strip(" '\""))]


def find_labels(rows: Iterable[Row], field: Field, *, several: bool = False) -> list[str]:
    """Return the classes in order, each in its commonest spelling."""
    spellings, origins = Counter[str](), dict[str, str]()
    for row in progress(rows, "finding the labels", "rows"):
        with suppress(BadRow):  # it is reported when the row is encoded
            value = field.value(row.cells)
            for one in label_set(value, field.name) if several else [value]:
                label = one if type(one) is str and one in origins else label_text(one, field.name)
                spellings[label] += 1
                origins.setdefault(label, row.origin)
        if len(origins) > _MOST_SPELLINGS:
            break
    names, counts = dict[str, str](), Counter[str]()
    for spelling, count in spellings.most_common():
        counts[key := label_key(spelling)] += count
        names.setdefault(key, key if key.lstrip("-").isdigit() else spelling)
    if "0" in counts and counts[WITHHELD] < RARELY * counts.total():
        names.pop(WITHHELD, None)
    advice = "" if several else _other_kind(spellings, len(names))
    if not 2 <= len(names) <= MOST_CLASSES:
        raise UsageError(
            f"The column `{field.name}` has {len(names)} different labels in the training data. "
            f"Classification takes 2 to {MOST_CLASSES}. {advice}"
        )
    if advice:
        note(f"`{field.name}` is read as {len(names)} classes. {advice}")
    elif counts.total() >= 5 * len(counts):  # a typing slip must not quietly be a class
        for label in [label for label in spellings if counts[label_key(label)] == 1][:5]:
            note(f"{origins[label]}: no other row has the label {label!r}.")
    return [names[key] for key in sorted(names)]


def _other_kind(labels: Counter[str], classes: int) -> str:
    if any(re.fullmatch(r"-?\d*\.\d*[1-9]\d*", label) for label in labels) or (
        classes > 20 and all(label.isdigit() for label in labels) and labels.total() < 3 * classes
    ):
        return "If they are scores, set task.kind=regression."
    if any(_SEPARATOR.search(label) or label.startswith("[") for label in labels):
        commas = all(re.fullmatch(r"-?\d+(,\d+)?", label) for label in labels)
        scores = " If they are scores, set task.kind=regression." if commas else ""
        return f"If they are sets of labels, set task.kind=multi-label.{scores}"
    return ""


def label_index(value: Any, name: str, indices: Mapping[str, int]) -> int:
    label = label_text(value, name)
    keys = [label_key(label), *([str(value.number)] if isinstance(value, ClassName) else [])]
    for key in filter(indices.__contains__, keys):
        return indices[key]
    if keys[0] == WITHHELD:
        raise Unlabelled(f"`{name}` is -1, which stands for no label.")
    raise BadRow(
        f"the label {label!r} is not among those of the training data or of task.label_words. "
        + suggestion(keys[0], indices)
    )
