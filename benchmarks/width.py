"""How the time to a share of tuned AdamW's gain grows with the model's width.

Each model classifies TREC's questions, with LoRA on queries and values. Time is as in the zoo.
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np
import torch

from .common import best_options, print_table, remembered
from .methods import OURS
from .tasks import Classes
from .zoo import Point, train

MODELS = {"MiniLM": 384, "distilbert": 768, "bart-large": 1024}
MARKS = {"AdamW": [100], OURS: [0, 25, 50, 75, 100, 150]}
SHARES = (0.5, 0.8)


def curve(model: str, method: str, options: dict[str, float]) -> list[Point]:
    task = Classes(model, "TREC", "default", batch=8, held_out=200)
    run = partial(train, task, method, options, MARKS[method], 0)
    return remembered("width", (model, method, options), run)


def time_to(loss: float, losses: list[float]) -> str:
    """On straight lines between the marks."""
    for (before, high), (after, low) in pairwise(zip(MARKS[OURS], losses, strict=True)):
        if low <= loss:
            return f"{np.interp(loss, [low, high], [after, before]):.0f}"
    return f"over {MARKS[OURS][-1]}"


def row(model: str) -> list[object]:
    rate = best_options({"lr": 3e-3}, lambda options: curve(model, "AdamW", options)[0]["loss"])
    end, ours = curve(model, "AdamW", rate)[0]["loss"], [x["loss"] for x in curve(model, OURS, {})]
    times = [time_to(ours[0] - share * (ours[0] - end), ours) for share in SHARES]
    return [model, MODELS[model], f"{ours[0]:.2f} → {end:.3f}", f"{rate['lr']:g}", *times]


if __name__ == "__main__":
    torch.set_num_threads(1)
    header = ["model", "width", "AdamW at 100", "its rate", *(f"to {x:.0%}" for x in SHARES)]
    print_table(header, list(map(row, MODELS)))
