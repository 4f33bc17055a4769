"""Running statistics of a linear layer's inputs, and the metric they define.

A weight change `u vᵀ` moves the layer's output by `u (v·x)`. Language models' inputs `x` have
a large mean and a few huge coordinates, so an isotropic `v` spends nearly all its effect on
those. Measuring `v` in the metric of the inputs' second moment C spreads it evenly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._constants import STEP
from .streams import working_dtype


@dataclass
class InputStatistics:
    """C is modelled as `diag(variance) + mean meanᵀ`."""

    batches: int
    mean: Tensor
    square: Tensor

    @staticmethod
    def from_sums(sums: Tensor) -> InputStatistics:
        """From the rows (count, Σx, Σx²) that `input_sums` gives."""
        count = sums[0].clamp_min(1e-30)
        return InputStatistics(1, sums[1] / count, sums[2] / count)

    def updated(self, sums: Tensor) -> InputStatistics:
        """Blend in a batch, unless it is not finite.

        One of a very different size replaces the past, so an outlier lasts only until the next.
        """
        new = InputStatistics.from_sums(sums.to(self.mean))
        ratio = new.square.sum() / self.square.sum()
        usual = (1 / STEP.outlier < ratio) & (ratio < STEP.outlier)
        share = (~usual).to(ratio).clamp_min(1 / min(self.batches + 1, STEP.input_memory))
        finite = new.square.isfinite().all()
        mean = self.mean.lerp(new.mean, share).where(finite, self.mean)
        square = self.square.lerp(new.square, share).where(finite, self.square)
        return InputStatistics(self.batches + 1, mean, square)

    def like(self, param: Tensor) -> InputStatistics:
        place = (param.device, working_dtype(param))
        return InputStatistics(self.batches, self.mean.to(*place), self.square.to(*place))

    def diagonal(self) -> Tensor:
        """The variance, with a ridge so that inputs which the data seldom shows stay bounded."""
        variance = (self.square - self.mean.square()).clamp_min(0)
        ridge = STEP.ridge * variance.mean() + 1e-4 * self.square.mean()
        return variance + torch.where(ridge > 1e-30, ridge, 1.0)

    def spread(self, factor: float) -> InputStatistics:
        """With `factor` times the variance, so that a step does more along the mean."""
        square = self.mean.square()
        return replace(self, square=square + factor * (self.square - square).clamp_min(0))

    def solve(self, rows: Tensor, *, bias: bool) -> Tensor:
        """`rows @ C⁻¹`, where the last input is the constant 1. Without a `bias` it is left out."""
        diagonal, ones = self.diagonal(), rows[:, -1]
        centred, pull = rows[:, :-1] - ones.outer(self.mean), self.mean / diagonal
        weight, rest = centred / diagonal, ones - centred @ pull
        if bias:
            return torch.cat([weight, rest[:, None]], dim=1)
        return F.pad(weight + (rest / (1 + self.mean @ pull)).outer(pull), (0, 1))

    def through(self, down: Tensor) -> Tensor:
        """A C Aᵀ, for the C that `solve` inverts."""
        mean = down @ self.mean
        return down * self.diagonal() @ down.T + mean.outer(mean)

    def whiten(self, noise: Tensor) -> Tensor:
        """Turn standard normal rows into `v` with covariance ∝ C⁻¹ and E (v·x)² near 1."""
        scale = self.diagonal().rsqrt()
        mean = self.mean * scale
        root = (1 + mean @ mean).sqrt()
        # (I + m mᵀ)^(-1/2) = I - m mᵀ / (root (1 + root))
        white = noise - (noise @ mean)[..., None] * (mean / (root * (1 + root)))
        return white * (scale / len(scale) ** 0.5)


def input_sums(rows: Tensor, weights: Tensor | None = None) -> Tensor:
    """The rows (count, Σx, Σx²) over the rows of a matrix. They add across calls and ranks."""
    weights = rows.new_ones(len(rows)) if weights is None else weights.flatten().to(rows)
    count = weights.sum().expand(rows.shape[1])
    return torch.stack([count, weights @ rows, weights @ rows.square()])
