"""Runs of 300 steps on hub models: the defaults beside tuned AdamW, MeZO and FZOO.

In generation, AdamW trains the adapters of the last 40% of the blocks, and its rate is searched at
100 steps. Otherwise it trains them all, and its rate is searched at 300.
"""

from __future__ import annotations

import argparse
import math
from functools import partial
from statistics import fmean
from typing import Any

import torch

from .common import best_options, print_table, remembered
from .methods import OURS
from .runs import LATE_ADAMW, STEPS, Point, Run
from .tasks import Classes, Completion, Continuation, Names, Reply, Task

CHOSEN_ON: list[Task] = [
    Completion("SmolLM2", "WikiSQL", "linear"),
    Continuation("distilgpt2", "TREC", "default"),
    Reply("flan-t5-small", "TREC", "linear"),
    Classes("distilbert", "TREC", "default"),
    Names("MiniLM", "TREC", "linear", batch=8),
]
HELD_OUT: list[Task] = [
    Completion("SmolLM2", "GSM8K", "linear"),
    Completion("SmolLM2-360M", "WikiSQL", "linear"),
    Completion("SmolLM2-360M", "GSM8K", "linear"),
    Continuation("SmolLM2", "SST-2", "linear"),
    Continuation("SmolLM2", "SST-2", "default"),
    Reply("t5-small", "SST-2", "default", batch=4),
    Classes("roberta-base", "SST-2", "default", batch=8),
    Names("distilbert", "TREC", "linear", batch=8),
]
CELLS = {f"{x.model}, {x.data}, {x.trains}": x for x in CHOSEN_ON + HELD_OUT}
SEEDS = {"SmolLM2, WikiSQL, linear": 3}
ZEROTH_ORDER = {"distilgpt2, TREC, default": 1e-3, "MiniLM, TREC, linear": 1e-3}  # first rates
MARKS = [30, 100, 170, 240, STEPS]
_unfinished: dict[str, Run] = {}


def ours(cell: str, seed: int) -> list[Point]:
    def curve() -> list[Point]:
        run = Run(CELLS[cell], OURS, {}, seed)
        return [run.until("steps", mark) for mark in MARKS]

    return remembered("zoo", (cell, OURS, seed), curve)


def rival(cell: str, method: str, measure: str, mark: int, options: dict[str, Any]) -> Point:
    def point() -> Point:
        key = f"{cell} {method} {options}"
        run = _unfinished[key] = _unfinished.get(key) or Run(CELLS[cell], method, options, 0)
        return run.until(measure, mark)

    return remembered("zoo", (cell, method, options, measure, mark), point)


def tuned(cell: str, method: str, measure: str, mark: int, first: float) -> dict[str, float]:
    return best_options({"lr": first}, lambda x: rival(cell, method, measure, mark, x)["loss"])


def adamw(cell: str) -> tuple[float, Point, Point]:
    """Its best rate, and its results at 100 steps and at the end."""
    text = CELLS[cell].generates
    at = partial(rival, cell, LATE_ADAMW if text else "AdamW", "steps")

    def loss(options: dict[str, float]) -> float:
        early = at(100, options)
        return (early if text else at(STEPS, options))["loss"]

    options = best_options({"lr": 3e-3 if text else 1e-3}, loss)
    found = options["lr"], at(100, options), at(STEPS, options)
    _unfinished.clear()
    return found


def shown(task: Task, point: Point) -> str:
    """The loss, and the accuracy or exact match if the task has one right answer."""
    has_answer = not task.generates or task.data == "WikiSQL"
    return f"{point['loss']:.3f}" + (f", {point['accuracy']:.1%}" if has_answer else "")


def row(cell: str) -> list[str]:
    task, (rate, early, end) = CELLS[cell], adamw(cell)
    curves = [ours(cell, seed) for seed in range(SEEDS.get(cell, 1))]
    curve = [{k: fmean(x[k] for x in at) for k in at[0]} for at in zip(*curves, strict=True)]
    return [
        cell,
        *(shown(task, curve[MARKS.index(mark)]) for mark in (100, 240, STEPS)),
        *(shown(task, early), shown(task, end), f"{rate:g}"),
        *(f"{point['passes'] / STEPS:.1f}" for point in (curve[-1], end)),
    ]


def zeroth_order_rows(cell: str) -> list[list[str]]:
    """A rival pays one pass for each call of the closure, and nothing for its directions."""
    task, last = CELLS[cell], ours(cell, 0)[-1]
    passes, rows = 100 * math.ceil(last["passes"] / 100), [[cell, OURS, shown(task, last)]]
    for method in ("MeZO", "FZOO"):
        options = tuned(cell, method, "calls", passes, ZEROTH_ORDER[cell])
        found = shown(task, rival(cell, method, "calls", passes, options))
        rows.append([f"{passes} passes", f"{method}, lr {options['lr']:g}", found])
        _unfinished.clear()
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cells whose names hold one")
    words = parser.parse_args().words or [""]
    cells = [cell for cell in CELLS if any(word in cell for word in words)]
    torch.set_num_threads(1)
    header = ["ours at 100", "240", "300", "AdamW at 100", "300", "its rate"]
    header += ["our step, in forward passes", "its step"]
    for title, half in (("chosen on", CHOSEN_ON), ("held out", HELD_OUT)):
        print_table([title, *header], [row(cell) for cell in cells if CELLS[cell] in half])
    rows = [row for cell in cells if cell in ZEROTH_ORDER for row in zeroth_order_rows(cell)]
    print_table(["cell", "method", "validation"], rows)
