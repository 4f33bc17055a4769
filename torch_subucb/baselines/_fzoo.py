"""FZOO normalises a zeroth-order step by the spread of its losses."""

from __future__ import annotations

import math
import statistics
from dataclasses import replace
from typing import Any

from torch.optim.optimizer import ParamsT

from .._checks import require_count, require_positive
from .._directions.streams import derive
from .._optimizer.base import Context, ForwardOptimizer, Outcome
from ._common import descend, perturbed_loss, plain_loss, report
from ._seeded import SeededDirections


class FZOO(ForwardOptimizer):
    """θ ← θ - lr · Σ (Lᵢ - L₀) uᵢ / (N · std(Lᵢ)), with Lᵢ = L(θ + εuᵢ) for Rademacher uᵢ.

    A step takes N + 1 forward passes, run one after another. As in its authors' code, std is the
    population's standard deviation.

    `MeZO` describes the other arguments.

    Args:
        directions: N.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-5,
        *,
        eps: float = 1e-3,
        directions: int = 8,
        weight_decay: float = 0.0,
        seed: int | None = None,
        process_group: Any = None,
    ) -> None:
        require_positive("eps", eps)
        require_count("directions", directions, least=2)
        defaults = {"lr": lr, "eps": eps, "directions": directions}
        super().__init__(
            params, defaults | {"weight_decay": weight_decay, "seed": seed}, process_group
        )

    def _find_step(self, context: Context) -> Outcome:
        eps, count = self.param_groups[0]["eps"], self.param_groups[0]["directions"]
        loss, u = plain_loss(context), SeededDirections(context.params, rademacher=True)
        seeds = [derive(context.seed, number) for number in range(count)]
        changes = [perturbed_loss(context, u, seed, eps).item() - loss.item() for seed in seeds]
        result = report(context, loss, [change / eps for change in changes])
        if not result.accepted:
            return Outcome(loss, result, None)
        spread = statistics.pstdev(changes)
        if not 0 < spread < math.inf:
            return Outcome(loss, replace(result, reason="zero gradient", step_size=0.0), None)
        weights = {s: change / (count * spread) for s, change in zip(seeds, changes, strict=True)}
        return descend(context, loss, result, u, weights)
