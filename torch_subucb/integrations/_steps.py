"""The integrations join micro-batches into one loss here, and read a step's statistics."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from statistics import fmean

from torch import Tensor

from .._hooks.closures import settled
from .._rules.report import StepReport


def joined_loss(parts: Iterable[tuple[Tensor, int]]) -> tuple[Tensor, int]:
    """Return the mean over all targets, from each micro-batch's mean and count."""
    parts = [(settled(loss), count) for loss, count in parts]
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
