"""Compute scores for labels and for generated answers."""

from __future__ import annotations

import re
import string
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

# How each is shown.
METRICS = {"loss": ".3f", "accuracy": ".1%", "token_accuracy": ".1%", "exact_match": ".1%"}
METRICS |= dict.fromkeys(("f1", "pearson", "reward"), ".3f")


def macro_f1(predicted: Tensor, targets: Tensor) -> float:
    """Return the mean F1 of the classes that are predicted or present."""
    classes = torch.cat([predicted, targets]).unique()[:, None]
    chosen, present = predicted == classes, targets == classes
    return (2 * (chosen & present).sum(1) / (chosen.sum(1) + present.sum(1))).mean().item()


def entities(tags: Sequence[str]) -> list[tuple[str, int, int]]:
    """Return each entity's kind, first word and last word.

    A tag with no prefix is one on its own.
    """
    found, is_open = list[tuple[str, int, int]](), False
    for place, tag in enumerate(tags):
        marked = re.fullmatch(r"([BIMESLU])(?:[-_](.+))?", tag)
        prefix, kind = marked.groups("_") if marked else ("S", tag)
        if is_open and prefix in "IMEL" and found[-1][0] == kind:
            found[-1] = kind, found[-1][1], place
        elif tag not in ("O", "0"):
            found.append((kind, place, place))
        is_open = prefix in "BIM"
    return found


def entity_f1(predicted: Sequence[Sequence[str]], truth: Sequence[Sequence[str]]) -> float:
    """Return F1 over all the sentences' entities, each of which must match in kind and extent."""
    found, wanted = (
        {(number, *entity) for number, tags in enumerate(side) for entity in entities(tags)}
        for side in (predicted, truth)
    )
    return 2 * len(found & wanted) / (len(found) + len(wanted) or 1)


def _words(answer: str) -> list[str]:
    """Return the words as SQuAD compares them: without case, punctuation or articles."""
    bare = answer.lower().translate(str.maketrans("", "", string.punctuation))
    return re.sub(r"\b(a|an|the)\b", " ", bare).split()


def answer_scores(answer: str, accepted: Sequence[str]) -> tuple[float, float]:
    """Return exact match and F1 over words, each against the best of the `accepted` answers."""
    words, exact, best = _words(answer), 0.0, 0.0
    for truth in map(_words, accepted):
        shared = (Counter(words) & Counter(truth)).total()
        exact = max(exact, float(words == truth))
        best = max(best, exact, 2 * shared / (len(words) + len(truth) or 1))
    return exact, best
