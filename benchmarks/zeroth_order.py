"""Beside MeZO, FZOO, LOZO and SubZero on MeZO's own kind of task: RoBERTa with a mask prompt.

A rival is charged one forward pass for each call of the closure, and nothing for drawing its
directions. Its rate is searched on a third of the budget. Our steps are charged their CPU time.
"""

from __future__ import annotations

import argparse
import math
from functools import partial

import torch

from torch_subucb import baselines

from .common import best_options, print_table, remembered
from .methods import OURS
from .tasks import MaskWords
from .zoo import Point, train

TASK = MaskWords("roberta-base", "SST-2", "default", batch=8)
FIRST_RATES = {"MeZO": 1e-4, "FZOO": 1e-3, "LOZO": 1e-4, "SubZero": 1e-4}
OUR_MARKS = [0, 100, 300]


def rival(method: str, options: dict[str, float], passes: int) -> Point:
    def run() -> Point:
        model, spent = TASK.load("float", 0), 0
        optimizer = getattr(baselines, method)(model.parameters(), **options)
        for batch in TASK.batches(0):
            optimizer.step(partial(lambda batch: model(**batch).loss, batch))
            if (spent := spent + optimizer.last_step.calls) >= passes:
                break
        return TASK.validate(model)

    return remembered("zeroth-order", (method, options, passes), run)


def cells(point: Point) -> list[str]:
    return [f"{point['loss']:.3f}", f"{point['accuracy']:.1%}"]


def rival_rows(method: str, passes: int) -> list[list[object]]:
    """The short run's rate is searched again for the long one, if that ends no lower with it."""

    def loss(budget: int, options: dict[str, float]) -> float:
        return rival(method, options, budget)["loss"] or math.inf

    short = passes // 3
    first = rate = best_options({"lr": FIRST_RATES[method]}, partial(loss, short))
    if loss(passes, first) > loss(short, first):
        rate = best_options(first, partial(loss, passes))
    return [
        [f"{method}, lr {options['lr']:g}", budget, *cells(rival(method, options, budget))]
        for budget, options in ((short, first), (passes, rate))
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--passes", type=int, default=1200, help="of each rival")
    passes = parser.parse_args().passes
    torch.set_num_threads(1)
    ours = remembered("zeroth-order", [OURS], partial(train, TASK, OURS, {}, OUR_MARKS, 0))
    rows = [[OURS, mark, *cells(point)] for mark, point in zip(OUR_MARKS, ours, strict=True)]
    rows += [row for method in FIRST_RATES for row in rival_rows(method, passes)]
    print_table(["method", "forward passes", "validation loss", "accuracy"], rows)
