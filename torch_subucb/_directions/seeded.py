"""Dense random directions kept as seeds, and redrawn a tensor at a time."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .streams import derive, generator, normal, working_dtype

_SIGNS = ((torch.arange(256)[:, None] >> torch.arange(8)) & 1) * 2.0 - 1  # a byte's eight signs


def draw(seed: int, index: int, param: Tensor, *, rademacher: bool) -> Tensor:
    """Parameter `index`'s share of the direction `seed`."""
    stream = generator(derive(seed, index), param.device)
    if not rademacher:
        return normal(tuple(param.shape), stream, param)
    words = torch.empty(param.numel() // 64 + 1, dtype=torch.int64, device=param.device)
    codes = words.random_(-(2**63), None, generator=stream).view(torch.uint8).int()
    signs = _SIGNS.to(param.device, working_dtype(param)).index_select(0, codes)
    return signs.flatten()[: param.numel()].view(param.shape)


@dataclass
class SeededStep:
    """The displacement Σ weight · direction(seed), after shrinking the weights by `decay`."""

    weights: dict[int, float]  # by seed
    rates: dict[int, float]  # by parameter, multiplying the displacement
    decay: dict[int, float]  # by parameter
    rademacher: bool = False

    def moved(self, index: int, param: Tensor) -> Tensor:
        """A new tensor in working precision."""
        result = param
        for seed, weight in self.weights.items():
            noise = draw(seed, index, param, rademacher=self.rademacher)
            result = torch.add(result, noise, alpha=weight * self.rates[index], out=noise)
        if decay := self.decay.get(index):
            result.sub_(param, alpha=decay)
        return result
