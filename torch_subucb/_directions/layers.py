"""From the gradient at a linear layer's outputs to a step for its weights.

With rows g of ∂L/∂y and rows x of inputs, the gradient is Σ g xᵀ. The step is Σ g xᵀ C⁻¹, for the
inputs' second moment C: the least change of the layer's outputs that buys the same decrease. Each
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
from .._stored import stored
from .pieces import is_factored
from .streams import working_dtype


def _eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _solve(matrix: Tensor, rows: Tensor) -> Tensor:
    """`rows @ matrix⁻¹`, for a positive definite matrix. MPS has no `cholesky_solve`."""
    lower, solve = torch.linalg.cholesky_ex(matrix).L, torch.linalg.solve_triangular
    return solve(lower, solve(lower.mT, rows, upper=True, left=False), upper=False, left=False)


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
    groups: int = 1  # rows for each token or example

    @staticmethod
    def of(
        g: Tensor,
        x: Tensor,
        factors: tuple[Tensor, Tensor] | None,
        part: tuple[Tensor, int] | None = None,
        *,
        moments: bool,
    ) -> LayerSums:
        """`x` is (rows, groups, n): each group of the outputs has an input of its own.

        If `g` is for some of the layer's outputs, `part` says which, and of how many.
        """
        groups = x.shape[1]
        if groups > 1:
            g = (g[:, None] * _eye(groups, g).repeat_interleave(g.shape[1] // groups, 1)).flatten(
                0, 1
            )
        if part is not None:
            g = g.new_zeros(len(g), part[1]).index_copy_(1, part[0].to(g.device), g)
        x, totals = x.flatten(0, 1), {}
        if moments:
            whole = x.shape[1] <= STEP.whole_covariance
            totals = {"first": x.sum(0), "second": x.T @ x if whole else x.square().sum(0)}
        if factors is not None:
            up, down = (factor.detach().to(x) for factor in factors)
            z = x @ down.T
            totals |= {"up": g.T @ z, "between": z.T @ z}
            g = g @ up
        return LayerSums(len(x), g, F.pad(x, (0, 1), value=1.0), totals, groups).compact()

    @staticmethod
    def whole(weight: Tensor, bias: Tensor | None, x: Tensor, share: float) -> LayerSums:
        """From `share` of the gradients of the weight and the bias, where its rows are unknown."""
        x = x.reshape(-1, 1, x.shape[-1]).to(working_dtype(x))
        totals = LayerSums.of(x.new_zeros(len(x), 1), x, None, moments=True).totals
        left = torch.cat(
            [weight.T, weight.new_zeros(1, len(weight)) if bias is None else bias[None]]
        )
        return LayerSums(len(x), left.to(x), share * _eye(len(left), x), totals)

    def __add__(self, other: LayerSums) -> LayerSums:
        shared = {name: total + other.totals.get(name, 0) for name, total in self.totals.items()}
        totals = other.totals | shared
        left, right = torch.cat([self.left, other.left]), torch.cat([self.right, other.right])
        return LayerSums(self.count + other.count, left, right, totals, self.groups).compact()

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


@stored
@dataclass
class Moments:
    """The running mean and covariance of a layer's inputs. A wide one's is only the diagonal."""

    batches: int
    rows: int
    mean: Tensor
    covariance: Tensor

    @staticmethod
    def of(sums: LayerSums, old: Moments | None) -> Moments:
        """`old` with this batch blended in."""
        mean, second = sums.totals["first"] / sums.count, sums.totals["second"] / sums.count
        square = torch.outer if second.ndim == 2 else torch.mul
        covariance = second - square(mean, mean)
        if old is None:
            return Moments(1, sums.count, mean, covariance)
        share, shift = 1 / min(old.batches + 1, STEP.moments_memory), mean - old.mean
        covariance = old.covariance.lerp(covariance + (1 - share) * square(shift, shift), share)
        return Moments(old.batches + 1, old.rows + sums.count, old.mean + share * shift, covariance)

    def wants_batch(self, step: int) -> bool:
        """Once the moments are well known, most batches need not pay for updating them."""
        return (
            self.batches < STEP.refresh
            or self.rows < 8 * len(self.mean)
            or step % STEP.refresh == 0
        )

    def like(self, param: Tensor) -> Moments:
        place = (param.device, working_dtype(param))
        return Moments(self.batches, self.rows, self.mean.to(*place), self.covariance.to(*place))

    def spread(self, factor: float) -> Moments:
        """With a wider spread, a step does less along it, and so more along the mean."""
        return self if factor == 1 else replace(self, covariance=factor * self.covariance)

    def _ridged(self) -> Tensor:
        whole = self.covariance.ndim == 2
        variance = (self.covariance.diagonal() if whole else self.covariance).clamp_min(0)
        share = STEP.ridge * min(len(variance) / STEP.narrow, 1.0) ** 2
        share += whole * len(variance) / (4 * self.rows)  # few rows span few directions
        square = self.mean.square()  # the variance is known only to a share of this
        ridge = share * (variance + variance.mean()) / 2 + 1e-4 * (square + square.mean()) / 2
        ridge = ridge.where(ridge > 1e-30, 1.0)
        return self.covariance + ridge.diag() if whole else variance + ridge

    def solve(self, rows: Tensor, *, bias: bool) -> Tensor:
        """`rows @ C⁻¹`, where the last input is the constant 1. Without a `bias` it is left out.

        The mean dwarfs the rest of a language model's inputs, so it is kept out of the matrix.
        """
        ridged, ones = self._ridged(), rows[:, -1]
        centred = torch.cat([rows[:, :-1] - ones.outer(self.mean), self.mean[None]])
        solved = _solve(ridged, centred) if ridged.ndim == 2 else centred / ridged
        weight, pull = solved[:-1], solved[-1]
        rest = ones - centred[:-1] @ pull
        if bias:
            return torch.cat([weight, rest[:, None]], dim=1)
        return F.pad(weight + (rest / (1 + self.mean @ pull)).outer(pull), (0, 1))

    def through(self, down: Tensor) -> Tensor:
        """A C Aᵀ."""
        ridged, mean = self._ridged(), down @ self.mean
        return (down @ ridged if ridged.ndim == 2 else down * ridged) @ down.T + mean.outer(mean)


def up_step(gradient: Tensor, sums: LayerSums, moments: Moments, down: Tensor) -> Tensor:
    """ΔB. It has few inputs, so many rows leave little noise in it, and it may count for more."""
    weight = min(max(sums.count / sums.groups / (2 * len(down)), 1.0), STEP.most_up)
    # Training correlates A's outputs in ways that only the batch itself shows in time.
    metric = (sums.totals["between"] / sums.count + moments.through(down.detach().to(gradient))) / 2
    return weight * _solve(metric + (0.01 * metric.diagonal() + 1e-30).diag(), gradient)


def _gram(factor: Tensor) -> Tensor:
    gram = factor.T @ factor
    return gram + _eye(len(gram), gram) * (STEP.factor_ridge * gram.diag().mean() + 1e-30)


def down_rows(left: Tensor, up: Tensor) -> Tensor:
    """`left @ (BᵀB)⁻¹`. It is zero while B is."""
    return _solve(_gram(up.detach().to(left)), left)


def balanced_pull(pull: Tensor, up: Tensor, down: Tensor) -> Tensor:
    """What `down_rows` turns into 2 (BᵀB + AAᵀ)⁻¹ `pull`, for a penalty's gradient at A.

    Unlike the data's, that does not vanish with B. At an L2 penalty's minimum BᵀB = AAᵀ.
    """
    own, other = (_gram(x.detach().to(working_dtype(pull))) for x in (up, down.T))
    return own @ _solve((own + other) / 2, pull.to(own).T).T
