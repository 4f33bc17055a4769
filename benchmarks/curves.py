"""Learning curves by CPU time, for the tasks in configs/compare. Finished runs are kept."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

from torch_subucb._finetune.config import load_config
from torch_subucb._finetune.quiet import quiet_libraries
from torch_subucb._finetune.runs.meters import Meter
from torch_subucb._finetune.runs.run import Run

from .bfloat16 import widen_slow_products
from .common import remembered

TESTED_FROM = 1000  # forward passes
PACED_OVER = 100
OURS = {"subspace-ucb": {}, "ucb=False": {"ucb": False}}
TIMED = "subspace-ucb"  # its steps differ in cost
Curve = list[dict[str, float]]


def _config(task: str) -> Path:
    return Path("configs/compare", f"{task}.yaml")


def train(
    task: str, optimizer: dict[str, object], seed: int, marks: Sequence[int], pace: float = 0.0
) -> Curve:
    """Validate after the first step that reaches each mark.

    With a `pace`, nothing is timed: each step counts as that many forward passes.
    """
    quiet_libraries()
    config = load_config(_config(task), [f"train.seed={seed}", "train.evaluations=1"])
    config.optimizer, config.train.forwards = optimizer, math.inf
    if config.model.dtype == "bfloat16":
        widen_slow_products()
    run, curve = Run(config), []
    run.curve = [{"step": 0, "progress": 0, "loss": 0.0}]  # the start is measured once, apart
    clock = {"_time_forward": lambda _: 1.0} if pace else {"_now": lambda _: time.process_time()}
    with patch.multiple(Meter, **clock):
        steps = run.steps()
        for mark in marks:
            while run.spent.forwards < mark and not run.diverged:
                next(steps, None)
                run.spent.forwards = pace * run.spent.steps or run.spent.forwards
            point = {"mark": mark, "forwards": run.spent.forwards, "step": run.spent.steps}
            if mark >= TESTED_FROM and (mark == marks[-1] or optimizer.get("name") == "adamw"):
                point["test accuracy"] = run.evaluate("test")["accuracy"]
            curve.append(point | run.evaluate("validation"))
    return curve


def _options(task: str, method: str, lr: float | None) -> dict[str, object]:
    if method in OURS:
        return OURS[method]
    return {**load_config(_config(task)).compare.methods[method], "name": method, "lr": lr}


def curve(task: str, method: str, lr: float | None, seed: int, marks: Sequence[int]) -> Curve:
    def compute() -> Curve:
        cost = 0.0 if method == TIMED else pace(task, method)
        return train(task, _options(task, method, lr), seed, marks, cost)

    points = remembered("curves", (task, method, lr, seed, *marks), compute)
    return [point | {"loss": point["loss"] or math.inf} for point in points]


def pace(task: str, method: str) -> float:
    """What a step costs, for a baseline. Its steps all cost the same, so one run is timed."""

    def measure() -> float:
        lr = load_config(_config(task)).compare.methods.get(method, {}).get("lr", [None])[0]
        with patch.object(Run, "evaluate", lambda *_: {}):
            warm, end = train(task, _options(task, method, lr), 0, [1, PACED_OVER])
        return (end["forwards"] - warm["forwards"]) / (end["step"] - warm["step"])

    return remembered("pace", (task, method), measure)


def seeds(task: str) -> range:
    return range(load_config(_config(task)).compare.seeds)


def best_rate(task: str, method: str, marks: Sequence[int], at: int) -> float:
    """The rate with the lowest loss at the mark `at`, on seed 0. It is never at the grid's edge."""
    grid = list(load_config(_config(task)).compare.methods[method]["lr"])

    def loss(lr: float) -> float:
        return curve(task, method, lr, 0, marks)[marks.index(at)]["loss"]

    while (best := min(grid, key=loss)) in (grid[0], grid[-1]) and len(grid) < 7:
        wider = grid[1] / 10 if best == grid[0] else grid[-2] * 10
        grid = sorted([*grid, float(f"{wider:.2g}")])
    return best


def curves(task: str, method: str, marks: Sequence[int], lr: float | None = None) -> list[Curve]:
    """One for each seed."""
    return [curve(task, method, lr, seed, marks) for seed in seeds(task)]
