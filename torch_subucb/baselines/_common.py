"""Perturb and update the weights along dense directions that are kept as seeds."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial

from torch import Tensor

from .._directions.moves import Move, Rounder
from .._directions.pieces import is_factored
from .._directions.streams import derive
from .._hooks.trial import trial_loss
from .._optimizer.base import Context, Outcome
from .._rules.report import Reason, StepReport
from ._seeded import SeededDirections, displaced


def rounded_move(
    context: Context, indices: Collection[int], value: Callable[[int, Tensor], Tensor]
) -> Move:
    rounder, move = Rounder(derive(context.seed, "rounding")), Move()

    def rounded(index: int, _: Tensor | None = None) -> Tensor:
        param = context.params[index].detach()
        return rounder(value(index, param), param.dtype, index)

    for index in indices:
        if is_factored(context.params[index]):
            move.large[index] = partial(rounded, index)
        else:
            move.values[index] = rounded(index)
    return move


def _move_along(
    context: Context,
    directions: SeededDirections,
    weights: dict[int, float],
    rates: dict[int, tuple[float, float]],
) -> Move:
    """Move to (1 - decay) θ + rate · Σ weight · direction(seed), with each one's `rates`."""

    def moved(start: Tensor, draw: Callable[[int], Tensor], rate: float, decay: float) -> Tensor:
        terms = ((rate * weight, draw(seed)) for seed, weight in weights.items())
        return displaced(start, terms, decay=decay)

    def value(index: int, param: Tensor) -> Tensor:
        return moved(param, lambda seed: directions.draw(seed, index), *rates[index])

    moving = [index for index, (rate, _) in rates.items() if rate]
    if (joined := directions.joined) is None or len(set(rates.values())) > 1 or not moving:
        return rounded_move(context, moving, value)
    wide = moved(joined, directions.draw_joined, *rates[moving[0]])
    values = directions.split(Rounder(derive(context.seed, "rounding"))(wide, joined.dtype))
    return Move(values)


def perturbed_loss(context: Context, directions: SeededDirections, seed: int, eps: float) -> Tensor:
    """Return the loss at θ + eps · direction(seed)."""
    rates = dict.fromkeys(context.params, (1.0, 0.0))
    return trial_loss(context.replay, _move_along(context, directions, {seed: eps}, rates))


def two_point(
    context: Context, directions: SeededDirections, eps: float
) -> tuple[Tensor, StepReport]:
    """Return the mean loss at ±eps along this step's direction, and a report with the slope."""
    ahead, behind = (perturbed_loss(context, directions, context.seed, t) for t in (eps, -eps))
    loss = (ahead + behind) / 2
    return loss, report(context, loss, [(ahead.item() - behind.item()) / (2 * eps)])


def plain_loss(context: Context) -> Tensor:
    return trial_loss(context.replay, Move())


def descend(
    context: Context,
    loss: Tensor,
    result: StepReport,
    directions: SeededDirections,
    weights: dict[int, float] | None = None,
) -> Outcome:
    """If the step was accepted, θ ← θ - lr · (Σ weight · direction(seed) + weight_decay · θ).

    By default there is one term: the step's own direction, weighted by its slope.
    """
    if not result.accepted:
        return Outcome(loss, result, None)
    rates = {
        index: (-float(group["lr"]), float(group["lr"]) * group["weight_decay"])
        for index, group in context.groups.items()
    }
    weights = weights or {context.seed: result.slopes[0]}
    return Outcome(loss, result, _move_along(context, directions, weights, rates))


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
