"""What earlier steps say of how far to go.

Trials show the curvature, and so the step that would minimise a batch. That step fits the batch's
noise too. The share of it to take depends on whether fresh batches descend along the recent steps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from torch import Tensor

from ...._constants import STEP
from ...._directions.batch import Directions, Params
from ...._directions.pieces import Dense, Factored, Piece, is_factored, matrix_shape
from ...._directions.streams import derive, generator, normal, working_dtype
from ...._stored import stored


@stored
@dataclass
class Mean:
    """A running mean that begins as a plain one."""

    value: float = 0.0
    count: int = 0

    def add(self, value: float, memory: int = STEP.smoothing) -> float:
        self.count += 1
        self.value += (value - self.value) / min(self.count, memory)
        return self.value


@stored
@dataclass
class Curvature:
    """The step that would minimise a batch, from parabolas through the recent trials."""

    best: float = 0.0  # 0 until the first step
    moment: Mean = field(default_factory=Mean)
    excess: Mean = field(default_factory=Mean)

    def learn(self, size: float, descent: float, excess: float) -> None:
        """A step of `size` would have gained `descent` on a line, and fell short by `excess`."""
        moment, excess = self.moment.add(size * descent), self.excess.add(excess)
        found = moment / (2 * excess) if excess > 0 else math.inf
        self.best = min(
            max(found, self.best / 2), 2 * self.best, max(STEP.farthest * size, self.best)
        )


@stored
@dataclass
class Pace:
    """Of one part of the model: its head, or its hidden layers."""

    step_scale: float = STEP.first_scale
    slope: Mean = field(default_factory=Mean)  # along the part's direction
    momentum: Directions | None = None  # a sum of the recent steps
    momentum_slope: Mean = field(default_factory=Mean)  # squared

    def unit(self, slope: float) -> float:
        """What brings a direction with this `slope` to a step of size 1, on average."""
        return 1 / max(self.slope.add(slope), slope / STEP.hardest)

    def steer(self, slope: float) -> None:
        """Adapt to a fresh batch's `slope` along the momentum.

        If going on that way still descends, the steps were too timid. If it climbs, they fitted
        noise or followed a wrong guess.
        """
        if 0 < slope * slope < math.inf:
            score = -slope / math.sqrt(self.momentum_slope.add(slope * slope))
            self.rescale(
                math.exp(STEP.steering * max(min(score, STEP.most_score), -STEP.most_score))
            )

    def rescale(self, factor: float) -> None:
        self.step_scale = min(max(factor * self.step_scale, STEP.least_scale), 1.0)

    def follow(self, step: Directions, params: Params, steps: int, window: int | None) -> None:
        """Add a step to the momentum, which by default reaches back over a quarter of the run."""
        fading = 1 - 1 / (window or min(2 + steps / 4, STEP.longest_momentum))
        pieces = {} if self.momentum is None else self.momentum.pieces
        for index in sorted({*pieces, *step.pieces}):
            old = pieces.get(index) or _empty_momentum(params[index], index)
            pieces[index] = _extended(old, fading, step.pieces.get(index))
        self.momentum = Directions(1, pieces)


def _empty_momentum(param: Tensor, index: int) -> Piece:
    """A large weight's steps are kept as SᵀS step, for a fixed sketch S of its rows."""
    if not is_factored(param):
        return Dense(param.new_zeros(1, param.numel(), dtype=working_dtype(param)), [0])
    rows, columns = matrix_shape(param.shape)
    sketch = normal(
        (STEP.momentum_rank, rows), generator(derive(index, "trail"), param.device), param
    )
    return Factored(
        sketch / STEP.momentum_rank**0.5,
        sketch.new_zeros(STEP.momentum_rank, columns),
        [0] * STEP.momentum_rank,
    )


def _extended(momentum: Piece, fading: float, step: Piece | None) -> Piece:
    if isinstance(momentum, Dense):
        return Dense(
            fading * momentum.values + (step.values if isinstance(step, Dense) else 0), [0]
        )
    new = momentum.left @ step.left.T @ step.right if isinstance(step, Factored) else 0
    return Factored(momentum.left, fading * momentum.right + new, momentum.owners)
