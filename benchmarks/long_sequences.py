"""SmolLM2 on long sequences with a loss on every token: the process's peak, and a step's time.

Each case has a process of its own, with the allocator left as it comes. The first steps explore
the most. After them the run skips ahead to four late ones, with no exploring due.
"""

from __future__ import annotations

import argparse
import statistics
from functools import partial

import numpy as np
import torch

from torch_subucb._finetune.runs.meters import peak_memory, reset_peak_memory

from . import smollm2
from .common import cpu_seconds, print_table, remembered
from .memory import MODELS
from .methods import stepper
from .peaks import CPU, in_new_process, our_tricks, resident, settle

SHAPES = {"2x512": (2, 512), "1x2048": (1, 2048)}
LATE = 4
RETIME = 3  # steps between timings of a forward pass, so that the machine's drift cancels
METHODS = ("inference", "SubspaceUCB", "AdamW, checkpointing")


def measure(name: str, method: str, shape: str, steps: int) -> dict[str, list[float]]:
    """Each step's peak in bytes, and its time over that of a forward pass in the same process."""
    model = resident(smollm2.load(**MODELS[name]))
    settle()  # what loading freed would count against the methods that never return it
    step, peaks, seconds, forwards = stepper(method, model, {}), [], [], []

    def closure(number: int) -> torch.Tensor:
        ids = torch.randint(1000, SHAPES[shape], generator=torch.Generator().manual_seed(number))
        return model(input_ids=ids, labels=ids, use_cache=False).loss

    ours, forward = method == "SubspaceUCB", torch.no_grad()(partial(closure, 0))
    for number in range(steps + LATE * ours):
        if number == steps:
            memory = step.__self__.state["run"]["memory"]
            memory["minibatch"] |= {"allowance": -LATE}
        reset_peak_memory(CPU)
        with our_tricks(method, model):
            seconds.append(cpu_seconds(partial(step, partial(closure, number))))
        peaks.append(peak_memory(CPU))
        if number % RETIME == 0:
            forwards.append(cpu_seconds(forward))
    forward_at = partial(np.interp, xp=range(0, len(seconds), RETIME), fp=forwards)
    return {"peaks": peaks, "forwards": [taken / forward_at(n) for n, taken in enumerate(seconds)]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["lora", "full"])
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument(
        "--steps", type=int, default=20, help="of SubspaceUCB; its state is full by then"
    )
    args, rows = parser.parse_args(), []
    for shape in args.shapes:
        for name in args.models:
            cases = [(name, m, shape, args.steps if m == METHODS[1] else 2) for m in METHODS]
            base, ours, adamw = (
                remembered("long", case, partial(in_new_process, measure, *case)) for case in cases
            )
            peak = max(base["peaks"])
            print(shape, name, "by step:", *(f"{x / peak:.2f}" for x in ours["peaks"]))
            print("  forward passes:", *(f"{x:.1f}" for x in ours["forwards"]), flush=True)
            ratios = [f"{max(found['peaks']) / peak:.2f}" for found in (ours, adamw)]
            early, late = ours["forwards"][: args.steps], ours["forwards"][args.steps :]
            times = [statistics.fmean(early), statistics.fmean(late), adamw["forwards"][-1]]
            rows.append(
                [shape, name, f"{peak / 2**20:.0f} MiB", *ratios, *map("{:.1f}".format, times)]
            )
    print_table(["tokens", "trainable", *METHODS, "early", "late", "AdamW's"], rows)


if __name__ == "__main__":
    main()
