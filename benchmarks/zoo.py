"""The defaults against tuned AdamW in the same CPU time, on hub models.

Time is counted in forward passes on the same batches, which are timed all through a run. AdamW's
rate is searched at the time that it is compared at.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from functools import partial
from statistics import fmean
from typing import Any

import torch

from .common import best_options, cpu_seconds, print_table, remembered
from .methods import OURS, stepper
from .tasks import Classes, Continuation, Digits, Names, Reply, Task

CHOSEN_ON: list[Task] = [
    Continuation("distilgpt2", "TREC", "default"),
    Continuation("distilgpt2", "TREC", "linear"),
    Reply("flan-t5-small", "TREC", "linear"),
    Names("distilbert", "TREC", "linear", batch=8),
    Classes("distilbert", "TREC", "default"),
]
HELD_OUT: list[Task] = [
    Continuation("SmolLM2", "SST-2", "default"),
    Continuation("SmolLM2", "TREC", "weights"),
    Reply("flan-t5-small", "SST-2", "default", batch=4),
    Classes("roberta-base", "SST-2", "default", batch=8),
    Digits("DINOv2 ViT-S", "digits", "linear"),
]
CELLS = {f"{x.model}, {x.data}, {x.trains}": x for x in CHOSEN_ON + HELD_OUT}
RETIME = 4  # steps
Point = dict[str, float]


def mark_of(task: Task) -> int:
    return 100 if task.generates else 300


def train(
    task: Task, method: str, options: dict[str, Any], marks: Sequence[int], seed: int
) -> list[Point]:
    """Validation at each of `marks`."""
    model = task.load("float", seed)
    step, seconds, forwards, points = stepper(method, model, options), 0.0, list[float](), []
    torch.no_grad()(model)(**task.batches(seed, 1)[0])  # the first pass reads the weights' file
    for number, batch in enumerate(task.batches(seed)):
        closure = partial(lambda batch: model(**batch).loss, batch)
        if number % RETIME == 0:
            forwards.append(cpu_seconds(torch.no_grad()(closure)))
        if seconds / fmean(forwards) >= marks[len(points)]:
            points.append({"steps": number, **task.validate(model)})
        if len(points) == len(marks):
            break
        seconds += cpu_seconds(partial(step, closure))
    if method == OURS:
        found = step.__self__.describe()
        points[-1] |= {"moved": len(found.trained), "left": len(found.untrained)}
    return points


def result(cell: str, method: str, options: dict[str, Any], seed: int) -> Point:
    run = partial(train, CELLS[cell], method, options, [mark_of(CELLS[cell])], seed)
    return remembered("zoo", (cell, method, options, seed), run)[0]


def first_loss(cell: str) -> float:
    task = CELLS[cell]
    return remembered("zoo", [cell], lambda: task.validate(task.load("float", 0))["loss"])


def adamw(cell: str) -> dict[str, float]:
    first = {
        "lr": 1e-4 if CELLS[cell].trains == "weights" else 3e-3 if CELLS[cell].generates else 1e-3
    }
    return best_options(first, lambda options: result(cell, "AdamW", options, 0)["loss"])


def row(cell: str, seeds: int) -> list[str]:
    def mean(method: str, options: dict[str, float]) -> Point:
        points = [result(cell, method, options, seed) for seed in range(seeds)]
        return {key: fmean(point[key] for point in points) for key in points[0]}

    rate = adamw(cell)
    ours, theirs = mean(OURS, {}), mean("AdamW", rate)
    if CELLS[cell].generates:
        first = first_loss(cell)
        found = [f"{first:.2f} → {x['loss']:.3f}" for x in (ours, theirs)]
        gap = f"{(first - ours['loss']) / (first - theirs['loss']):.0%} of its drop"
    else:
        found = [f"{x['loss']:.3f}, {x['accuracy']:.1%}" for x in (ours, theirs)]
        gap = f"{100 * (ours['accuracy'] - theirs['accuracy']):+.1f} points"
    steps = f"{ours['steps']:.0f} / {theirs['steps']:.0f}"
    moved = f"{ours['moved']:.0f} of {ours['moved'] + ours['left']:.0f}"
    return [cell, moved, steps, *found, f"{rate['lr']:g}", gap]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    seeds = parser.parse_args().seeds
    torch.set_num_threads(1)
    for title, half in (("chosen on", CHOSEN_ON), ("held out", HELD_OUT)):
        rows = [row(cell, seeds) for cell, task in CELLS.items() if task in half]
        print_table([title, "moved", "steps", OURS, "AdamW", "its rate", "against AdamW"], rows)
