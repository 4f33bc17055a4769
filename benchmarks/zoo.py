"""The defaults against tuned AdamW in the same CPU time, on hub models.

Time is counted in forward passes on the same batches, which are timed all through a run. AdamW's
rate is searched at the time that it is compared at. Our runs go on to 1,000.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Sequence
from functools import partial
from statistics import fmean
from typing import Any

import torch

from .common import best_options, cpu_seconds, print_table, remembered
from .methods import OUR_LAYERS, OURS, stepper
from .tasks import Classes, Continuation, Digits, Names, Reply, Task

CHOSEN_ON: list[Task] = [
    Continuation("distilgpt2", "TREC", "default"),
    Continuation("distilgpt2", "TREC", "linear"),
    Reply("flan-t5-small", "TREC", "linear"),
    Reply("flan-t5-small", "SST-2", "default", batch=4),
    Names("distilbert", "TREC", "linear", batch=8),
    Classes("distilbert", "TREC", "default"),
]
HELD_OUT: list[Task] = [
    Continuation("SmolLM2", "SST-2", "default"),
    Continuation("SmolLM2", "TREC", "weights"),
    Reply("t5-small", "SST-2", "default", batch=4),
    Classes("roberta-base", "SST-2", "default", batch=8),
    Digits("DINOv2 ViT-S", "digits", "linear"),
]
CELLS = {f"{x.model}, {x.data}, {x.trains}": x for x in CHOSEN_ON + HELD_OUT}
MARKS = [100, 300, 1000]
RETIME = 4  # steps
Point = dict[str, Any]


def mark_of(task: Task) -> int:
    return 100 if task.generates else 300


def train(
    task: Task,
    method: str,
    options: dict[str, Any],
    marks: Sequence[int],
    seed: int,
    only: Sequence[str] = (),
) -> list[Point]:
    """Validation at each of `marks`."""
    model = task.load("float", seed)
    step, seconds, forwards, points = stepper(method, model, options, only), 0.0, list[float](), []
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
        points[-1] |= {"moved": found.trained, "left": len(found.untrained)}
    return points


def ours(cell: str, seed: int) -> list[Point]:
    run = partial(train, CELLS[cell], OURS, {}, MARKS, seed)
    return remembered("zoo", (cell, OURS, seed), run)


def rival(cell: str, method: str, options: dict[str, Any], seed: int) -> Point:
    only = ours(cell, 0)[-1]["moved"] if method == OUR_LAYERS else ()
    run = partial(train, CELLS[cell], method, options, [mark_of(CELLS[cell])], seed, only)
    return remembered("zoo", (cell, method, options, seed), run)[0]


def first_loss(cell: str) -> float:
    task = CELLS[cell]
    return remembered("zoo", [cell], lambda: task.validate(task.load("float", 0))["loss"])


def best_rate(cell: str, method: str) -> dict[str, float]:
    task = CELLS[cell]
    first = {"lr": 1e-4 if task.trains == "weights" else 3e-3 if task.generates else 1e-3}
    return best_options(first, lambda options: rival(cell, method, options, 0)["loss"])


def _mean(points: Iterable[Point]) -> Point:
    own = list(points)
    return {key: fmean(point[key] for point in own) for key in ("steps", "loss", "accuracy")}


def row(cell: str, method: str, seeds: range) -> list[str]:
    task, rate, end = CELLS[cell], best_rate(cell, method), ours(cell, 0)[-1]
    curve = list(map(_mean, zip(*(ours(cell, seed) for seed in seeds), strict=True)))
    own = curve[MARKS.index(mark_of(task))]
    theirs = _mean(rival(cell, method, rate, seed) for seed in seeds)
    if task.generates:
        first = first_loss(cell)
        found = [f"{first:.2f} → {x['loss']:.3f}" for x in (own, theirs)]
        gap = f"{(first - own['loss']) / (first - theirs['loss']):.0%} of its drop"
    else:
        found = [f"{x['loss']:.3f}, {x['accuracy']:.1%}" for x in (own, theirs)]
        gap = f"{100 * (own['accuracy'] - theirs['accuracy']):+.1f} points"
    return [
        cell if method == "AdamW" else f"the same, with {method}",
        f"{len(end['moved'])} of {len(end['moved']) + end['left']}",
        f"{own['steps']:.0f} / {theirs['steps']:.0f}",
        *(*found, f"{rate['lr']:g}", gap),
        " / ".join(f"{point['loss']:.3f}" for point in curve),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    seeds = range(parser.parse_args().seeds)
    torch.set_num_threads(1)
    header = ["moved", "steps", OURS, "AdamW", "its rate", "against AdamW", f"our loss at {MARKS}"]
    for title, half in (("chosen on", CHOSEN_ON), ("held out", HELD_OUT)):
        rows = [
            row(cell, method, seeds)
            for cell, task in CELLS.items()
            for method in ["AdamW", *[OUR_LAYERS] * (task.trains == "weights")]
            if task in half
        ]
        print_table([title, *header], rows)
