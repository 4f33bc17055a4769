"""Read labels that lie apart from their texts: in folders' names, or in a file of their own."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import partial
from itertools import zip_longest
from pathlib import Path

from ..errors import UsageError, note
from .lines import numbered_lines
from .records import Reading, Records, Source
from .text import open_text

_TEXTS = re.compile(r"(?<![a-z])(texts?|sentences|x)(?![a-z])", re.IGNORECASE)
_LABELS = re.compile(r"(?<![a-z])(labels?|y)(?![a-z])", re.IGNORECASE)
_UNLABELLED = "unsup"  # IMDB's


def visible(folder: Path) -> list[Path]:
    return sorted(x for x in folder.iterdir() if not x.name.startswith((".", "__MACOSX")))


def class_source(folder: Path, reading: Reading) -> Source | None:
    """Read a folder for each class, and in it a text file for each example."""
    top = visible(folder)
    inside = [
        x for path in top if path.is_dir() and path.name != _UNLABELLED for x in visible(path)
    ]
    documents = {x: x.parent.name for x in inside if _is_document(x)}
    if len(classes := {x.parent for x in documents}) < 2:
        return None
    others = (x for x in inside if x.parent in classes and x not in documents)
    note_unused(folder, [*(x for x in top if x not in classes), *others])

    def records() -> Records:
        for path, label in documents.items():
            with open_text(path, reading.encoding) as stream:
                yield f"{label}/{path.name}", {"text": stream.read(), "label": label}

    return Source(str(folder), records, is_file=True)


def _is_document(path: Path) -> bool:
    """20 Newsgroups' files have no suffix."""
    return path.suffix.lower() in ("", ".txt", ".md") and path.is_file()


def note_unused(folder: Path, paths: Iterable[Path]) -> None:
    if names := [str(path.relative_to(folder)) for path in paths]:
        more = f" and {len(names) - 10} more" if len(names) > 10 else ""
        note(f"These files in {folder} are not used: {', '.join(names[:10])}{more}.")


def split_name(path: Path) -> str:
    """Return `train` for `train_text.txt`, or for `texts.txt`."""
    return _TEXTS.sub("", path.stem).strip("_-. ").lower() or "train"


def companions(texts: Path) -> list[Path]:
    """Return the file with a label for each line of `texts`, and TweetEval's label names."""
    if texts.suffix.lower() != ".txt" or not _TEXTS.search(texts.stem):
        return []
    wanted = _TEXTS.sub("*", texts.name).lower()
    labels = [x for x in visible(texts.parent) if _LABELS.sub("*", x.name).lower() == wanted][:1]
    return labels + list(texts.parent.glob("mapping.txt")) if labels else []


def paired_source(texts: Path, reading: Reading) -> Source:
    return Source(str(texts), partial(_paired_records, texts, reading), is_file=True)


def _paired_records(texts: Path, reading: Reading) -> Records:
    labels, *mapping = companions(texts)
    pairs = (line.split(None, 1) for path in mapping for _, line in numbered_lines(path, reading))
    names = {pair[0]: pair[1].strip() for pair in pairs if len(pair) == 2}
    both = (numbered_lines(path, reading) for path in (texts, labels))
    for (number, text), (other, label) in zip_longest(*both, fillvalue=(0, "")):
        if number != other and (text + label).strip():
            raise UsageError(
                f"{texts} and {labels} must have a line for each example, but only one of them "
                f"has a line {number or other}."
            )
        yield f"line {number}", {"text": text, "label": names.get(label.strip(), label)}
