"""The defaults with one thing changed, on the half of the zoo that they were chosen on.

Runs take a fixed number of steps, so they can be repeated exactly and need no quiet machine.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import count
from statistics import fmean
from typing import Any
from unittest.mock import patch

import torch

from torch_subucb import SubspaceUCB
from torch_subucb._bandit.exploration import Option
from torch_subucb._constants import STEP
from torch_subucb._directions.layers import Moments
from torch_subucb._optimizer.rules.minibatch import probing

from .common import print_table, remembered
from .zoo import CELLS, CHOSEN_ON

Change = Callable[[], AbstractContextManager[Any]]


def _constants(**changes: float) -> Change:
    return partial(patch.dict, vars(STEP), changes)


def _in_turn() -> AbstractContextManager[Any]:
    """As many directions as usual, but on the layers in turn, from the last."""
    usual, turn = probing.afford_directions, count(1)

    def afford(options: Sequence[Option], allowance: float) -> tuple[list[int], float]:
        chosen, left = usual(options, allowance)
        return [-next(turn) % len(options) for _ in chosen], left

    return patch.object(probing, "afford_directions", afford)


VARIANTS: dict[str, tuple[dict[str, Any], Change]] = {
    "defaults": ({}, nullcontext),
    "layers explored in turn": ({}, _in_turn),
    "no steering": ({}, _constants(steering=0.0)),
    "no slow start for values": ({}, _constants(first_value_scale=STEP.first_scale)),
    "no extra weight on a text's mean input": ({}, _constants(text_mean=1.0)),
    "no whitening": ({}, partial(patch.object, Moments, "solve", lambda _, rows, bias: rows)),
    "ucb=False": ({"ucb": False}, nullcontext),
    # A direction teaches a large model far less, for the same share of a pass.
    "exploring 30 times dearer": ({}, _constants(worthwhile=0.1)),
    "the same, and only while it pays": ({}, _constants(worthwhile=0.1, unknown=1.0)),
}


def train(cell: str, variant: str, seed: int) -> float:
    task, (options, change) = CELLS[cell], VARIANTS[variant]
    model = task.load("float", seed)
    optimizer = SubspaceUCB(model.parameters(), **options)
    with change():
        for batch in task.batches(seed, 30 if task.generates else 60):
            optimizer.step(partial(lambda batch: model(**batch).loss, batch))
    return task.validate(model)["loss"]


def mean_loss(cell: str, variant: str, seeds: int) -> str:
    cases = [(cell, variant, seed) for seed in range(seeds)]
    return f"{fmean(remembered('ablation', case, partial(train, *case)) for case in cases):.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    seeds, cells = parser.parse_args().seeds, [name for name, x in CELLS.items() if x in CHOSEN_ON]
    torch.set_num_threads(1)
    rows = ([variant, *(mean_loss(cell, variant, seeds) for cell in cells)] for variant in VARIANTS)
    print_table(["variant", *cells], list(rows))
