"""Perturbations and updates along dense directions that are kept as seeds."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence

from torch import Tensor

from .._directions.moves import Move, Rounder
from .._directions.seeded import SeededStep
from .._directions.streams import derive
from .._optimizer.base import Context
from .._optimizer.report import Reason, StepReport


def rounded_move(
    context: Context, indices: Collection[int], value: Callable[[int, Tensor], Tensor]
) -> Move:
    rounder = Rounder(derive(context.seed, "rounding"))

    def rounded(index: int) -> Tensor:
        param = context.params[index].detach()
        return rounder(value(index, param), param.dtype, index)

    return Move(indices, rounded)


def perturbed_loss(context: Context, seed: int, eps: float, *, rademacher: bool = False) -> Tensor:
    """The loss at θ + eps · direction(seed)."""
    step = SeededStep({seed: eps}, dict.fromkeys(context.params, 1.0), {}, rademacher)
    move = rounded_move(context, context.params.keys(), step.moved)
    return context.oracle.loss(move)


def plain_loss(context: Context) -> Tensor:
    return context.oracle.loss(Move((), context.params.__getitem__))


def descent(context: Context, weights: dict[int, float], *, rademacher: bool = False) -> Move:
    """θ ← θ - lr · (Σ weight · direction(seed) + weight_decay · θ)."""
    groups = context.groups
    rates = {index: -float(group["lr"]) for index, group in groups.items()}
    decay = {index: float(group["lr"]) * group["weight_decay"] for index, group in groups.items()}
    moving = [index for index, rate in rates.items() if rate]
    return rounded_move(context, moving, SeededStep(weights, rates, decay, rademacher).moved)


def report(context: Context, loss: Tensor, slopes: Sequence[float]) -> StepReport:
    """A baseline takes every step whose measurements are finite."""
    reason: Reason = "accepted"
    if not math.isfinite(loss.item()):
        reason = "non-finite loss"
    elif not all(map(math.isfinite, slopes)):
        reason = "non-finite slope"
    lr = max(float(group["lr"]) for group in context.groups.values())
    size = lr if reason == "accepted" else 0.0
    return StepReport(reason, loss.item(), step_size=size, slopes=tuple(slopes))
