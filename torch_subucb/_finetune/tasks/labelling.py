"""Define the tasks whose answer is one of several classes or options."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._rewards import checked_rewards, reinforce
from ..data.labels import label_index, label_key
from ..data.literals import structured
from ..data.records import ClassName, Row
from ..data.templates import as_text
from ..errors import BadRow, UsageError
from .base import IGNORED, MARKS, Batch, Example, Task
from .metrics import macro_f1
from .rewards import call_function

_NO_OPTION = -1e4  # the score that pads a row with fewer options


class Labelled(Task):
    """This is a task with a column of labels."""

    def check(self, rows: Sequence[Row]) -> None:
        super().check(rows)
        self.label.require(rows[0].origin)

    def encode(self, row: Row) -> list[Example]:
        self.require_prompt(row)
        example = self.encode_input(row)
        self.add_target(example, row, self.label.value(row.cells))
        example.row = row if self.config.is_rewarded else None
        return [example]

    def total_loss(self, batch: Batch) -> Tensor:
        return self.summed_loss(self.scores(batch), self.targets(batch))

    def targets(self, batch: Batch) -> Tensor:
        return self.padded([example.targets for example in batch], IGNORED)

    def _all_scores(self, batches: Sequence[Batch]) -> Tensor:
        parts = [self.scores(batch) for batch in batches]
        width = max(part.shape[1] for part in parts)
        return torch.cat([F.pad(x, (0, width - x.shape[1]), value=_NO_OPTION) for x in parts])

    def measure(self, batches: Sequence[Batch]) -> dict[str, float]:
        examples, scores = [x for batch in batches for x in batch], self._all_scores(batches)
        loss = self.summed_loss(scores, self.targets(examples)).item() / self.count(examples)
        found = {"loss": loss} | self.metrics(scores, examples)
        if self.config.is_rewarded:
            best = scores.argmax(1).tolist()
            call = partial(self._own_rewards, examples, best, list(range(len(best))))
            found["reward"] = checked_rewards(call, best).nanmean().item()
        return found

    def _own_rewards(self, examples: Batch, choices: list[int], rows: list[int]) -> Any:
        names = [self.labels[choice] if self.labels else choice for choice in choices]
        return call_function(
            self.config.objective, [examples[row].row for row in rows], completions=names
        )

    def rewarded(self, batches: Sequence[Batch]) -> Callable[[], Tensor]:
        """A sample's reward is the batch's metric, with the likeliest output everywhere else."""
        examples, seen = [x for batch in batches for x in batch], list[Tensor]()

        def logits() -> Tensor:
            scores = self._all_scores(batches)
            seen[:] = seen or [scores]  # those that the samples are drawn from
            return self.as_choices(scores)

        @cache
        def metric(choice: int, row: int) -> float:
            scores = seen[0].clone()
            self.choose(scores, row, choice)
            return self.metrics(scores, examples)[self.config.objective]

        def reward(choices: list[int], rows: list[int]) -> Any:
            if self.config.is_rewarded:
                return self._own_rewards(examples, choices, rows)
            return list(map(metric, choices, rows))

        return reinforce(logits, {}, reward, samples=self.config.samples)

    def predict(self, rows: Sequence[Row], max_new_tokens: int) -> list[dict[str, Any]]:
        examples = [self.encode_input(row) for row in rows]
        self.shortened += sum(example.dropped > 0 for example in examples)
        scores = self.scores(examples)
        return [self.prediction(score, row) for score, row in zip(scores, rows, strict=True)]

    def show(self, example: Example) -> str:
        return f"{self.decode(example.ids)} -> {MARKS[0]}{self.target_text(example)}{MARKS[1]}"

    @abstractmethod
    def encode_input(self, row: Row) -> Example: ...

    @abstractmethod
    def scores(self, batch: Batch) -> Tensor:
        """Return a row for each example."""

    # What follows is for one class an example.

    def add_target(self, example: Example, row: Row, label: Any) -> None:
        example.targets = [label_index(label, self.label.name, self.indices)]

    def prepare(self) -> None:
        self.indices = {label_key(label): index for index, label in enumerate(self.labels)}

    def summed_loss(self, scores: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(scores, targets[:, 0], reduction="sum")

    def metrics(self, scores: Tensor, examples: Batch) -> dict[str, float]:
        best = scores.argmax(1)
        pairs = zip(best.tolist(), examples, strict=True)
        right = sum(choice in (example.accepted or example.targets) for choice, example in pairs)
        return {"accuracy": right / len(best), "f1": macro_f1(best, self.targets(examples)[:, 0])}

    def as_choices(self, scores: Tensor) -> Tensor:
        """Return logits, with a row for each choice that is made."""
        return scores

    def choose(self, scores: Tensor, row: int, choice: int) -> None:
        """Change `scores` so that they make this choice."""
        scores[row, choice] = torch.inf

    def prediction(self, scores: Tensor, row: Row) -> dict[str, Any]:
        best = scores.softmax(0).max(0)
        return {
            "label": self.labels[int(best.indices)],
            "probability": round(best.values.item(), 4),
        }

    def target_text(self, example: Example) -> str:
        return self.labels[example.targets[0]]


class Continuations(Labelled):
    """A language model scores each of an example's `options` as what follows its prompt."""

    def option_scores(self, batch: Batch, *, mean: bool) -> Tensor:
        options = [option for example in batch for option in example.options]
        prompts = [example.ids for example in batch for _ in example.options]
        tokens = self.padded(options, IGNORED, left=self.lm.left)
        scores = -self.lm.losses(prompts, options, tokens)[0].sum(1)
        return by_example(scores / (tokens != IGNORED).sum(1) if mean else scores, batch)

    def show(self, example: Example) -> str:
        prompt, right = self.decode(example.ids), example.options[example.targets[0]]
        return f"{prompt}{MARKS[0]}{self.decode(example.ids + right)[len(prompt) :]}{MARKS[1]}"


