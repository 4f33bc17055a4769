"""What training on TREC's questions does to distilgpt2's loss on SST-2's sentences.

Both methods train LoRA on all linear layers of the late blocks. Each of our marks is set beside
AdamW's run at the point where it first had the same validation loss.
"""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise

import numpy as np
import torch

from .common import best_options, print_table, remembered
from .methods import OURS, final_weights
from .runs import LATE_ADAMW, Point, Run
from .tasks import Continuation

TASK = Continuation("distilgpt2", "TREC", "linear")
UNRELATED = Continuation("distilgpt2", "SST-2", "linear", held_out=32)
MARKS = [0, 10, 30, 60, 100]


def curve(method: str, options: dict[str, float]) -> list[Point]:
    def train() -> list[Point]:
        run = Run(TASK, method, options, 0)
        points = []
        for mark in MARKS:
            point = run.until("steps", mark)
            with final_weights(run.step):
                points.append(point | {"unrelated": UNRELATED.validate(run.model)["loss"]})
        return points

    return remembered("forgetting", (method, options), train)


def unrelated_at(loss: float, curve: list[Point]) -> float:
    """Where the validation loss first reaches `loss`, on straight lines between the marks."""
    for high, low in pairwise([curve[0], *curve]):
        if low["loss"] <= loss:
            losses, unrelated = ([low[key], high[key]] for key in ("loss", "unrelated"))
            return float(np.interp(loss, losses, unrelated))
    return math.nan


if __name__ == "__main__":
    torch.set_num_threads(1)
    rival = partial(curve, LATE_ADAMW)
    rate = best_options({"lr": 1e-3}, lambda options: rival(options)[-1]["loss"])
    rows = []
    for point in curve(OURS, {}):
        losses = point["loss"], point["unrelated"], unrelated_at(point["loss"], rival(rate))
        rows.append([point["steps"], *map("{:.3f}".format, losses)])
    print_table(["our steps", "validation", "unrelated text", f"AdamW's, lr {rate['lr']:g}"], rows)
