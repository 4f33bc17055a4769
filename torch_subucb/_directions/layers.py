"""From the gradient at a linear layer's outputs to a step for its weights.

With rows g of ∂L/∂y and rows x of inputs, the gradient is Σ g xᵀ. The step is Σ g xᵀ C⁻¹, for the
model of the inputs' second moment C that `InputStatistics` keeps. Each
factor of an adapter B A takes the part of that step which it can express:

    ΔB = Σ g xᵀ Aᵀ (A C Aᵀ)⁻¹,    ΔA = (BᵀB)⁻¹ Bᵀ Σ g xᵀ C⁻¹.

So the step does not depend on the units of the inputs, or on how B and A divide their scale.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._constants import STEP
from .pieces import is_factored
from .streams import working_dtype
from .whitening import InputStatistics, input_sums


def _eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _solve(matrix: Tensor, rows: Tensor) -> Tensor:
    """`rows @ matrix⁻¹`, for a positive definite matrix. MPS has no `cholesky_solve`."""
    lower, solve = torch.linalg.cholesky_ex(matrix).L, torch.linalg.solve_triangular
    return solve(lower, solve(lower.mT, rows, upper=True, left=False), upper=False, left=False)


def live_rows(matrix: Tensor) -> Tensor | slice:
    """An index of the rows that are not zero, or of all on a GPU, which would stall to find out."""
    if not matrix.is_cpu or (live := matrix.any(1)).all():
        return slice(None)
    return live.nonzero()[:, 0]


def token_shares(real: Tensor, like: Tensor) -> Tensor:
    """Each token's weight in its example's mean, which leaves out padding."""
    return real.to(like) / real.to(like).sum(1, keepdim=True).clamp_min(1)


@dataclass
class LayerSums:
    """What a batch says of one layer. They add across micro-batches and ranks.

    The gradient of the weight, or of an adapter's A, is `leftᵀ right`. The last column of `right`
    is the input of a bias.
    """

    count: int
    left: Tensor
    right: Tensor
    totals: dict[str, Tensor]

    @staticmethod
    def of(
        g: Tensor, x: Tensor, factors: tuple[Tensor, Tensor] | None, real: Tensor | None = None
    ) -> LayerSums:
        """From the rows of ∂L/∂y and of the inputs. An input counts as far as its g is long.

        A step also moves the tokens that have no g, such as all but the one that a classifier
        reads. So as much again is spread over each example's `real` tokens.
        """
        lengths = weights = torch.linalg.vector_norm(g, dim=1)
        if real is not None:
            by_example = lengths.view(real.shape).sum(1, keepdim=True)
            weights = lengths + (by_example * token_shares(real, lengths)).flatten()
        counted = live_rows(weights[:, None])
        g, x, weights = g[counted], x[counted], weights[counted]
        if not x.is_cpu:  # its padding is still there, and may be NaN
            x = x.where(weights[:, None] != 0, 0)
        totals = {"inputs": input_sums(x, weights), "energy": lengths @ lengths}
        if factors is None:
            g, x = g[live := live_rows(g)], x[live]
        else:
            up, down = (factor.detach().to(x) for factor in factors)
            z = x @ down.T
            totals |= {"up": g.T @ z, "between": z.T * weights @ z}
            g = g @ up
        return LayerSums(len(x), g, F.pad(x, (0, 1), value=1.0), totals).compact()

    @staticmethod
    def whole(weight: Tensor, bias: Tensor | None, x: Tensor, share: float) -> LayerSums:
        """From `share` of the gradients of the weight and the bias, where its rows are unknown."""
        x = x.reshape(-1, x.shape[-1]).to(working_dtype(x))
        totals = {"inputs": input_sums(x), "energy": (share * weight.to(x)).square().sum()}
        left = torch.cat(
            [weight.T, weight.new_zeros(1, len(weight)) if bias is None else bias[None]]
        )
        return LayerSums(len(x), left.to(x), share * _eye(len(left), x), totals)

    def __add__(self, other: LayerSums) -> LayerSums:
        shared = {name: total + other.totals.get(name, 0) for name, total in self.totals.items()}
        totals = other.totals | shared
        left, right = torch.cat([self.left, other.left]), torch.cat([self.right, other.right])
        return LayerSums(self.count + other.count, left, right, totals).compact()

    def compact(self) -> LayerSums:
        """With no more rows than the gradient has rank."""
        (rows, outputs), inputs = self.left.shape, self.right.shape[1]
        if rows <= min(outputs, inputs):
            return self
        if outputs <= inputs:
            left, right = _eye(outputs, self.left), self.left.T @ self.right
        else:
            left, right = self.right.T @ self.left, _eye(inputs, self.left)
        return replace(self, left=left, right=right)

    def to(self, device: torch.device) -> LayerSums:
        totals = {name: total.to(device) for name, total in self.totals.items()}
        return replace(self, left=self.left.to(device), right=self.right.to(device), totals=totals)

    def pulled(self, pull: Tensor) -> LayerSums:
        """With `pull` added to the weight's gradient: for a large one, on this batch's inputs."""
        x, pull = self.right[:, :-1], pull.to(self.left)
        if not is_factored(pull):
            return self + LayerSums(0, _eye(len(pull), x), F.pad(pull, (0, 1)), {})
        gram = x @ x.T
        gram += _eye(len(x), x) * (1e-4 * gram.diagonal().mean() + 1e-30)
        return replace(self, left=self.left + _solve(gram, pull @ x.T).T)

    def bias_pulled(self, pull: Tensor) -> LayerSums:
        constant = F.pad(self.right.new_ones(1, 1), (self.right.shape[1] - 1, 0))
        return self + LayerSums(0, pull.to(self.left)[None], constant, {})


def up_step(gradient: Tensor, sums: LayerSums, inputs: InputStatistics, down: Tensor) -> Tensor:
    """ΔB. Training correlates A's outputs in ways that only the batch itself shows."""
    seen = sums.totals["between"] / sums.totals["inputs"][0, 0].clamp_min(1e-30)
    metric = (seen + inputs.through(down.detach().to(gradient))) / 2
    return _solve(metric + (0.01 * metric.diagonal() + 1e-30).diag(), gradient)


def down_rows(left: Tensor, up: Tensor, down: Tensor) -> Tensor:
    """`left @ (BᵀB)⁻¹`, with a ridge. Without A's part in that, a small B would fling A about."""
    up, down = (factor.detach().to(left) for factor in (up, down))
    gram = up.T @ up
    size = (gram.diagonal().sum() + down.square().sum()) / len(gram)
    return _solve(gram + _eye(len(gram), gram) * (STEP.factor_ridge * size + 1e-30), left)
