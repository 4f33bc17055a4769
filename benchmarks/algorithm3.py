"""The paper's Algorithm 3 on language models, beside random directions, the default and MeZO.

MeZO is charged one forward pass for each call of the closure, and the others their CPU time.
Settings are searched on the first seed. `memory` trains all of SmolLM2's weights.
"""

from __future__ import annotations

import argparse
from functools import partial
from statistics import fmean, stdev
from typing import Any

import torch

from .common import best_options, print_table, remembered
from .memory import peaks
from .methods import ALGORITHM_3, OURS, RANDOM_ONLY
from .peaks import in_new_process
from .runs import Point, Run
from .tasks import Continuation, MaskWords

TASKS = {
    "RoBERTa": MaskWords("roberta-base", "SST-2", "default", batch=8),
    "SmolLM2": Continuation("SmolLM2", "TREC", "linear"),
}
FIRST_OPTIONS: dict[str, dict[str, float]] = {
    ALGORITHM_3: {"lr": 1e2},
    RANDOM_ONLY: {"lr": 1e2},
    "MeZO": {"lr": 1e-4, "eps": 1e-3},
    OURS: {},
}
PASSES, SEEDS, MEMORY_STEPS = 400, 3, 12


def result(name: str, method: str, options: dict[str, float], seed: int = 0) -> Point:
    def run() -> Point:
        measure = "calls" if method == "MeZO" else "passes"
        return Run(TASKS[name], method, options, seed).until(measure, PASSES)

    return remembered("algorithm3", (name, method, options, seed), run)


def row(name: str, method: str) -> list[Any]:
    options = best_options(FIRST_OPTIONS[method], lambda x: result(name, method, x)["loss"])
    points = [result(name, method, options, seed) for seed in range(SEEDS)]
    steps, losses, right = ([x[key] for x in points] for key in ("steps", "loss", "accuracy"))
    accuracy = "" if TASKS[name].generates else f"{fmean(right):.1%} ± {100 * stdev(right):.1f}"
    loss = f"{fmean(losses):.3f} ± {stdev(losses):.3f}"
    return [method, options, f"{fmean(steps):.0f}", loss, accuracy]


def memory_row(method: str, steps: int) -> list[str]:
    case = ("full", method, 4, False, steps)
    found = remembered("memory", case, partial(in_new_process, peaks, *case, []))
    return [method, f"{max(found['peaks']) / 2**20:.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*TASKS, "memory"], help=f"{[*TASKS]}, memory")
    torch.set_num_threads(1)
    for part in parser.parse_args().parts:
        if part == "memory":
            rows = [memory_row("inference", 1), memory_row(ALGORITHM_3, MEMORY_STEPS)]
            print_table(["method", "MiB"], rows)
        else:
            print("untrained:", Run(TASKS[part], "inference", {}, 0).until("steps", 0))
            rows = [row(part, method) for method in FIRST_OPTIONS]
            print_table([part, "settings", "steps", "validation loss", "accuracy"], rows)
