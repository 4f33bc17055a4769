"""A writer's weight, as running the writer on the identity shows it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._sizes import at_a_time
from .affine import Kernel

_LEVELS = 127
_BLOCK = 2**21  # elements that are in floating point at a time


@dataclass
class HeldWeight:
    """Wᵀ in 8 bits, with a scale for each input. Its error is far below that of any arm."""

    levels: Tensor  # (inputs, outputs)
    scales: Tensor

    @staticmethod
    def of(weight: Kernel | Tensor, *, transposed: bool) -> HeldWeight:
        """`weight` is a kernel, or the matrix that a layer has unpacked for one call."""
        if isinstance(weight, Kernel):
            blocks = weight.columns()
        else:
            matrix = weight if transposed else weight.T
            blocks = iter(matrix.split(max(_BLOCK // matrix.shape[1], 1)))
        levels, scales = [], []
        for block in map(Tensor.float, blocks):
            scales.append(scale := (block.abs().amax(1) / _LEVELS).clamp_min(1e-30))
            levels.append((block / scale[:, None]).round_().to(torch.int8))
        return HeldWeight(torch.cat(levels), torch.cat(scales))

    def carry(self, arms: Tensor) -> Tensor:
        """`arms @ W`."""
        blocks = self.levels.split(max(at_a_time(_BLOCK, arms) // self.levels.shape[1], 1))
        return torch.cat([arms @ block.to(arms).T for block in blocks], 1).mul_(self.scales)

    def to(self, device: torch.device) -> HeldWeight:
        return HeldWeight(self.levels.to(device), self.scales.to(device))