def by_example(scores: Tensor, batch: Batch) -> Tensor:
    """Turn a score for each option of each example into a row for each example."""
    rows = scores.split([len(example.options) for example in batch])
    width = max(map(len, rows))
    return torch.stack([F.pad(row, (0, width - len(row)), value=_NO_OPTION) for row in rows])


class WordClassification(Continuations):
    """The options are label words. Where their first tokens differ, those decide."""

    def prepare(self) -> None:
        super().prepare()
        words = [self.lm.answer_tokens(word) for word in (self.config.label_words or {}).values()]
        if not all(words) or len({tuple(word) for word in words}) < len(words):
            raise UsageError("task.label_words must give each label a different, non-empty word.")
        distinct = len({word[0] for word in words}) == len(words)
        self._words = [word[:1] for word in words] if distinct else words
        self._longest = max(map(len, self._words))

    def encode_input(self, row: Row) -> Example:
        max_tokens = self.max_length - self._longest
        ids, dropped = self.prompt.encode(row.cells, self.lm.prompt_tokens, max_tokens)
        return Example(ids, dropped=dropped, options=self._words)

    def scores(self, batch: Batch) -> Tensor:
        if self._longest > 1:
            return self.option_scores(batch, mean=False)
        logits = self.lm.logits([example.ids for example in batch], self._words[:1] * len(batch))
        return logits[:, 0, [word[0] for word in self._words]].float()


class Choice(Continuations):
    """Each row has its own options. They differ in length, so each is scored by its mean token."""

    def prepare(self) -> None:
        super().prepare()
        texts = self.config.options or list((self.config.label_words or {}).values())
        self._options = [self.template(text) for text in texts]
        if not self._options:
            raise UsageError('task.kind=choice needs task.options, as in [" {a}", " {b}"].')

    def option_texts(self, row: Row) -> list[str]:
        """A template whose field is a list gives an option for each item."""
        texts = []
        for template in self._options:
            lists = {
                n: v
                for n, f in template.fields.items()
                if isinstance(v := structured(f.value(row.cells)), list)
            }
            if len(lists) == len(template.fields) == 1:
                ((name, items),) = lists.items()
                values = [as_text(item, name, exact=False) for item in items]
                texts += [template.text.replace(f"{{{name}}}", value) for value in values]
            elif not template.fields or any(template.values(row.cells).values()):
                texts.append(template.fill(row.cells))
            else:
                raise BadRow(f"the option {template.text!r} is empty.")
        if not texts:
            raise BadRow("it has no options.")
        return texts

    def encode_input(self, row: Row) -> Example:
        options = [self.lm.answer_tokens(text) for text in self.option_texts(row)]
        if not all(options):
            raise BadRow("one of its options is empty.")
        max_tokens = self.max_length - max(map(len, options))
        ids, dropped = self.prompt.encode(row.cells, self.lm.prompt_tokens, max_tokens)
        return Example(ids, dropped=dropped, options=options)

    def add_target(self, example: Example, row: Row, label: Any) -> None:
        """A label is a key of label_words, an option's number from 0, its letter, or its text."""
        texts = [label_key(text) for text in self.option_texts(row)]
        indices = {chr(ord("a") + n): n for n in range(min(len(texts), 26))}
        indices |= {text: n for n, text in reversed(list(enumerate(texts)))}
        numbers = {str(n): n for n in range(len(texts))}
        for value in (label or [None]) if isinstance(label, list) else [label]:
            is_text = isinstance(value, str) and not isinstance(value, ClassName)
            by_text = is_text and (isinstance(label, list) or not re.fullmatch(r"\s*\d+\s*", value))
            known = self.indices or (numbers | indices if by_text else indices | numbers)
            example.accepted.append(label_index(value, self.label.name, known))
        example.targets = example.accepted[:1]

    def scores(self, batch: Batch) -> Tensor:
        return self.option_scores(batch, mean=True)

    def prediction(self, scores: Tensor, row: Row) -> dict[str, Any]:
        best = scores.softmax(0).max(0)
        index = int(best.indices)
        return {
            "label": self.labels[index] if self.labels else index,
            "option": self.option_texts(row)[index].strip(),
            "probability": round(best.values.item(), 4),
        }
