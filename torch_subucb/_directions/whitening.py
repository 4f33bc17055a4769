"""Keep running statistics of a linear layer's inputs, and the metric they define.

A weight change `u vᵀ` moves the layer's output by `u (v·x)`. Language models' inputs `x` have
a large mean and a few huge coordinates, so an isotropic `v` spends nearly all its effect on
those. Measuring `v` in the metric of the inputs' second moment C spreads it evenly.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._constants import STEP
from .streams import working_dtype


@dataclass
class InputStatistics:
    """C is modelled as `diag(variance) + mean meanᵀ`. Leading dimensions are for several layers."""

    batches: int
    mean: Tensor
    square: Tensor

    @staticmethod
    def from_sums(sums: Tensor) -> InputStatistics:
        """Return the statistics of the rows (count, Σx, Σx²) that `input_sums` gives."""
        count, total, squares = sums.unbind(-2)
        count = count.clamp_min(1e-30)
        return InputStatistics(1, total / count, squares / count)

    def is_unlike(self, other: InputStatistics) -> Tensor:
        """Return whether the inputs are of very different sizes.

        The last dimension has a length of 1.
        """
        ratio = other.square.sum(-1, keepdim=True) / self.square.sum(-1, keepdim=True)
        return ~((1 / STEP.outlier < ratio) & (ratio < STEP.outlier))

    def updated(self, sums: Tensor) -> InputStatistics:
        """Blend in a batch, unless it is not finite.

        One of a very different size replaces the past, so an outlier lasts only until the next.
        """
        new = InputStatistics.from_sums(sums.to(self.mean))
        least = 1 / min(self.batches + 1, STEP.input_memory)
        share = self.is_unlike(new).to(self.mean).clamp_min(least)
        finite = new.square.isfinite().all(-1, keepdim=True)
        mean = self.mean.lerp(new.mean, share).where(finite, self.mean)
        square = self.square.lerp(new.square, share).where(finite, self.square)
        return InputStatistics(self.batches + 1, mean, square)

    def like(self, param: Tensor) -> InputStatistics:
        place = (param.device, working_dtype(param))
        return InputStatistics(self.batches, self.mean.to(*place), self.square.to(*place))

    def diagonal(self) -> Tensor:
        """Return the variance, with a ridge that bounds inputs which the data seldom shows."""
        variance = (self.square - self.mean.square()).clamp_min(0)
        ridge = (STEP.ridge * variance + 1e-4 * self.square).mean(-1, keepdim=True)
        return variance + torch.where(ridge > 1e-30, ridge, 1.0)

    def solve(self, rows: Tensor, mean_weight: float = 1.0) -> Tensor:
        """Return `rows @ C⁻¹`, with the mean's part of C divided by `mean_weight`."""
        mean, diagonal = self.mean[..., None, :], self.diagonal()[..., None, :]
        pull = mean / diagonal
        return rows / diagonal - (rows @ pull.mT) * pull / (mean_weight + mean @ pull.mT)

    def solve_affine(self, rows: Tensor, *, bias: bool) -> Tensor:
        """Return `rows @ C⁻¹` for one layer, whose last input is the constant 1.

        Without a `bias`, that input is left out, and its column of the result is zero.
        """
        if not bias:
            return F.pad(self.solve(rows[:, :-1]), (0, 1))
        ones = rows[:, -1:]
        weight = (rows[:, :-1] - ones * self.mean) / self.diagonal()
        return torch.cat([weight, ones - weight @ self.mean[:, None]], dim=1)

    def through(self, down: Tensor) -> Tensor:
        """Return A C Aᵀ, for the C that `solve` inverts."""
        mean = down @ self.mean[..., None]
        return down * self.diagonal()[..., None, :] @ down.mT + mean @ mean.mT

    def whiten(self, noise: Tensor) -> Tensor:
        """Turn standard normal rows into `v` with covariance ∝ C⁻¹ and E (v·x)² near 1."""
        scale = self.diagonal().rsqrt()
        mean = self.mean * scale
        root = (1 + mean @ mean).sqrt()
        # (I + m mᵀ)^(-1/2) = I - m mᵀ / (root (1 + root))
        white = noise - (noise @ mean)[..., None] * (mean / (root * (1 + root)))
        return white * (scale / len(scale) ** 0.5)


def input_sums(rows: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the rows (count, Σx, Σx²) for each matrix of `rows`. They add across calls."""
    weights = rows.new_ones(rows.shape[-2]) if weights is None else weights.to(rows)
    total = weights @ rows
    return torch.stack([weights.sum().expand_as(total), total, weights @ rows.square()], -2)
