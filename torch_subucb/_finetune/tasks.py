"""How rows become tokens, tokens a loss, and outputs a prediction."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .config import TaskConfig
from .delimited import column_key
from .errors import UsageError
from .labels import label_index, label_key
from .readers import Row
from .templates import Template

IGNORED = -100


@dataclass
class Example:
    ids: list[int]
    targets: list[int] = field(default_factory=list)  # a class, or the last tokens of `ids`
    truncated: bool = False


def columns_of(config: TaskConfig, *, targets: bool = True) -> list[str]:
    columns = Template(config.prompt).columns
    if targets and config.kind == "classification":
        columns.append(column_key(config.label))
    elif targets and config.kind == "completion":
        columns += Template(config.completion).columns
    if not columns or (config.kind != "completion" and not Template(config.prompt).columns):
        raise UsageError('task.prompt must name a column in braces, as in "{text} It was".')
    return list(dict.fromkeys(columns))


class Task(ABC):
    def __init__(self, config: TaskConfig, model: Any, tokenizer: Any, max_length: int) -> None:
        self.config, self.model, self.tokenizer = config, model, tokenizer
        self.prompt = Template(config.prompt)
        adapter = getattr(model, "active_peft_config", None)
        self._virtual_tokens = getattr(adapter, "num_virtual_tokens", 0)
        positions = getattr(model.config, "max_position_embeddings", None) or 2**30
        longest = min(positions, tokenizer.model_max_length) - self._virtual_tokens
        self.max_length = min(max_length, longest)
        ids = (tokenizer.pad_token_id, tokenizer.eos_token_id, 0)
        self.pad_id: int = next(token for token in ids if token is not None)
        base = model.get_base_model() if adapter else model
        self._accepted = inspect.signature(base.forward).parameters

    @abstractmethod
    def encode(self, row: Row) -> Example: ...

    @abstractmethod
    def scores(self, batch: Sequence[Example]) -> Tensor:
        """Logits, with a row for each entry of `targets`."""

    @abstractmethod
    def predict(self, rows: Sequence[Row], max_new_tokens: int) -> list[dict[str, Any]]: ...

    def targets(self, batch: Sequence[Example]) -> Tensor:
        return self._padded([example.targets for example in batch], IGNORED).flatten()

    def loss(self, batches: Sequence[Sequence[Example]]) -> Tensor:
        """The mean over all the targets of several micro-batches."""
        count = sum(len(example.targets) for batch in batches for example in batch)
        parts = [F.cross_entropy(self.scores(b), self.targets(b), reduction="sum") for b in batches]
        return torch.stack(parts).sum() / count

    def _padded(self, lists: Sequence[list[int]], fill: int, *, left: bool = True) -> Tensor:
        width = max(map(len, lists))
        gaps = [[fill] * (width - len(items)) for items in lists]
        rows = [g + items if left else items + g for items, g in zip(lists, gaps, strict=True)]
        return torch.tensor(rows, device=self.model.device)

    def _inputs(self, sequences: Sequence[list[int]], *, left: bool = True) -> dict[str, Any]:
        return {
            "input_ids": self._padded(sequences, self.pad_id, left=left),
            "attention_mask": self._padded([[1] * len(ids) for ids in sequences], 0, left=left),
        }

    def _last_logits(self, sequences: Sequence[list[int]], count: int) -> Tensor:
        """A causal LM's logits at the last `count` positions."""
        # Padding must not come between virtual tokens and the text, so there it goes after both.
        inputs = self._inputs(sequences, left=not self._virtual_tokens)
        lengths, width = inputs["attention_mask"].sum(1), max(map(len, sequences))
        span = min(count + width - int(lengths.min()), width) if self._virtual_tokens else count
        # Positions, not a count: for a strided slice, `matmul` copies the weight for each example.
        keep = torch.arange(-span, 0, device=self.model.device)
        optional: dict[str, Any] = {"logits_to_keep": keep, "use_cache": False}
        if not self._virtual_tokens:
            optional["position_ids"] = (inputs["attention_mask"].cumsum(1) - 1).clamp_min(0)
        inputs |= {name: value for name, value in optional.items() if name in self._accepted}
        logits = self.model(**inputs).logits[:, -span:]
        if not self._virtual_tokens:
            return logits
        places = (lengths - width + span)[:, None] + torch.arange(-count, 0, device=keep.device)
        return logits[torch.arange(len(logits), device=keep.device)[:, None], places.clamp_min(0)]

    def _plain_tokens(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    def _prompt_tokens(self, text: str) -> list[int]:
        """What a causal LM continues from: never nothing, and never ending in end-of-text."""
        ids = self.tokenizer.encode(text, verbose=False)
        if ids[-1:] == [self.tokenizer.eos_token_id]:
            ids.pop()
        start = self.tokenizer.bos_token_id
        return ids or [self.pad_id if start is None else start]


class Classification(Task):
    def __init__(self, *args: Any, labels: list[str]) -> None:
        super().__init__(*args)
        self.labels = labels
        self._indices = {label_key(label): index for index, label in enumerate(labels)}

    @abstractmethod
    def _encode_prompt(self, row: Row) -> tuple[list[int], bool]: ...

    def encode(self, row: Row) -> Example:
        if not any(row.cells[name] for name in self.prompt.columns):
            raise UsageError(f"{row.origin}: `{self.prompt.columns[0]}` is empty.")
        ids, truncated = self._encode_prompt(row)
        label = label_index(row, column_key(self.config.label), self._indices)
        return Example(ids, [label], truncated)

    def predict(self, rows: Sequence[Row], max_new_tokens: int) -> list[dict[str, Any]]:
        batch = [Example(self._encode_prompt(row)[0]) for row in rows]
        best = self.scores(batch).softmax(1).max(1)
        return [
            {"label": self.labels[index], "probability": round(probability, 4)}
            for probability, index in zip(best.values.tolist(), best.indices.tolist(), strict=True)
        ]


class HeadClassification(Classification):
    """A new head on an encoder."""

    def __init__(self, *args: Any, labels: list[str]) -> None:
        super().__init__(*args, labels=labels)
        if self.model.config.pad_token_id is None:
            self.model.config.pad_token_id = self.pad_id

    def _encode_prompt(self, row: Row) -> tuple[list[int], bool]:
        return self.prompt.encode(
            row.cells, lambda text: self.tokenizer.encode(text, verbose=False), self.max_length
        )

    def scores(self, batch: Sequence[Example]) -> Tensor:
        return self.model(**self._inputs([e.ids for e in batch], left=False)).logits.float()


class WordClassification(Classification):
    """A causal LM chooses among label words after a prompt.

    Where the words' first tokens differ, those decide. Otherwise each word is scored whole, at
    one sequence a class.
    """

    def __init__(self, *args: Any, labels: list[str]) -> None:
        super().__init__(*args, labels=labels)
        self._words = [self._plain_tokens(w) for w in (self.config.label_words or {}).values()]
        if not all(self._words) or len({tuple(word) for word in self._words}) < len(labels):
            raise UsageError("task.label_words must give each label a different, non-empty word.")
        if len({word[0] for word in self._words}) == len(labels):
            self._words = [word[:1] for word in self._words]
        self._longest = max(map(len, self._words))

    def _encode_prompt(self, row: Row) -> tuple[list[int], bool]:
        return self.prompt.encode(row.cells, self._prompt_tokens, self.max_length - self._longest)

    def scores(self, batch: Sequence[Example]) -> Tensor:
        if self._longest == 1:
            logits = self._last_logits([example.ids for example in batch], 1)
            return logits[:, 0, [word[0] for word in self._words]].float()
        sequences = [example.ids + word[:-1] for example in batch for word in self._words]
        log_p = self._last_logits(sequences, self._longest).float().log_softmax(-1)
        tokens = self._padded(self._words * len(batch), IGNORED)
        chosen = log_p.gather(2, tokens.clamp_min(0)[..., None])[..., 0]
        return chosen.where(tokens != IGNORED, 0.0).sum(1).view(len(batch), -1)


class Generation(Task):
    """Next-token loss on a whole text, or on a completion after its prompt."""

    def encode(self, row: Row) -> Example:
        end = [] if self.tokenizer.eos_token_id is None else [self.tokenizer.eos_token_id]
        if self.config.kind == "text":
            ids, cut = self.prompt.encode(row.cells, self._prompt_tokens, self.max_length - 1)
            ids = ids if cut else ids + end
            example = Example(ids, ids[1:], cut)
        else:
            answer = self._plain_tokens(Template(self.config.completion).fill(row.cells)) + end
            room = self.max_length - len(answer)
            if room < len(self._prompt_tokens(self.prompt.fill(row.cells, 0))):
                raise UsageError(
                    f"{row.origin}: the completion alone has {len(answer)} tokens, and is never "
                    f"cut. Raise data.max_length from {self.max_length}."
                )
            ids, cut = self.prompt.encode(row.cells, self._prompt_tokens, room)
            example = Example(ids + answer, answer, cut)
        if not example.targets:
            raise UsageError(f"{row.origin}: there is no token to predict.")
        return example

    def scores(self, batch: Sequence[Example]) -> Tensor:
        count = max(len(example.targets) for example in batch)
        logits = self._last_logits([example.ids[:-1] for example in batch], count)
        return logits.flatten(0, 1).float()

    def predict(self, rows: Sequence[Row], max_new_tokens: int) -> list[dict[str, Any]]:
        if self._virtual_tokens and len(rows) > 1:  # generation would pad after the virtual tokens
            return [output for row in rows for output in self.predict([row], max_new_tokens)]
        room = max(self.max_length - max_new_tokens, self.max_length // 2)
        inputs = self._inputs(
            [self.prompt.encode(r.cells, self._prompt_tokens, room)[0] for r in rows]
        )
        width = inputs["input_ids"].shape[1]
        outputs = self.model.generate(
            **inputs,
            max_new_tokens=min(max_new_tokens, self.max_length - width),
            do_sample=False,
            pad_token_id=self.pad_id,
        )
        texts = self.tokenizer.batch_decode(outputs[:, width:], skip_special_tokens=True)
        return [{"completion": text} for text in texts]


def make_task(
    config: TaskConfig, model: Any, tokenizer: Any, max_length: int, labels: list[str] | None
) -> Task:
    if labels is None:
        return Generation(config, model, tokenizer, max_length)
    kind = WordClassification if config.label_words else HeadClassification
    return kind(config, model, tokenizer, max_length, labels=labels)
