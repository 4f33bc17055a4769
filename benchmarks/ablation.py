"""The defaults with one thing changed, on cells of the zoo that they were chosen on.

Runs take a fixed number of steps, so they can be repeated exactly and need no quiet machine.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from statistics import fmean, stdev
from typing import Any
from unittest.mock import patch

import torch

from torch_subucb import SubspaceUCB
from torch_subucb._bandit.response import Response
from torch_subucb._constants import STEP
from torch_subucb._hooks.observation import Observation

from .common import print_table, remembered
from .few_shot import TASK
from .methods import OURS
from .runs import Run
from .zoo import CELLS as ZOO

Change = Callable[[], AbstractContextManager[Any]]


def _constants(**changes: Any) -> Change:
    return partial(patch.dict, vars(STEP), changes)


VARIANTS: dict[str, tuple[dict[str, Any], Change]] = {
    "defaults": ({}, nullcontext),
    "c itself": ({}, partial(patch.object, Response, "best_arms", lambda _, c, carried: c)),
    "no residual path": ({}, partial(patch.object, Observation, "_note_norm", lambda _, __, x: x)),
    "every guess taken as corrected": ({}, _constants(uncorrected=STEP.corrected)),
    "rows not normalised": ({}, _constants(row_ridge=1e6)),
    "no whitening across the rank": ({}, _constants(rank_ridge=100.0)),
    "no growth of the rate": ({}, _constants(most_scale=1.0)),
    "no ramp of exploring": ({}, _constants(explore_ramp=1e-9)),
    "no average": ({}, partial(patch.object, SubspaceUCB, "use_average", lambda *_: None)),
    "ucb=False": ({"ucb": False}, nullcontext),
}
CELLS = ZOO | {"few-shot": TASK}
CHEAP = [
    "distilgpt2, TREC, default",
    "flan-t5-small, TREC, linear",
    "MiniLM, TREC, linear",
    "few-shot",
]


def train(cell: str, variant: str, seed: int) -> float:
    """Return the validation loss after 100 steps, or for the few-shot task the accuracy."""
    options, change = VARIANTS[variant]
    with change():
        point = Run(CELLS[cell], OURS, options, seed).until("steps", 100)
    return point["accuracy" if cell == "few-shot" else "loss"]


def mean_loss(cell: str, variant: str, seeds: int) -> str:
    cases = [(cell, variant, seed) for seed in range(seeds)]
    losses = [remembered("ablation", case, partial(train, *case)) for case in cases]
    return f"{fmean(losses):.3f}" + (f" ± {stdev(losses):.3f}" if seeds > 1 else "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=CHEAP)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    args = parser.parse_args()
    torch.set_num_threads(1)
    rows = ([x, *(mean_loss(cell, x, args.seeds) for cell in args.cells)] for x in args.variants)
    print_table(["variant", *args.cells], list(rows))
