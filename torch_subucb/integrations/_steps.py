"""What the integrations share: micro-batches as one loss, and step statistics."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from torch import Tensor

from .._optimizer.report import StepReport


def count_targets(batch: Any, *, shifted: bool = False) -> int:
    """The `labels` that are not -100, less each first one if `shifted`. Or else the examples."""
    if isinstance(batch, Mapping):
        if isinstance(labels := batch.get("shift_labels", batch.get("labels")), Tensor):
            shifted = shifted and labels.ndim > 1 and "shift_labels" not in batch
            return int(((labels[..., 1:] if shifted else labels) != -100).sum())
        batch = list(batch.values())
    parts = batch if isinstance(batch, list | tuple) else [batch]
    return next((len(part) for part in parts if isinstance(part, Tensor) and part.ndim), 1)


def joined_loss(parts: Iterable[tuple[Tensor, int]]) -> tuple[Tensor, int]:
    """The mean over all targets, from each micro-batch's mean and count."""
    parts = list(parts)
    total = sum(count for _, count in parts)
    if len(parts) == 1 or total == 0:
        return parts[0]
    first, *others = (loss * (count / total) for loss, count in parts if count)
    return sum(others, first), total


def step_statistics(reports: Sequence[StepReport]) -> dict[str, float]:
    return {
        "accepted": fmean(report.accepted for report in reports),
        "step_size": fmean(report.step_size for report in reports),
        "backtracks": fmean(report.backtracks for report in reports),
        "closure_calls": fmean(report.calls for report in reports),
    }
