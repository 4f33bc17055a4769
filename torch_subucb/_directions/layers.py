"""What a batch says of a linear layer: its gradient, and the sizes of its inputs and outputs.

With rows g of ∂L/∂y and rows x of inputs, the gradient is Σ g xᵀ. `update.py` makes a step of it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .pieces import is_factored
from .streams import working_dtype
from .whitening import input_sums


def _eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def solve_positive(matrix: Tensor, rows: Tensor) -> Tensor:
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
class Outputs:
    """What a pass measured of a layer's outputs, which for an adapter include the base's."""

    lengths: Tensor  # of each row
    energy: Tensor | None = None  # the squared norm of the gradient there, if that is not at y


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
        g: Tensor,
        x: Tensor,
        factors: tuple[Tensor, Tensor] | None,
        outputs: Outputs,
        real: Tensor | None = None,
    ) -> LayerSums:
        """From the rows of ∂L/∂y and of the inputs. For an adapter `B A`, y is B's result.

        A step also moves the tokens that have no g, such as all but the one that a classifier
        reads. So all `real` tokens count in the statistics, if it is known which those are.
        """
        counts = g.any(1) if real is None else real.flatten().to(g.device) | g.any(1)
        counted = live_rows(counts[:, None])
        g, x, counts = g[counted], x[counted], counts[counted]
        if not x.is_cpu:  # its padding is still there, and may be NaN
            x = x.where(counts[:, None], 0)
        lengths = outputs.lengths.to(x)[counted].where(counts, 0)
        energy = g.square().sum()
        at_outputs = energy if outputs.energy is None else outputs.energy.to(x)
        totals = {"inputs": input_sums(x, counts), "outputs": output_sums(lengths)}
        totals["energies"] = torch.stack([energy, at_outputs])
        if factors is None:
            g, x = g[live := live_rows(g)], x[live]
        else:
            up, down = (factor.detach().to(x) for factor in factors)
            z = x @ down.T
            totals |= {"up": g.T @ z, "between": z.T @ z}
            g = g @ up
        return LayerSums(len(x), g, F.pad(x, (0, 1), value=1.0), totals).compact()

    @staticmethod
    def whole(weight: Tensor, bias: Tensor | None, x: Tensor, share: float) -> LayerSums:
        """From `share` of the gradients of the weight and the bias, where its rows are unknown."""
        x = x.reshape(-1, x.shape[-1]).to(working_dtype(x))
        totals = {"inputs": input_sums(x)}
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
        return replace(self, left=self.left + solve_positive(gram, pull @ x.T).T)

    def bias_pulled(self, pull: Tensor) -> LayerSums:
        constant = F.pad(self.right.new_ones(1, 1), (self.right.shape[1] - 1, 0))
        return self + LayerSums(0, pull.to(self.left)[None], constant, {})


def output_sums(lengths: Tensor) -> Tensor:
    """Return the number of `lengths` that are not zero, and the sum of their logarithms.

    Their mean is geometric, because a language model gives a few tokens huge activations.
    """
    counts = lengths > 0
    return torch.stack([counts.sum().to(lengths), lengths.where(counts, 1).log().sum()])
