"""Sum what a batch says of a linear layer: its gradient, and the sizes of its inputs and outputs.

With rows g of ∂L/∂y and rows x of inputs, the gradient is Σ g xᵀ. All these sums add across
micro-batches and ranks, and `update.py` makes a step of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors import live_rows
from .pieces import is_factored
from .whitening import input_sums


class Use(NamedTuple):
    """This is one call of a layer, with a row for each token.

    Leading dimensions are for several layers.
    """

    x: Tensor
    g: Tensor
    lengths: Tensor  # of its outputs, which for an adapter include the base's
    real: Tensor  # 0 for padding and 1 otherwise; a step moves the tokens that have no g too


def output_sums(use: Use) -> Tensor:
    """Return the number of outputs that are not zero, and the sum of their lengths' logarithms.

    Their mean is geometric, because a language model gives a few tokens huge activations.
    """
    counts = use.lengths * use.real > 0
    logarithms = use.lengths.where(counts, 1).log()
    return torch.stack([counts.sum(-1).to(logarithms), logarithms.sum(-1)], -1)


def adapter_sums(use: Use, down: Tensor, up: Tensor) -> Tensor:
    """Return all the sums of each adapter `up @ down` as one row. g is at the result of `up`."""
    z = use.x @ down.mT
    parts = (use.g @ up).mT @ use.x, use.g.mT @ z, input_sums(use.x, use.real), z.mT * use.real @ z
    return torch.cat([part.flatten(1) for part in (*parts, output_sums(use))], 1)


def named_sums(rows: Tensor, down: Tensor, up: Tensor) -> dict[str, Tensor]:
    """Take the rows of `adapter_sums` apart."""
    rank, inputs = down.shape[1:]
    shapes = {"down": (rank, inputs), "up": (up.shape[1], rank), "inputs": (3, inputs)}
    shapes |= {"between": (rank, rank), "outputs": (1, 2)}
    parts = rows.split([height * width for height, width in shapes.values()], 1)
    return {
        name: x.unflatten(1, shape) for (name, shape), x in zip(shapes.items(), parts, strict=True)
    }


@dataclass
class WeightSums:
    """The gradient of a whole weight is `leftᵀ right`. The last column of `right` is the bias's."""

    left: Tensor
    right: Tensor
    inputs: Tensor
    outputs: Tensor

    @staticmethod
    def of(use: Use) -> WeightSums:
        """A head's g is as large as the logits, so it is copied only if few of its rows count."""
        g, x, live = use.g, use.x, live_rows(use.g)
        if isinstance(live, Tensor) and 2 * len(live) < len(g):
            g, x = g[live], x[live]
        right = F.pad(x, (0, 1), value=1.0)
        return WeightSums(g, right, input_sums(use.x, use.real), output_sums(use)).compact()

    def plus(self, left: Tensor, right: Tensor) -> WeightSums:
        left, right = torch.cat([self.left, left]), torch.cat([self.right, right])
        return replace(self, left=left, right=right).compact()

    def __add__(self, other: WeightSums) -> WeightSums:
        sizes = {"inputs": self.inputs + other.inputs, "outputs": self.outputs + other.outputs}
        return replace(self.plus(other.left, other.right), **sizes)

    def compact(self) -> WeightSums:
        """Return it with no more rows than the gradient has rank."""
        (rows, outputs), inputs = self.left.shape, self.right.shape[1]
        if rows <= min(outputs, inputs):
            return self
        if outputs <= inputs:
            return replace(self, left=eye(outputs, self.left), right=self.left.T @ self.right)
        return replace(self, left=self.right.T @ self.left, right=eye(inputs, self.left))

    def pulled(self, pull: Tensor) -> WeightSums:
        """Add `pull` to the weight's gradient. For a large one, add its part on these inputs."""
        x, pull = self.right[:, :-1], pull.to(self.left)
        if not is_factored(pull):
            return self.plus(eye(len(pull), x), F.pad(pull, (0, 1)))
        gram = x @ x.T
        gram += eye(len(x), x) * (1e-4 * gram.diagonal().mean() + 1e-30)
        return replace(self, left=self.left + solve_positive(gram, pull @ x.T).T)

    def bias_pulled(self, pull: Tensor) -> WeightSums:
        constant = F.pad(self.right.new_ones(1, 1), (self.right.shape[1] - 1, 0))
        return self.plus(pull.to(self.left)[None], constant)


def eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def solve_positive(matrix: Tensor, rows: Tensor) -> Tensor:
    """Return `rows @ matrix⁻¹`, for a positive definite matrix. MPS has no `cholesky_solve`."""
    lower, solve = torch.linalg.cholesky_ex(matrix).L, torch.linalg.solve_triangular
    return solve(lower, solve(lower.mT, rows, upper=True, left=False), upper=False, left=False)
