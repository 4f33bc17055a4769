"""Train on prompts alone, whose answers a function of the user's scores."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._rewards import checked_rewards
from ..data.conversations import holds_turns
from ..data.records import Row
from .base import MARKS, Batch, Example, Task
from .chat import Chat
from .rewards import call_function
from .writers import writer_for


class Prompts(Task):
    """There is no loss to validate on, so the reward's negative stands for it."""

    def prepare(self) -> None:
        self._writer = writer_for(self, self.config.completion)
        self._writer.templates = self._writer.templates[:1]

    def check(self, rows: Sequence[Row]) -> None:
        self._writer.check(rows)

    def encode(self, row: Row) -> list[Example]:
        max_tokens = self._writer.max_prompt_tokens(self.config.max_new_tokens)
        ids = self._writer.encode_prompt(row, 2**62)
        kept = ids if len(ids) <= max_tokens else self._writer.encode_prompt(row, max_tokens)
        return [Example(kept, dropped=len(ids) - len(kept), row=row)]

    def _score(self, answers: list[list[int]], examples: Batch) -> Any:
        rows, texts = [x.row for x in examples if x.row], self.lm.texts(answers)
        given: dict[str, list[Any]] = {"completions": texts, "completion_ids": answers}
        turns = (row.cells.get(x) for row in rows for x in ("prompt", self.config.messages))
        if isinstance(self._writer, Chat) and any(map(holds_turns, turns)):
            given["prompts"] = [self._writer.asked(row).messages for row in rows]
            given["completions"] = [[{"role": "assistant", "content": text}] for text in texts]
        return call_function(self.config.objective, rows, **given)

    def rewarded(self, batches: Sequence[Batch]) -> Callable[[], Tensor]:
        return self._writer.reinforced(batches, lambda example: example.ids, self._score)

    def forward(self, batches: Sequence[Batch]) -> object:
        return [self.lm.logits([x.ids for x in batch], [[0]] * len(batch)) for batch in batches]

    def total_loss(self, batch: Batch) -> Tensor:
        return self.rewarded([batch])() * len(batch)

    def measure(self, batches: Sequence[Batch]) -> dict[str, float]:
        rewards = []
        for batch in batches:
            answers = self.lm.generate([x.ids for x in batch], self.config.max_new_tokens)
            rewards.append(checked_rewards(partial(self._score, answers, batch), answers))
        mean = torch.cat(rewards).nanmean().nan_to_num().item()
        return {"loss": -mean, "reward": mean}

    def predict(self, rows: Sequence[Row], max_new_tokens: int) -> list[dict[str, Any]]:
        found = self._writer.predict(rows, max_new_tokens)
        self.shortened = self._writer.shortened
        return found

    def show(self, example: Example) -> str:
        return self.decode(example.ids) + "its own samples".join(MARKS)
