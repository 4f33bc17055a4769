"""Show what the model writes for some validation rows.

A low loss may hide that none of it is right.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch

from ..tasks.base import Batch, Example
from ..tasks.generation import Generation, prompt_of
from .batches import chunks
from .run import Run

ROWS, SHOWN = 32, 3
_LONGEST = 256  # tokens of an answer
_SPARE = 8  # tokens beyond a reference's, since a text has several spellings in tokens


class Answers(NamedTuple):
    rows: int
    exact_match: float  # with the reference, but for the spaces around it
    examples: list[tuple[str, str]]  # an answer, and its reference


@torch.no_grad()
def written_answers(
    run: Run, split: str = "validation", most: int = ROWS, shown: int = SHOWN
) -> Answers | None:
    """Return None if the task has no reference answers."""
    task, rows = run.task, [x for x in run.examples[split] if x.accepted]
    if not (isinstance(task, Generation) and rows):
        return None
    rows = sorted(rows, key=lambda x: x.dropped > 0)[:most]
    rows[shown:] = sorted(rows[shown:], key=lambda x: len(x.ids))
    answers = list[str]()
    for batch in chunks(rows, 1 if task.virtual_tokens else run.config.train.batch_size):
        prompts = list(map(prompt_of, batch))
        longest = max(len(x.ids) - len(prompt) for x, prompt in zip(batch, prompts, strict=True))
        is_done = partial(_has_strayed, task, batch, shown - len(answers))
        answers += task.lm.texts(
            task.lm.generate(prompts, min(longest + _SPARE, _LONGEST), is_done)
        )
    pairs = list(zip(answers, rows, strict=True))
    right = sum(_final(answer) in map(_final, _references(task, x)) for answer, x in pairs)
    examples = [(answer, _references(task, x)[-1]) for answer, x in pairs[:shown]]
    return Answers(len(rows), right / len(rows), examples)


def _references(task: Generation, example: Example) -> list[str]:
    """Return the accepted answers, and last the one that is trained on, in the template's form."""
    return [*example.accepted, *task.lm.texts([example.ids[len(prompt_of(example)) :]])]


def _final(answer: str) -> str:
    return answer.rpartition("</think>")[2].strip()


def _has_strayed(task: Generation, batch: Batch, shown: int, number: int, ids: list[int]) -> bool:
    """Return whether an answer that is not shown can no longer be right, and so may stop."""
    references = _references(task, batch[number])
    if number < shown or "</think>" in references[-1]:
        return False
    text = task.lm.texts([ids])[0].strip().rstrip("\ufffd")  # a character may be half written
    return not any(reference.strip().startswith(text) for reference in references)
