"""Peak memory of training SmolLM2, over that of inference on the same batch.

Each case has a process of its own. The peak is resident memory, less what the process held
before it loaded the model, so the libraries' own size flatters no ratio.
"""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

from . import smollm2
from .common import print_table, remembered
from .methods import OUR_LAYERS, OURS, stepper
from .peaks import held_after, in_new_process, our_tricks, peak_since, resident

METHODS = ("inference", "SubspaceUCB", "MeZO", "AdamW", "AdamW, checkpointing", OUR_LAYERS)
MODELS: dict[str, dict[str, str]] = {
    "lora": {"adapter": "lora"},
    "full": {"adapter": "none"},
}


def peaks(
    name: str, method: str, examples: int, every_token: bool, steps: int, only: list[str]
) -> dict[str, Any]:
    """Each step's peak in bytes, and the tensors that ours moves."""
    empty = held_after(partial(_warm_up, name, method))
    model, found = resident(smollm2.load(**MODELS[name])), []
    step = stepper(method, model, {}, only)
    for number in range(steps):
        with our_tricks(method, model), peak_since(empty) as peak:
            step(smollm2.loss_of(model, examples, 64, number, every_token=every_token))
        found += peak
    return {"peaks": found, "moved": step.__self__.describe().trained if method == OURS else ()}


def _warm_up(name: str, method: str) -> None:
    """Load whatever code the method needs, on two layers and two tokens."""
    model = smollm2.load(**MODELS[name], layers=2)
    step = stepper(method, model, {})
    for number in range(3):
        step(smollm2.loss_of(model, 2, 2, number))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", choices=MODELS)
    parser.add_argument("--examples", type=int, default=4, help="of 64 tokens each")
    parser.add_argument("--every-token", action="store_true", help="put a loss on every token")
    parser.add_argument("--steps", type=int, default=34, help="of SubspaceUCB")
    args, rows = parser.parse_args(), []
    for name in args.models:
        found = {}
        for method in METHODS:
            steps = {"inference": 1, "MeZO": 1, "SubspaceUCB": args.steps}.get(method, 2)
            case = (name, method, args.examples, args.every_token, steps)
            only = found[OURS]["moved"] if method == OUR_LAYERS else []
            found[method] = remembered("memory", case, partial(in_new_process, peaks, *case, only))
        base = found["inference"]["peaks"][0]
        ratios = [f"{max(found[method]['peaks']) / base:.2f}" for method in METHODS[1:]]
        rows.append([name, len(found[OURS]["moved"]), f"{base / 2**20:.0f} MiB", *ratios])
        print(name, "by step:", *(f"{peak / base:.2f}" for peak in found[OURS]["peaks"]))
    print_table(["model", "tensors that we move", *METHODS], rows)


if __name__ == "__main__":
    main()
