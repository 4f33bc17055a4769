"""MiniLM for 2,000 forward passes of CPU time, beside tuned AdamW and beside no bandit.

It takes some hours. Finished runs are kept, and `--search` finds AdamW's rates again.
"""

from __future__ import annotations

import argparse
import math
from itertools import pairwise
from statistics import fmean

import numpy as np

from .common import print_table
from .curves import Curve, best_rate, curve, curves

OURS = "subspace-ucb"
RATES = {"minilm-lora-sst2": 3e-3, "minilm-lora-trec": 3e-3, "minilm-full-sst2": 1e-4}
LOWER_RATE = 1e-3
MARKS = [0, 100, 150, 200, 300, 500, 1000, 1500, 2000]


def mean_curve(runs: list[Curve], field: str = "loss") -> dict[int, float]:
    """By mark, over the seeds."""
    points = (own for own in zip(*runs, strict=True) if field in own[0])
    return {int(own[0]["mark"]): fmean(point[field] for point in own) for own in points}


def adamw(task: str, rate: float) -> Curve:
    """At each mark, the better of its rate for short runs and, with LoRA, a lower one."""
    runs = (curve(task, "adamw", lr, 0, MARKS) for lr in [rate, *[LOWER_RATE] * ("lora" in task)])
    return [min(points, key=lambda point: point["loss"]) for points in zip(*runs, strict=True)]


def time_to(loss: float, runs: list[Curve]) -> float:
    """When the mean curve first falls to `loss`, on straight lines between its points."""
    for (before, high), (after, low) in pairwise(mean_curve(runs).items()):
        if low <= loss:
            return float(np.interp(loss, [low, high], [after, before]))
    return math.inf


def row(task: str, rate: float) -> list[str]:
    ours = curves(task, OURS, MARKS)
    tested = (max(mean_curve(own, "test accuracy").values()) for own in (ours, [adamw(task, rate)]))
    blind = mean_curve(curves(task, "ucb=False", [400]))[400]
    slower = 400 / time_to(blind, ours)
    return [task, *(f"{x:.1%}" for x in tested), f"{blind:.3f}", f"{slower:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--search", action="store_true")
    search = parser.parse_args().search
    rates = {task: best_rate(task, "adamw", [100], 100) for task in RATES} if search else RATES
    header = ["task", "test accuracy", "AdamW's best", "ucb=False at 400", "times slower"]
    print_table(header, [row(task, rate) for task, rate in rates.items()])
