"""SmolLM2 on long sequences with a loss on every token: the process's peak, and a step's time.

Each case has a process of its own, with the allocator left as it comes. Our run takes its first
steps, which explore, and then four that do not, as most of a long run's do not.
"""

from __future__ import annotations

import argparse
from functools import partial
from itertools import count
from statistics import fmean
from typing import Any

import numpy as np
import torch

from torch_subucb._finetune.runs.meters import peak_memory

from . import smollm2
from .common import cpu_seconds, print_table, remembered
from .memory import MODELS
from .methods import OURS, stepper
from .peaks import CPU, in_new_process, our_tricks, reset_peak_memory, resident, settle

SHAPES = {"2x512": (2, 512), "1x2048": (1, 2048)}
METHODS = {"inference": 1, OURS: 4, "AdamW, checkpointing": 2}  # steps that do not explore
RETIME = 3  # steps between timings of a forward pass, so that the machine's drift cancels


def measure(name: str, method: str, shape: str) -> dict[str, Any]:
    """The peak in bytes, and each step's time over that of a forward pass in the same process."""
    model = resident(smollm2.load(**MODELS[name]))
    settle()  # what loading freed would count against the methods that never return it
    step, peak = stepper(method, model, {}), 0
    seconds, forwards, explored = list[float](), list[float](), list[bool]()

    def closure(number: int) -> torch.Tensor:
        ids = torch.randint(1000, SHAPES[shape], generator=torch.Generator().manual_seed(number))
        return model(input_ids=ids, labels=ids, use_cache=False).loss

    for number in count():
        reset_peak_memory(CPU)
        with our_tricks(method, model):
            seconds.append(cpu_seconds(partial(step, partial(closure, number))))
        peak = max(peak, peak_memory(CPU))
        explored.append(method == OURS and bool(step.__self__.last_step.explored))
        if number % RETIME == 0:
            forwards.append(cpu_seconds(torch.no_grad()(partial(closure, 0))))
        if explored.count(False) == METHODS[method]:
            break
    forward = np.interp(range(len(seconds)), range(0, len(seconds), RETIME), forwards)
    return {"peak": peak, "passes": (seconds / forward).tolist(), "explored": explored}


def row(shape: str, name: str) -> list[str]:
    cases = [(name, method, shape) for method in METHODS]
    base, ours, adamw = (remembered("long", x, partial(in_new_process, measure, *x)) for x in cases)
    memory = [f"{x['peak'] / 2**20:,.0f} ({x['peak'] / base['peak']:.2f})" for x in (ours, adamw)]
    passes, explored = np.array(ours["passes"]), np.array(ours["explored"])
    times = [fmean(passes[explored]), fmean(passes[~explored]), adamw["passes"][-1]]
    return [shape, name, f"{base['peak'] / 2**20:,.0f}", *memory, *map("{:.1f}".format, times)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    args = parser.parse_args()
    header = ["tokens", "trainable", *METHODS, "a step that explores", "a later one", "AdamW's"]
    print_table(header, [row(shape, name) for shape in args.shapes for name in args.models])
