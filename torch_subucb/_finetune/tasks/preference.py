"""Train on preference pairs, by DPO (Rafailov et al. 2023).

The reference is the model as the run began.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..data.conversations import CONVERSATIONS, is_turn, turns_in
from ..data.records import Row
from ..errors import BadRow
from .base import Batch, Example, Task
from .chat_format import shared_start
from .writers import writer_for


class Preference(Task):
    """An example's `parts` are its chosen and rejected answers, and `accepted` has their signs."""

    def prepare(self) -> None:
        self._writers = [
            writer_for(self, x) for x in (self.config.completion, self.config.rejected)
        ]
        self._first = {x: x.detach().clone() for x in self.model.parameters() if x.requires_grad}

    def check(self, rows: Sequence[Row]) -> None:
        for writer in self._writers:
            writer.check(list(map(self._explicit, rows)))

    def _explicit(self, row: Row) -> Row:
        """Where both answers repeat the prompt, as TRL allows, it is taken off them."""
        cells = dict(row.cells)
        chosen, rejected = (turns_in(cells.get(name)) or [] for name in ("chosen", "rejected"))
        if any(map(is_turn, chosen)):
            if count := shared_start(chosen[:-1], rejected):
                cells = {name: x for name, x in cells.items() if name not in CONVERSATIONS}
                cells |= {"prompt": chosen[:count], self.config.messages: chosen[:count]}
                cells |= {"chosen": chosen[count:], "rejected": rejected[count:]}
        elif "prompt" not in self.columns and self.config.prompt == "{prompt}":
            texts = [str(cells.get(name) or "") for name in ("chosen", "rejected")]
            count = max(texts[0].rfind(" ", 0, shared_start(*texts)), 0)
            cells.setdefault("prompt", texts[0][:count])
            cells |= {"chosen": texts[0][count:], "rejected": texts[1][count:]}
        return Row(cells, row.origin)

    def encode(self, row: Row) -> list[Example]:
        row = self._explicit(row)
        chosen, rejected = self._sides(row, 0)
        if any(x.dropped for x in chosen + rejected):
            longest = max(len(x.targets) for x in chosen + rejected)
            chosen, rejected = self._sides(row, longest)  # so that both keep the same prompt
        if chosen[-1].ids == rejected[-1].ids:
            raise BadRow("its two answers are the same, as far as data.max_length reaches.")
        parts, signs = chosen + rejected, [-1.0] * len(chosen) + [1.0] * len(rejected)
        example = Example(chosen[-1].ids, options=[rejected[-1].ids], accepted=signs, parts=parts)
        return [replace(example, dropped=sum(x.dropped for x in parts))]

    def _sides(self, row: Row, reserved: int) -> list[list[Example]]:
        for writer in self._writers:
            writer.reserved = reserved
        return [writer.encode(row) for writer in self._writers]

    def _margins(self, batch: Batch) -> Tensor:
        """Return the log-probability of each chosen answer, less that of the rejected one."""
        losses = self._writers[0].token_losses([x for example in batch for x in example.parts])
        signs = torch.block_diag(*(torch.tensor(example.accepted) for example in batch))
        return (signs.to(losses.device) * losses.sum(1)).sum(1)

    @contextmanager
    def _as_at_first(self) -> Iterator[None]:
        now = {param: param.data for param in self._first}
        try:
            for param, first in self._first.items():
                param.data = first
            yield
        finally:
            for param, trained in now.items():
                param.data = trained

    @torch.no_grad()
    def ready(self, batches: Sequence[Batch]) -> None:
        """An example's target is the reference's margin."""
        with self._as_at_first():
            for batch in (x for x in batches if not all(example.targets for example in x)):
                for example, margin in zip(batch, self._margins(batch).tolist(), strict=True):
                    example.targets = example.targets or [margin]

    def _gains(self, batch: Batch) -> Tensor:
        return self._margins(batch) - self.padded([example.targets for example in batch], 0)[:, 0]

    def total_loss(self, batch: Batch) -> Tensor:
        return -F.logsigmoid(self.config.beta * self._gains(batch)).sum()

    def measure(self, batches: Sequence[Batch]) -> dict[str, float]:
        """Accuracy is the share of the pairs whose margin has grown."""
        self.ready(batches)
        gains = torch.cat([self._gains(batch) for batch in batches])
        loss = -F.logsigmoid(self.config.beta * gains).mean()
        return {"loss": loss.item(), "accuracy": (gains > 0).float().mean().item()}

    def predict(self, rows: Sequence[Row], max_new_tokens: int) -> list[dict[str, Any]]:
        found = self._writers[0].predict(list(map(self._explicit, rows)), max_new_tokens)
        self.shortened = self._writers[0].shortened
        return found

    def show(self, example: Example) -> str:
        return "\nrather than\n".join(map(self._writers[0].show, example.parts))
