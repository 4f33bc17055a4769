"""Loss, accuracy and F1."""

from __future__ import annotations

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .tasks import IGNORED, Classification, Example, Task


def macro_f1(predicted: Tensor, targets: Tensor) -> float:
    """The mean F1 of the classes that are predicted or present."""
    classes = torch.cat([predicted, targets]).unique()[:, None]
    chosen, present = predicted == classes, targets == classes
    return (2 * (chosen & present).sum(1) / (chosen.sum(1) + present.sum(1))).mean().item()


@torch.no_grad()
def score(task: Task, batches: Sequence[Sequence[Example]]) -> dict[str, float]:
    """Accuracy is per token where the task generates text."""
    total, predictions, truths = 0.0, [], []
    for batch in batches:
        scores, targets = task.scores(batch), task.targets(batch)
        total += F.cross_entropy(scores, targets, reduction="sum").item()
        predictions.append(scores.argmax(1)[targets != IGNORED])
        truths.append(targets[targets != IGNORED])
    predicted, truth = torch.cat(predictions), torch.cat(truths)
    metrics = {
        "loss": total / len(truth),
        "accuracy": (predicted == truth).sum().item() / len(truth),
    }
    if isinstance(task, Classification):
        metrics["f1"] = macro_f1(predicted, truth)
    return metrics


def evaluate(task: Task, examples: Sequence[Example], batch_size: int) -> dict[str, float]:
    ordered = sorted(examples, key=lambda example: len(example.ids))
    return score(task, [ordered[i : i + batch_size] for i in range(0, len(ordered), batch_size)])
