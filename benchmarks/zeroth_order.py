"""Beside MeZO, FZOO, LOZO and SubZero on MeZO's own kind of task: RoBERTa with a mask prompt.

A rival is charged one forward pass for each call of the closure, and nothing for drawing its
directions. Its rate is searched on a third of the budget. Our steps are charged their CPU time.
"""

from __future__ import annotations

import argparse
import math
from functools import partial

import torch

from .common import best_options, print_table, remembered
from .methods import OURS
from .runs import Point, Run
from .tasks import MaskWords

TASK = MaskWords("roberta-base", "SST-2", "default", batch=8)
FIRST_RATES = {"MeZO": 1e-4, "FZOO": 1e-3, "LOZO": 1e-4, "SubZero": 1e-4}
OUR_MARKS = [0, 100, 300]


def rival(method: str, options: dict[str, float], passes: int) -> Point:
    def run() -> Point:
        return Run(TASK, method, options, 0).until("calls", passes)

    return remembered("zeroth-order", (method, options, passes), run)


def our_curve() -> list[Point]:
    run = Run(TASK, OURS, {}, 0)
    return [run.until("passes", mark) for mark in OUR_MARKS]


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
    ours = remembered("zeroth-order", [OURS], our_curve)
    rows = [[OURS, mark, *cells(point)] for mark, point in zip(OUR_MARKS, ours, strict=True)]
    rows += [row for method in FIRST_RATES for row in rival_rows(method, passes)]
    print_table(["method", "forward passes", "validation loss", "accuracy"], rows)
