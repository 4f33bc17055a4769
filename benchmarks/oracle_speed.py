"""What directional derivatives cost on SmolLM2 at 16×35 tokens, in forward passes.

Each round times every case once, between two forward passes. The table has the median ratios.
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.func import functional_call, jvp, vmap
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_subucb import SubspaceUCB, directional_derivatives
from torch_subucb._directions.sketches import gaussian_sketch
from torch_subucb._oracle.passes.slopes import forward_slopes
from torch_subucb._oracle.passes.tangents import Tangents
from torch_subucb._oracle.replay.replay import Replay
from torch_subucb._ranks.oracle import Oracle
from torch_subucb.baselines import FZOO, MeZO

from . import smollm2
from .common import print_table

MANY = 4
Cases = dict[str, Callable[[], object]]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_forwards(closure: Callable[[], Tensor], cases: Cases, rounds: int) -> dict[str, float]:
    forward, ratios = torch.no_grad()(closure), {name: [] for name in cases}
    forward()
    before = seconds(forward)
    for _ in range(rounds):
        for name, work in cases.items():
            taken, after = seconds(work), seconds(forward)
            ratios[name].append(2 * taken / (before + after))
            before = after
    return {name: statistics.median(values) for name, values in ratios.items()}


class _Loss(torch.nn.Module):
    def __init__(self, model: Any, closure: Callable[[], Tensor]) -> None:
        super().__init__()
        self.model, self.forward = model, closure


def plain_jvp(module: _Loss, count: int) -> None:
    params = {name: p.detach() for name, p in module.named_parameters() if p.requires_grad}
    tangents = {name: torch.randn(count, *p.shape) for name, p in params.items()}

    def slope(tangent: dict[str, Tensor]) -> Tensor:
        return jvp(lambda values: functional_call(module, values, ()), (params,), (tangent,))[1]

    with torch.no_grad(), sdpa_kernel(SDPBackend.MATH):
        if count == 1:
            slope({name: tangent[0] for name, tangent in tangents.items()})
        else:
            vmap(slope)(tangents)


def factored(closure: Callable[[], Tensor], tensors: list[Tensor], count: int) -> None:
    """Directions over all weights, drawn and measured as the optimizer does it."""
    params = dict(enumerate(tensors))
    batch = gaussian_sketch(count, params, 0, {})
    replay = Replay(closure, params)
    tangents = partial(Tangents, [batch], 0, params)
    forward_slopes(replay, count, tangents, chunk=count)


def own_share(model: Any, steps: int) -> float:
    """The share of the optimizer's steps that is spent outside the closure's passes."""
    optimizer, inside = SubspaceUCB(model.parameters()), []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> Any:
            start, result = time.perf_counter(), method(*args, **kwargs)
            inside.append(time.perf_counter() - start)
            return result

        return run

    methods = {name: timed(getattr(Oracle, name)) for name in ("survey", "slopes", "loss")}
    with patch.multiple(Oracle, **methods):
        closures = (smollm2.loss_of(model, 16, 35, step) for step in range(steps))
        total = sum(seconds(partial(optimizer.step, closure)) for closure in closures)
    return 1 - sum(inside) / total


def measure(adapter: str, rounds: int) -> None:
    model = smollm2.load(adapter)
    closure = smollm2.loss_of(model, 16, 35)
    params = [param for param in model.parameters() if param.requires_grad]
    if adapter == "lora":
        size = sum(param.numel() for param in params)
        oracles = {
            "torch-subucb": lambda p: directional_derivatives(
                closure, params, torch.randn(p, size)
            ),
            "plain jvp": partial(plain_jvp, _Loss(model, closure)),
        }
    else:
        oracles = {"torch-subucb": partial(factored, closure, params)}
    cases: Cases = {
        f"{name}, {p}": partial(run, p) for name, run in oracles.items() for p in (1, MANY)
    }
    others: Cases = {
        "backprop": lambda: torch.autograd.grad(closure(), params),
        "a step of MeZO": partial(MeZO(params, 1e-9).step, closure),
        "a step of FZOO, N = 2": partial(FZOO(params, 1e-9, directions=2).step, closure),
    }
    cost = in_forwards(closure, cases | others, rounds)
    rows = []
    for name in oracles:
        one, many = cost[f"{name}, 1"], cost[f"{name}, {MANY}"]
        rows.append([name, f"{one:.2f}", f"{(many - one) / (MANY - 1):.2f}"])
    rows += [[name, f"{cost[name]:.2f}", ""] for name in others]
    print_table([f"adapter: {adapter}", "first direction", "each further one"], rows)
    if adapter == "none":
        print(f"The optimizer's own work: {own_share(model, 5):.1%} of its steps.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("adapter", choices=["lora", "none"])
    parser.add_argument("--rounds", type=int, default=3)
    measure(**vars(parser.parse_args()))
