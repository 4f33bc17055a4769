"""Small data: MiniLM learns TREC's six classes from 16 questions each, in 100 steps of 16.

AdamW trains the tensors that we move. Its rate is searched on the first split, by accuracy.
"""

from __future__ import annotations

import random
from dataclasses import dataclass
from functools import partial
from itertools import chain, count, islice
from statistics import fmean
from typing import Any

import torch

from .common import best_options, print_table, remembered
from .methods import ALL, OURS
from .runs import Point, Run
from .tasks import Classes

SHOTS, STEPS, SPLITS = 16, 100, range(3)


@dataclass
class FewShot(Classes):
    def batches(self, seed: int, number: int | None = None) -> Any:
        stream, pool = random.Random(seed), self.rows[self.held_out :]
        classes = ([row for row in pool if row["label"] == label] for label in self.labels)
        rows = [row for examples in classes for row in stream.sample(examples, SHOTS)]
        order = chain.from_iterable(stream.sample(rows, len(rows)) for _ in count())
        batches = (self._batch(list(islice(order, self.batch))) for _ in count())
        return batches if number is None else list(islice(batches, number))


TASK = FewShot("MiniLM", "TREC", "default")


def ours(split: int, method: str = OURS) -> Point:
    def train() -> Point:
        run = Run(TASK, method, {}, split)
        return run.until("steps", STEPS) | {"moved": run.step.__self__.describe().trained}

    return remembered("few-shot", (method, split), train)


def adamw(split: int, options: dict[str, float]) -> Point:
    def train() -> Point:
        return Run(TASK, "AdamW", options, split, ours(split)["moved"]).until("steps", STEPS)

    return remembered("few-shot", ("AdamW", options, split), train)


if __name__ == "__main__":
    torch.set_num_threads(1)
    rate = best_options({"lr": 3e-3}, lambda options: -adamw(0, options)["accuracy"])
    methods = {name: partial(ours, method=name) for name in (OURS, ALL)}
    methods[f"AdamW, lr {rate['lr']:g}"] = partial(adamw, options=rate)
    found = {name: [run(split)["accuracy"] for split in SPLITS] for name, run in methods.items()}
    rows = [[name, *(f"{x:.1%}" for x in (*right, fmean(right)))] for name, right in found.items()]
    print_table(["method", *(f"split {split}" for split in SPLITS), "mean"], rows)
