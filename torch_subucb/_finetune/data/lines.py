"""Read text files that are no tables: an example a line, fastText's labelled lines, and CoNLL."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from itertools import dropwhile, groupby, islice
from pathlib import Path
from typing import Any

from .records import Broken, Reading, Records
from .text import kind_of, lines_of, open_text

CONLL = (".conll", ".conllu", ".iob", ".iob2", ".bio")
_LABEL = re.compile(r"(?<!\S)__label__(\S+)\s*")
_TAG = re.compile(r"O|[BIMESLU]-\S+")
_REMARK = re.compile(r"-DOCSTART-|# (?!\S+$)(?!(\S+ )*(O|[BIESLU]-\S+)$)")
_CONLLU = "id tokens lemmas upos xpos feats head deprel deps misc".split()
_SNIFFED = 200  # lines


def numbered_lines(path: Path, reading: Reading) -> Iterator[tuple[int, str]]:
    with open_text(path, reading.encoding) as stream:
        yield from enumerate((line.rstrip("\r\n") for line in lines_of(stream, path)), start=1)


def line_records(path: Path, reading: Reading) -> Records:
    for number, line in numbered_lines(path, reading):
        yield f"line {number}", {str(reading.line_column): line}


def labelled_format(path: Path, reading: Reading) -> Callable[[Path, Reading], Records] | None:
    """Return the reader for a file whose first lines show it to be fastText's or CoNLL."""
    lines = [line for _, line in islice(numbered_lines(path, reading), _SNIFFED)]
    filled = [line for line in lines if line.strip() and not _REMARK.match(line)]
    if 2 * sum(bool(_LABEL.search(line)) for line in filled) > len(filled):
        return _fasttext_records
    filled = [line for line in filled if line[0] != "#"]
    tags = [
        cells[-1] for cells in map(str.split, filled) if _TAG.fullmatch(cells[-1]) and cells[1:]
    ]
    tagged = len(tags) > 0.9 * len(filled) and len(filled) < len(lines)
    return conll_records if tagged else None


def _fasttext_records(path: Path, reading: Reading) -> Records:
    for number, line in numbered_lines(path, reading):
        labels = _LABEL.findall(line)
        label = labels[0] if len(labels) == 1 else labels or None
        yield f"line {number}", {"text": _LABEL.sub("", line).strip(), "label": label}


def conll_records(path: Path, reading: Reading) -> Records:
    """Read a word a line with its tag last, and an empty line after each sentence."""
    universal = kind_of(path) == ".conllu"
    for filled, lines in groupby(numbered_lines(path, reading), lambda x: bool(x[1].strip())):
        block = list(lines) if filled else []
        if universal:
            block = [(number, line) for number, line in block if re.match(r"\d+\t", line)]
        else:
            block = _without_comments(block)
        words = [(n, line.strip().split("\t" if "\t" in line else None)) for n, line in block]
        if words:
            yield f"line {words[0][0]}", _sentence(words, universal)


def _without_comments(block: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Drop the comments before a sentence.

    A word may begin with # too, but has a word's columns.
    """

    def is_comment(line: tuple[int, str]) -> bool:
        cells, last = line[1].split(), block[-1][1].split()
        tagged = _TAG.fullmatch(cells[-1])
        unlike = len(cells) != len(last) or (_TAG.fullmatch(last[-1]) and not tagged)
        keyed = re.search(r"\w\s*[=:]", line[1]) or (line == block[-1] and not tagged)
        return cells[0] == "-DOCSTART-" or (cells[0][0] == "#" and bool(unlike or keyed))

    return list(dropwhile(is_comment, block))


def _sentence(words: list[tuple[int, list[str]]], universal: bool) -> dict[str, Any] | Broken:
    width = max(2, *(len(cells) for _, cells in words))
    for number, cells in words:
        if len(cells) < width:
            return Broken(f"line {number} has {len(cells)} columns where {width} are needed")
    columns = list(map(list, zip(*(cells for _, cells in words), strict=True)))
    names = ["tokens", *(f"column_{n}" for n in range(2, width)), "tags"]
    if width > 2 and columns[0] == [str(n + 1) for n in range(len(words))]:
        names[:2] = "id", "tokens"
    return dict(zip(_CONLLU if universal else names, columns, strict=False))
