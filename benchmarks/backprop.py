"""SubspaceUCB against tuned AdamW, the head alone and the first release, by CPU time.

It takes some hours. Finished runs are kept, and `--search` finds the baselines' rates again.
"""

from __future__ import annotations

import argparse
import math
from itertools import pairwise
from statistics import fmean, geometric_mean

import numpy as np

from .common import print_table
from .curves import Curve, best_rate, curve, curves, seeds, start

OURS = "subspace-ucb"
MINILM = ("minilm-lora-sst2", "minilm-lora-trec", "minilm-full-sst2")
SMOLLM2 = ("smollm2-lora-sst2", "smollm2-full-sst2")
GENERATION = [f"smollm2-{a}-{data}" for a in ("linear", "lora") for data in ("questions", "gsm8k")]
SHORT = [100, 200, 300, 500]
LONG = [*SHORT, 1000, 1500, 2000]
MARKS = {
    **{task: [100, 150, 200, 300, 500, 1000, 1800, 1900, 2000] for task in MINILM},
    **{task: [100, 200, 300, 450, 600] for task in SMOLLM2},
}
LOWER_RATE = 1e-3
RATES = {  # what `best_rate` found
    "adamw": dict(
        zip(
            [*MARKS, *GENERATION],
            (3e-3, 3e-3, 1e-4, 1e-3, 3e-5, 3e-3, 1e-3, 3e-3, 3e-3),
            strict=True,
        )
    ),
    "head-only": dict.fromkeys(MINILM[:2], 3e-2),
}


def mean_curve(runs: list[Curve], field: str = "loss") -> dict[int, float]:
    """By mark, over the seeds."""
    points = (own for own in zip(*runs, strict=True) if field in own[0])
    return {int(own[0]["mark"]): fmean(point[field] for point in own) for own in points}


def ours(task: str) -> list[Curve]:
    return curves(task, OURS, MARKS.get(task, [100, 300]))


def tuned(task: str, method: str, marks: list[int]) -> list[Curve]:
    if method == "head-only":  # it is the same run whatever else would train
        task = task.replace("full", "lora")
    return curves(task, method, marks, RATES[method][task])


def long_adamw(task: str) -> Curve:
    """At each mark, the better of its rate for short runs and, with LoRA, a lower one."""
    rates = [RATES["adamw"][task], *[LOWER_RATE] * ("lora" in task)]
    runs = (curve(task, "adamw", lr, 0, LONG) for lr in rates)
    return [min(points, key=lambda point: point["loss"]) for points in zip(*runs, strict=True)]


def first_loss(task: str) -> float:
    return fmean(start(task, seed)["loss"] for seed in seeds(task))


def time_to(loss: float, task: str, runs: list[Curve]) -> float:
    """When the mean curve first falls to `loss`, on straight lines between its points."""
    points = [(0, first_loss(task)), *mean_curve(runs).items()]
    for (before, high), (after, low) in pairwise(points):
        if low <= loss:
            return float(np.interp(loss, [low, high], [after, before]))
    return math.inf


def classification() -> None:
    rows, times = [], []
    for task in MARKS:
        target, losses = mean_curve(tuned(task, "adamw", [100]))[100], mean_curve(ours(task))
        times.append(time_to(target, task, ours(task)))
        rows.append(
            [task, *(f"{x:.3f}" for x in (target, losses[100], losses[300])), f"{times[-1]:.0f}"]
        )
    print_table(["task", "AdamW at 100", "ours at 100", "at 300", "time to AdamW's loss"], rows)
    print(f"geometric mean: {geometric_mean(times):.0f}\n")


def rivals() -> None:
    rows = []
    for task in MARKS:
        marks, small = SHORT if task in MINILM else [100, 300], task in MINILM
        methods = [ours(task), curves(task, "released", marks)]
        methods += [tuned(task, "head-only", marks)] if small else []
        cells = [" / ".join(f"{mean_curve(runs)[mark]:.3f}" for mark in marks) for runs in methods]
        rows.append([task, *cells, *[""] * (not small)])
    print_table(["task", "ours", "the first release", "the head alone"], rows)


def long_runs() -> None:
    rows = []
    for task in MINILM:
        runs, adamw = ours(task), [long_adamw(task)]
        tested = (max(mean_curve(own, "test accuracy").values()) for own in (runs, adamw))
        swing = max(np.ptp([point["accuracy"] for point in own[-3:]]) for own in runs)
        blind = curves(task, "ucb=False", [200, 400])
        reached = mean_curve(blind)[400]
        slower = f"{400 / time_to(reached, task, runs):.1f}"
        rows.append([task, *(f"{x:.1%}" for x in (*tested, swing)), f"{reached:.3f}", slower])
    header = ["test accuracy", "AdamW's best", "swing", "ucb=False at 400", "times slower"]
    print_table(["task", *header], rows)


def generation() -> None:
    rows = []
    for task in GENERATION:
        first, own = first_loss(task), mean_curve(ours(task))
        adamw = mean_curve(tuned(task, "adamw", [100, 300]))
        shares = (f"{(first - own[mark]) / (first - adamw[mark]):.0%}" for mark in own)
        pairs = (" / ".join(f"{x:.3f}" for x in losses.values()) for losses in (own, adamw))
        rows.append([task, f"{first:.3f}", *pairs, " / ".join(shares)])
    print_table(["task", "start", "ours", "AdamW", "share of AdamW's drop"], rows)


if __name__ == "__main__":
    tables = {f.__name__: f for f in (classification, rivals, long_runs, generation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--search", action="store_true")
    args = parser.parse_args()
    for method, at in (("adamw", 100), ("head-only", 300)) if args.search else ():
        RATES[method] = {task: best_rate(task, method, [at], at) for task in RATES[method]}
        print(method, RATES[method])
    for name in args.tables:
        tables[name]()
