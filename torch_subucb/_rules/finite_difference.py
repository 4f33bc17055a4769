"""Find slopes from values of the loss alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._directions.batch import Directions, Params

_RADII = {torch.float64: 1e-6, torch.float32: 1e-3}  # of a typical weight; 16 bits take 1e-2
_WIDEST = 1e6
_RETRIES = 5


@dataclass
class Differencer:
    """It takes central differences, and widens them until the loss tells the points apart.

    That serves a loss that is a step function, such as accuracy, as well as a coarsely rounded one.
    """

    widening: float = 1.0

    def slopes(
        self,
        loss_after: Callable[[Directions], float],
        directions: Sequence[Directions],
        params: Params,
        loss: float,
        precision: float,
    ) -> Tensor:
        moving = [params[index] for index in {i for single in directions for i in single.pieces}]
        radius = math.hypot(*(_radius(param) for param in moving))
        norms = [single.norm() or 1.0 for single in directions]
        for _ in range(_RETRIES):
            lengths = [radius * self.widening / norm for norm in norms]
            pairs = [
                (loss_after(single * length), loss_after(single * -length))
                for single, length in zip(directions, lengths, strict=True)
            ]
            values = torch.tensor(pairs, dtype=torch.float64, device="cpu")
            flat = ((values - loss).abs() <= 16 * precision * abs(loss)).double().mean()
            if not values.isfinite().all():
                self.widening = max(self.widening / 8, 1 / _WIDEST)
            elif flat == 1 and self.widening < _WIDEST:
                self.widening *= 4
            else:
                relaxed = max(0.95 * self.widening, min(2 * self.widening, 1.0))
                self.widening = min(1.25 * self.widening, _WIDEST) if flat >= 0.1 else relaxed
                break
        return (values[:, 0] - values[:, 1]) / (2 * values.new_tensor(lengths))


def _radius(param: Tensor) -> float:
    """Return the length of a probe on this tensor."""
    sample = param.detach().flatten()[:4096]
    typical = max(sample.float().square().mean().sqrt().item(), 0.1)
    return _RADII.get(param.dtype, 1e-2) * typical * math.sqrt(param.numel())
