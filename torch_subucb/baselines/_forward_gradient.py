"""Forward gradients follow Baydin et al., "Gradients without Backpropagation"."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._forward_mode.slopes import forward_slopes
from .._optimizer.base import Context, ForwardOptimizer, Outcome
from ._common import descend, report
from ._seeded import SeededDirections


@dataclass
class _SeededTangents:
    """This is one dense Gaussian direction, redrawn wherever a parameter is used."""

    directions: SeededDirections
    seed: int

    def whole(self, index: int) -> Tensor:
        return self.directions.draw(self.seed, index)

    def through_linear(self, index: int, x: Tensor) -> Tensor:
        return x @ self.whole(index).T.to(x.dtype)

    def rows(self, index: int, ids: Tensor) -> Tensor:
        return self.whole(index)[ids]


class ForwardGradient(ForwardOptimizer):
    """θ ← θ - lr · (∇L·v) v for one Gaussian v, with the slope from one forward-mode pass.

    `MeZO` describes the arguments.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 5e-7,
        *,
        weight_decay: float = 0.0,
        seed: int | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(
            params, {"lr": lr, "weight_decay": weight_decay, "seed": seed}, process_group
        )

    def _find_step(self, context: Context) -> Outcome:
        tangents: Any = _SeededTangents(SeededDirections(context.params), context.seed)
        measured = forward_slopes(context.replay, 1, lambda *_: tangents)
        result = report(context, measured.loss, [measured.values.item()])
        return descend(context, measured.loss, result, SeededDirections(context.params))
