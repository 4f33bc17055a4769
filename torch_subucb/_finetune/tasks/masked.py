"""Score label words at a masked language model's mask, as in MeZO's experiments on RoBERTa."""

from __future__ import annotations

import re
from typing import Any

from torch import Tensor

from ..data.records import Row
from ..errors import BadRow, UsageError, note
from .base import MARKS, Batch, Example
from .labelling import Labelled

MASK = re.compile(r"<mask>|\[MASK\]|\{mask\}")


class MaskWords(Labelled):
    """With no `label_words`, the labels are their own words."""

    def prepare(self) -> None:
        super().prepare()
        mask, prompt = self.tokenizer.mask_token, self.config.prompt
        if not MASK.search(prompt):
            note(f"task.prompt has no {mask}, so one is added at its end, with a full stop.")
            prompt += " <mask>."
        if len(MASK.findall(prompt)) > 1:
            raise UsageError(f"task.prompt must hold {mask} once.")
        self.templates = []
        self.prompt = self.template(MASK.sub(mask, prompt))
        words = (
            self.config.label_words or dict(zip(self.labels, self.labels, strict=True))
        ).values()
        texts = [word.strip() if MASK.match(prompt) else f" {word.strip()}" for word in words]
        tokens = [self.lm.answer_tokens(text) for text in texts]
        self._words = [ids[0] for ids in tokens if ids]
        if len(set(self._words)) < len(tokens):
            raise UsageError("task.label_words must give each label a word of another first token.")
        for text, pieces in zip(texts, tokens, strict=True):
            if len(pieces) > 1:
                note(f"A mask holds one token, so {self.decode(pieces[:1])!r} stands for {text!r}.")

    def encode_input(self, row: Row) -> Example:
        ids, dropped = self.prompt.encode(row.cells, self.whole_tokens, self.max_length)
        if ids.count(self.tokenizer.mask_token_id) != 1:
            raise BadRow(f"its own text holds {self.tokenizer.mask_token}.")
        return Example(ids, dropped=dropped)

    def scores(self, batch: Batch) -> Tensor:
        inputs = self.inputs([example.ids for example in batch], left=False)
        at_mask = inputs["input_ids"] == self.tokenizer.mask_token_id

        def only_masks(_: Any, states: tuple[Tensor]) -> Tensor:
            return states[0][at_mask]

        with self.model.get_output_embeddings().register_forward_pre_hook(only_masks):
            logits = self.model(**inputs).logits
        return (logits if logits.ndim == 2 else logits[at_mask])[:, self._words].float()

    def show(self, example: Example) -> str:
        word = self.decode([self._words[example.targets[0]]])
        return self.decode(example.ids).replace(self.tokenizer.mask_token, word.join(MARKS))
