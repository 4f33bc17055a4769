"""Learn a tag for each word, at its first token. A long sentence is split between words."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ..data.labels import label_index
from ..data.literals import structured
from ..data.records import Row
from ..data.templates import Field, as_text
from ..errors import BadRow, UsageError
from .base import IGNORED, MARKS, Batch, Example
from .labelling import Labelled
from .metrics import entities, entity_f1
from .tokens import PIECE

Span = tuple[int, int]
_WORD = re.compile(r"\w+|[^\w\s]")


class Tagging(Labelled):
    """An example's `accepted` are the places of its words' first tokens."""

    def prepare(self) -> None:
        super().prepare()
        self.templates, self._words = [], Field(self.config.tokens, self.columns)
        if not self.tokenizer.is_fast:
            raise UsageError("Tagging needs a tokenizer that gives offsets, as the fast ones do.")

    def check(self, rows: Sequence[Row]) -> None:
        self._words.require(rows[0].origin)
        self.label.require(rows[0].origin)

    def _text(self, row: Row) -> tuple[str, list[Span]]:
        """Return the sentence's text, and where its words are."""
        words = structured(self._words.value(row.cells))
        if not isinstance(words, list):
            text = as_text(words or row.cells.get("text"), self._words.name, exact=True)
            return text, [word.span() for word in _WORD.finditer(text)]
        words = [as_text(word, self._words.name, exact=False) for word in words]
        starts = accumulate((len(word) + 1 for word in words), initial=0)
        return " ".join(words), [(n, n + len(x)) for n, x in zip(starts, words, strict=False)]

    def _windows(self, text: str, words: list[Span]) -> list[Example]:
        start = words[0][0]
        window, half = text[start : words[-1][1]], len(words) // 2
        count = len(self.whole_tokens(window))
        if count > self.max_length and half:
            return self._windows(text, words[:half]) + self._windows(text, words[half:])
        options = {
            "return_offsets_mapping": True,
            "truncation": True,
            "max_length": self.max_length,
        }
        shown = window[:PIECE] if len(window) > PIECE and not half else window
        kept = self.tokenizer(shown, **options)
        ends = list(accumulate((end for _, end in kept.offset_mapping), max))
        places = [min(bisect_right(ends, first - start), len(ends) - 1) for first, _ in words]
        dropped = max(count - len(kept.input_ids), 0)
        return [Example(kept.input_ids or [self.pad_id], dropped=dropped, accepted=places)]

    def encode_input(self, row: Row) -> Example:
        text, words = self._text(row)
        return Example([], parts=self._windows(text, words) if words else [])

    def encode(self, row: Row) -> list[Example]:
        windows, tags = self.encode_input(row).parts, structured(self.label.value(row.cells))
        count = sum(len(window.accepted) for window in windows)
        if not (isinstance(tags, list) and len(tags) == count > 0):
            raise BadRow(f"`{self.label.name}` must list a tag for each of its {count} words.")
        indices = (label_index(tag, self.label.name, self.indices) for tag in tags)
        for window in windows:
            window.targets = [next(indices) for _ in window.accepted]
        return windows

    def count(self, batch: Batch) -> int:
        return sum(len(example.accepted) for example in batch)

    def scores(self, batch: Batch) -> Tensor:
        """Return a row for each word."""
        logits = self.model(**self.inputs([example.ids for example in batch], left=False)).logits
        width = logits.shape[1]
        places = [n * width + place for n, x in enumerate(batch) for place in x.accepted]
        return logits.flatten(0, 1)[torch.tensor(places, device=logits.device)].float()

    def targets(self, batch: Batch) -> Tensor:
        return self.padded([[tag] for example in batch for tag in example.targets], IGNORED)

    def metrics(self, scores: Tensor, examples: Batch) -> dict[str, float]:
        """Accuracy is by word, and F1 by entity."""
        best, truth = scores.argmax(1), self.targets(examples)[:, 0]
        sizes = [len(example.targets) for example in examples]
        found, wanted = (
            [[self.labels[tag] for tag in row.tolist()] for row in tags.cpu().split(sizes)]
            for tags in (best, truth)
        )
        return {"accuracy": (best == truth).float().mean().item(), "f1": entity_f1(found, wanted)}

    def predict(self, rows: Sequence[Row], max_new_tokens: int) -> list[dict[str, Any]]:
        windows = [window for row in rows for window in self.encode_input(row).parts]
        best, found = iter(self.scores(windows).argmax(1).tolist() if windows else ()), []
        for text, words in map(self._text, rows):
            tags = [self.labels[next(best)] for _ in words]
            spans = [(kind, words[a][0], words[b][1]) for kind, a, b in entities(tags)]
            named = [{"label": x, "text": text[a:b], "start": a, "end": b} for x, a, b in spans]
            found.append({"words": [text[a:b] for a, b in words], "tags": tags, "entities": named})
        return found

    def show(self, example: Example) -> str:
        tags = dict(zip(example.accepted, example.targets, strict=True))
        return " ".join(
            self.decode([token]).strip() + (self.labels[tags[n]].join(MARKS) if n in tags else "")
            for n, token in enumerate(example.ids)
        )
