"""What a GPU waits for: Python's time, operators and transfers, on a model of tiny width."""

from __future__ import annotations

import statistics
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests import simulated
from tests.helpers import language_model, token_batch, with_lora
from torch_subucb import SubspaceUCB, linear_targets
from torch_subucb._directions.batch import Directions
from torch_subucb._directions.moves import Rounder, move_along
from torch_subucb._directions.pieces import Factored
from torch_subucb.baselines import MeZO

from .common import cpu_seconds, print_table

_BLOCK = [(4096, 4096)] * 4 + [(11008, 4096)] * 2 + [(4096, 11008)]
SHAPES = _BLOCK * 32 + [(32000, 4096)] * 2  # Llama 2 7B's
STEPS = 64
METHODS = {"SubspaceUCB": SubspaceUCB, "MeZO": MeZO}


def _model(layers: int) -> Any:
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 4}
    model = language_model("llama", num_hidden_layers=layers, use_cache=False, **sizes)
    return with_lora(model, target_modules=linear_targets(model))


def _closure(model: Any, step: int) -> Callable[[], Any]:
    batch = {name: x.to(model.device) for name, x in token_batch("llama", step, 2, 8).items()}
    return lambda: model(**batch).loss


def forward_passes(method: str) -> list[str]:
    """Return the median cost of an ordinary step, and of one that explores, in forward passes."""
    model, costs = _model(30), ([], [])
    optimizer = METHODS[method](model.parameters())
    for step in range(STEPS):
        closure = _closure(model, step)
        forward = cpu_seconds(torch.no_grad()(closure))
        cost = cpu_seconds(partial(optimizer.step, closure)) / forward
        costs[bool(optimizer.last_step.explored)].append(cost)
    return [f"{statistics.median(own):.2f}" if own else "" for own in costs]


def transfers(method: str, layers: int, steps: int = 33) -> dict[str, float]:
    """An average step's counts, the model's own included."""
    with simulated.Simulation() as counts:
        model, total = _model(layers).to("sim:0"), Counter[str]()
        optimizer = METHODS[method](model.parameters())
        for step in range(steps):
            closure = _closure(model, step)
            counts.clear()
            optimizer.step(closure)
            total.update(counts if step else {})
    return {name: count / (steps - 1) for name, count in total.items()}


class _Kernels(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **kwargs or {})


def kernels_to_update_7b() -> int:
    """To add a direction to all the weights in bfloat16, counted on the meta device."""
    meta = partial(torch.empty, device="meta")
    params = {n: meta(shape, dtype=torch.bfloat16) for n, shape in enumerate(SHAPES)}
    step = {n: Factored(meta(1, len(p)), meta(1, p.shape[1]), [0]) for n, p in params.items()}
    rounder = Rounder(0)
    rounder._dither[torch.device("meta")] = meta(2**19, dtype=torch.int32)
    with _Kernels() as kernels:
        move_along(Directions(1, dict(step)), params, rounder).commit(params)
    return kernels.count


if __name__ == "__main__":
    times = {method: forward_passes(method) for method in METHODS}
    simulated.register()
    rows = []
    for method, layers in (("SubspaceUCB", 30), ("SubspaceUCB", 10), ("MeZO", 30)):
        counts = transfers(method, layers, 33 if method == "SubspaceUCB" else 3)
        cells = [f"{counts.get(name, 0):,.1f}" for name in ("operators", "reads", "uploads")]
        rows.append([method, layers, *(times[method] if layers == 30 else ["", ""]), *cells])
    print_table(
        ["method", "layers", "ordinary step", "exploring", "operators", "reads", "uploads"], rows
    )
    print(f"A bfloat16 update of all of a 7B model: {kernels_to_update_7b():,} kernels.")
