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

from torch_subucb._bandit.response import Response
from torch_subucb._constants import STEP
from torch_subucb._directions.layers import LayerSums
from torch_subucb._optimizer.rules.minibatch import step

from .common import print_table, remembered
from .methods import OURS
from .runs import Run
from .zoo import CELLS

Change = Callable[[], AbstractContextManager[Any]]


def _constants(**changes: float) -> Change:
    return partial(patch.dict, vars(STEP), changes)


def _c_itself() -> AbstractContextManager[Any]:
    """No response: the arm at every write is c, and every sublayer counts alike."""
    one = property(lambda response: torch.ones_like(response.energy))
    return patch.multiple(Response, best_arms=lambda _, c: c, explained=one)


def _arms_tokens_alone() -> AbstractContextManager[Any]:
    usual = LayerSums.of
    return patch.object(LayerSums, "of", lambda g, x, factors, _: usual(g, x, factors))


VARIANTS: dict[str, tuple[dict[str, Any], Change]] = {
    "defaults": ({}, nullcontext),
    "c itself, with no response": ({}, _c_itself),
    "every sublayer weighed alike": ({}, _constants(reliability=0.0)),
    "wide layers treated as narrow ones": ({}, _constants(mean_weight=0.0)),
    "input statistics from the arms' tokens alone": ({}, _arms_tokens_alone),
    "no more exploring after an uphill guess": ({}, partial(patch.object, step, "doubt")),
    "ucb=False": ({"ucb": False}, nullcontext),
}
CHEAP = ["distilgpt2, TREC, default", "flan-t5-small, TREC, linear", "MiniLM, TREC, linear"]


def train(cell: str, variant: str, seed: int) -> float:
    options, change = VARIANTS[variant]
    with change():
        return Run(CELLS[cell], OURS, options, seed).until("steps", 100)["loss"]


def mean_loss(cell: str, variant: str, seeds: int) -> str:
    cases = [(cell, variant, seed) for seed in range(seeds)]
    losses = [remembered("ablation", case, partial(train, *case)) for case in cases]
    return f"{fmean(losses):.3f}" + (f" ± {stdev(losses):.3f}" if seeds > 1 else "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=CHEAP)
    seeds, cells = parser.parse_args().seeds, parser.parse_args().cells
    torch.set_num_threads(1)
    rows = ([variant, *(mean_loss(cell, variant, seeds) for cell in cells)] for variant in VARIANTS)
    print_table(["variant", *cells], list(rows))
