"""A method of your own in `compare`'s table, with the same data, budget and search of rates.

torch-subucb compare configs/compare/minilm-lora-sst2.yaml \
    "compare.methods.signs={name: 'examples/own_optimizer.py:SignSPSA', lr: [1e-4, 1e-3]}"
"""

from collections.abc import Callable
from typing import Any

import torch


class SignSPSA(torch.optim.Optimizer):
    """Steps by `lr` along a Gaussian direction, whichever way the loss is lower."""

    def __init__(self, params: Any, lr: float = 1e-3, eps: float = 1e-3, seed: int = 0) -> None:
        super().__init__(params, {"lr": lr, "eps": eps, "seed": seed})

    def _move(self, distance: float) -> None:
        (group,) = self.param_groups
        stream = torch.Generator().manual_seed(group["seed"])
        for param in group["params"]:
            param.add_(torch.randn(param.shape, generator=stream).to(param), alpha=distance)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Any:
        (group,) = self.param_groups
        self._move(group["eps"])
        ahead = closure()
        self._move(-2 * group["eps"])
        behind = closure()
        self._move(group["eps"] + (group["lr"] if ahead < behind else -group["lr"]))
        group["seed"] += 2**20  # it is in the `state_dict`, so a run resumes exactly
        return (ahead + behind) / 2
