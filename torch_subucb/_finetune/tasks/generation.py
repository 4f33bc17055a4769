"""Train on the next-token loss on a whole text, or on a completion after its prompt."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import groupby
from statistics import fmean
from typing import Any

from torch import Tensor

from ..._rewards import reinforce
from ..data.literals import structured
from ..data.records import Row
from ..data.templates import Field, as_text
from ..errors import BadRow, note
from ..models import trained_stop
from .base import IGNORED, MARKS, Batch, Example, Task
from .language_models import Tokens
from .metrics import answer_scores
from .rewards import mean_of


class Generation(Task):
    """Plain text. A long document is split into chunks, each beginning where the last ended."""

    exact = True
    reserved = 0  # tokens that a prompt leaves free, if not its answer's own

    def prepare(self) -> None:
        self.end = [] if self.tokenizer.eos_token_id is None else [self.tokenizer.eos_token_id]
        if self.end:
            trained = trained_stop(self.model, self.end[0])
            self.end = self.end if trained is None else [trained]
        self.lm.prepare_to_write(self.stops())
        self._answers = self.config.answers and Field(self.config.answers, self.columns)

    def accepted_answers(self, row: Row) -> list[str]:
        if not self._answers:
            return []
        found = structured(self._answers.value(row.cells))
        texts = found if isinstance(found, list) else [found]
        return [text for x in texts if (text := as_text(x, self._answers.name, exact=True))]

    def encode(self, row: Row) -> list[Example]:
        self.require_prompt(row)
        ids = self.lm.prompt_tokens(self.prompt.fill(row.cells)) + self.end
        step = max(self.max_length - 1, 1)
        if len(ids) < 2:
            raise BadRow("there is no token to predict.")
        chunks = (ids[start : start + step + 1] for start in range(0, len(ids) - 1, step))
        return [Example(chunk, chunk[1:]) for chunk in chunks]

    def count(self, batch: Batch) -> int:
        return sum(len(example.targets) - example.targets.count(IGNORED) for example in batch)

    def _parts(self, batch: Batch) -> tuple[Tokens, Tokens, Tensor]:
        """Return the prompts, the answers and their targets."""
        targets = self.padded([example.targets for example in batch], IGNORED, left=self.lm.left)
        cuts = [(example.ids, len(example.ids) - len(example.targets)) for example in batch]
        return [ids[:n] for ids, n in cuts], [ids[n:] for ids, n in cuts], targets

    def _weighted(self, batch: Batch, losses: Tensor) -> Tensor:
        if any(example.weights for example in batch):
            weights = [example.weights or [1.0] * len(example.targets) for example in batch]
            return losses * self.padded(weights, 0, left=self.lm.left)
        return losses

    def token_losses(self, batch: Batch) -> Tensor:
        """Return a row for each example."""
        return self._weighted(batch, self.lm.losses(*self._parts(batch))[0])

    def total_loss(self, batch: Batch) -> Tensor:
        return self.token_losses(batch).sum()

    def measure(self, batches: Sequence[Batch]) -> dict[str, float]:
        """Token accuracy is teacher-forced. Exact match and F1 are of generated answers."""
        total, right, count = 0.0, 0, sum(map(self.count, batches))
        for batch in batches:
            losses, likeliest = self.lm.losses(*(parts := self._parts(batch)))
            total += self._weighted(batch, losses).sum().item()
            right += int((likeliest == parts[2]).sum())
        metrics = {"loss": total / count, "token_accuracy": right / count}
        return metrics | (self._answer_metrics(batches) if self.config.generates else {})

    def objective(self, batches: Sequence[Batch]) -> float:
        if self.config.objective == "accuracy":
            return super().objective(batches)
        return self._answer_metrics(batches)[self.config.objective]

    def _answer_metrics(self, batches: Sequence[Batch]) -> dict[str, float]:
        scores = list[dict[str, float]]()
        for batch in batches:
            answers = self.lm.generate(list(map(prompt_of, batch)), self.config.max_new_tokens)
            scores += map(_scores, self.lm.texts(answers), batch)
        return {name: fmean(score[name] for score in scores) for name in scores[0]}

    def rewarded(self, batches: Sequence[Batch]) -> Callable[[], Tensor]:
        def score(answers: list[list[int]], examples: Batch) -> list[float]:
            scores = map(_scores, self.lm.texts(answers), examples)
            return [score[self.config.objective] for score in scores]

        if self.config.objective != "accuracy":
            return self.reinforced(batches, prompt_of, score)
        return mean_of([self._rewarded_tokens(batch) for batch in batches])

    def _rewarded_tokens(self, batch: Batch) -> Callable[[], Tensor]:
        prompts, answers, targets = self._parts(batch)
        counted, truth = targets != IGNORED, targets[targets != IGNORED].tolist()

        def right(tokens: list[int], rows: list[int]) -> list[bool]:
            return [token == truth[row] for token, row in zip(tokens, rows, strict=True)]

        def logits() -> Tensor:
            return self.lm.logits(prompts, answers)[counted]

        return reinforce(logits, {}, right, samples=self.config.samples)

    def reinforced(
        self,
        batches: Sequence[Batch],
        prompt: Callable[[Example], list[int]],
        score: Callable[[list[list[int]], Batch], Any],
    ) -> Callable[[], Tensor]:
        def closure(batch: Batch) -> Callable[[], Tensor]:
            inputs, options = self.lm.writing(list(map(prompt, batch)), self.config.max_new_tokens)
            return reinforce(
                self.model,
                inputs,
                lambda answers, rows: score(answers, [batch[row] for row in rows]),
                samples=self.config.samples,
                **options,
            )

        return mean_of(list(map(closure, batches)))

    def stops(self) -> list[int]:
        return self.end

    def predict(self, rows: Sequence[Row], max_new_tokens: int) -> list[dict[str, Any]]:
        prompts = [self.encode_prompt(row, self.max_prompt_tokens(max_new_tokens)) for row in rows]
        answers = self.lm.generate(prompts, max_new_tokens)
        found: list[dict[str, Any]] = [{"completion": text} for text in self.lm.texts(answers)]
        for output, answer in zip(found, answers, strict=True):
            if not self.lm.is_finished(answer):
                output["cut_short"] = True
                note("Answers marked `cut_short` reached --max-new-tokens, or data.max_length.")
        return found

    def max_prompt_tokens(self, new_tokens: int) -> int:
        return max(self.max_length - new_tokens, self.max_length // 2)

    def encode_prompt(self, row: Row, max_tokens: int) -> list[int]:
        ids, dropped = self.prompt.encode(row.cells, self.lm.prompt_tokens, max_tokens)
        self.shortened += dropped > 0
        return ids

    def show(self, example: Example) -> str:
        untrained = [IGNORED] * (len(example.ids) - len(example.targets))
        text, done, end = "", 0, 0
        for trained, run in groupby(untrained + example.targets, IGNORED.__ne__):
            end += len(list(run))
            so_far = self.decode(example.ids[:end])
            text += f"{MARKS[0]}{so_far[done:]}{MARKS[1]}" if trained else so_far[done:]
            done = len(so_far)
        return text


def prompt_of(example: Example) -> list[int]:
    """Return what comes before the last run of trained tokens."""
    return example.ids[: len(example.ids) - [*example.targets[::-1], IGNORED].index(IGNORED)]


def _scores(answer: str, example: Example) -> dict[str, float]:
    lines = max(len(truth.strip().splitlines()) for truth in example.accepted)
    first = "\n".join(answer.rpartition("</think>")[2].strip().splitlines()[: max(lines, 1)])
    return dict(zip(("exact_match", "f1"), answer_scores(first, example.accepted), strict=True))


class Completion(Generation):
    def prepare(self) -> None:
        super().prepare()
        self._completion = self.template(self.config.completion)

    def check(self, rows: Sequence[Row]) -> None:
        super().check(rows)
        if self._answers:
            self._answers.require("task.answers")

    def answer_text(self, row: Row) -> str:
        self.require_prompt(row)
        if (values := self._completion.values(row.cells)) and not any(values.values()):
            raise BadRow(f"`{next(iter(values))}` is empty.")
        return self._completion.fill(row.cells)

    def encode(self, row: Row) -> list[Example]:
        """The prompt gives way first, down to half of the room. Then the completion's end does."""
        answer = self.lm.answer_tokens(text := self.answer_text(row))
        # Some tokenizers put a space before whatever they are given alone.
        prompt = self.prompt.fill(row.cells)
        before, both = self.lm.prompt_tokens(prompt), self.lm.prompt_tokens(prompt + text)
        answer = both[len(before) :] if both[: len(before)] == before != both else answer
        answer += self.end
        bare = len(self.lm.prompt_tokens(self.prompt.fill({})))
        least = self.max_length // 2
        max_tokens = max(self.max_length - (self.reserved or len(answer)), least, bare)
        ids, dropped = self.prompt.encode(row.cells, self.lm.prompt_tokens, max_tokens)
        if not (kept := answer[: max(self.max_length - len(ids), 0)]):
            raise BadRow("there is no token to predict.")
        accepted = self.accepted_answers(row) or [text]
        return [Example(ids + kept, kept, dropped + len(answer) - len(kept), accepted=accepted)]


class Seq2Seq(Completion):
    """An encoder-decoder has `max_length` tokens for the prompt, and as many for the answer."""

    def max_prompt_tokens(self, new_tokens: int) -> int:
        return self.max_length

    def encode(self, row: Row) -> list[Example]:
        answer = self.lm.answer_tokens(text := self.answer_text(row)) + self.end
        ids, dropped = self.prompt.encode(row.cells, self.lm.prompt_tokens, self.max_length)
        kept, accepted = answer[: self.max_length - 1], self.accepted_answers(row) or [text]
        return [Example(ids + kept, kept, dropped + len(answer) - len(kept), accepted=accepted)]
