"""Train a new head on classes, scores, sets of labels, or options paired with their prompt."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..data.labels import label_index, label_set, label_text
from ..data.literals import number
from ..data.records import Row
from ..errors import BadRow
from .base import MARKS, Batch, Example
from .labelling import Choice, Labelled, by_example
from .tokens import PIECE

_MARKS: dict[str | None, str] = {"point": ".", "comma": ","}


class HeadClassification(Labelled):
    def prepare(self) -> None:
        super().prepare()
        self._pair = self.template(self.config.pair) if self.config.pair else None
        if self.model.config.pad_token_id is None:
            self.model.config.pad_token_id = self.pad_id

    def encode_input(self, row: Row) -> Example:
        if self._pair is not None:
            return self.encode_pair(self.prompt.fill(row.cells), self._pair.fill(row.cells))
        ids, dropped = self.prompt.encode(row.cells, self.whole_tokens, self.max_length)
        return Example(ids or [self.pad_id], dropped=dropped)  # `predict` answers for no text too

    def encode_pair(self, first: str, second: str) -> Example:
        if self.tokenizer.num_special_tokens_to_add(pair=True) == 0:
            first += "\n"  # this tokenizer would run the two together
        most = max(PIECE, 64 * self.max_length)
        unread = sum(len(self.lm.answer_tokens(x[most:])) for x in (first, second) if x[most:])
        both = partial(self.tokenizer, first[:most], second[:most], verbose=False)
        whole, cut = both(), both(truncation=True, max_length=self.max_length)
        dropped = unread + len(whole.input_ids) - len(cut.input_ids)
        return Example(cut.input_ids, dropped=dropped, types=cut.get("token_type_ids"))

    def scores(self, batch: Batch) -> Tensor:
        inputs = self.inputs([example.ids for example in batch], left=False)
        if batch[0].types is not None and getattr(self.model.config, "type_vocab_size", 0) > 1:
            inputs["token_type_ids"] = self.padded([e.types or [] for e in batch], 0, left=False)
        return self.model(**inputs).logits.float()


class Regression(HeadClassification):
    def add_target(self, example: Example, row: Row, label: Any) -> None:
        text = label_text(label, self.label.name)
        try:
            example.targets = [number(text, _MARKS.get(self.settings.data.decimal), row.origin)]
        except ValueError:
            raise BadRow(f"`{self.label.name}` is {text!r}, not a number like 1.5.") from None
        if not math.isfinite(example.targets[0]):
            raise BadRow(f"`{self.label.name}` is {text}, which is too large.")

    def summed_loss(self, scores: Tensor, targets: Tensor) -> Tensor:
        return F.mse_loss(scores, targets.to(scores), reduction="sum")

    def metrics(self, scores: Tensor, examples: Batch) -> dict[str, float]:
        pair = torch.cat([scores, self.targets(examples).to(scores)], dim=1)
        centred = pair - pair.mean(0)
        return {"pearson": F.cosine_similarity(centred[:, 0], centred[:, 1], dim=0).item()}

    def prediction(self, scores: Tensor, row: Row) -> dict[str, Any]:
        return {"score": float(f"{scores.item():.6g}")}

    def target_text(self, example: Example) -> str:
        return f"{example.targets[0]:g}"


class MultiLabel(HeadClassification):
    def add_target(self, example: Example, row: Row, label: Any) -> None:
        name = self.label.name
        present = {label_index(value, name, self.indices) for value in label_set(label, name)}
        example.targets = [float(index in present) for index in range(len(self.labels))]

    def summed_loss(self, scores: Tensor, targets: Tensor) -> Tensor:
        total = F.binary_cross_entropy_with_logits(scores, targets.to(scores), reduction="sum")
        return total / len(self.labels)

    def metrics(self, scores: Tensor, examples: Batch) -> dict[str, float]:
        """Accuracy asks for the whole set. F1 is over all pairs of an example and a label."""
        chosen, present = scores > 0, self.targets(examples) > 0
        f1 = 2 * (chosen & present).sum() / (chosen.sum() + present.sum()).clamp_min(1)
        return {"accuracy": (chosen == present).all(1).float().mean().item(), "f1": f1.item()}

    def as_choices(self, scores: Tensor) -> Tensor:
        return F.pad(scores.reshape(-1, 1), (1, 0))

    def choose(self, scores: Tensor, row: int, choice: int) -> None:
        scores.view(-1)[row] = choice

    def prediction(self, scores: Tensor, row: Row) -> dict[str, Any]:
        chances = dict(zip(self.labels, scores.sigmoid().tolist(), strict=True))
        return {
            "labels": [label for label, chance in chances.items() if chance > 0.5],
            "probabilities": {label: round(chance, 4) for label, chance in chances.items()},
        }

    def target_text(self, example: Example) -> str:
        return ", ".join(x for x, on in zip(self.labels, example.targets, strict=True) if on)


class HeadChoice(Choice, HeadClassification):
    """An encoder gives one score to each pair of the prompt and an option."""

    def encode_input(self, row: Row) -> Example:
        prompt = self.prompt.fill(row.cells)
        pairs = [self.encode_pair(prompt, text.strip()) for text in self.option_texts(row)]
        dropped = max(pair.dropped for pair in pairs)
        return Example(pairs[0].ids, dropped=dropped, options=[pair.ids for pair in pairs])

    def scores(self, batch: Batch) -> Tensor:
        pairs = [Example(ids) for example in batch for ids in example.options]
        return by_example(HeadClassification.scores(self, pairs)[:, 0], batch)

    def show(self, example: Example) -> str:
        right = self.decode(example.options[example.targets[0]])
        return f"{right} -> {MARKS[0]}the best of {len(example.options)}{MARKS[1]}"
