"""Directional derivatives of the loss."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.func import debug_unwrap

from ..errors import ForwardModeError
from ..mode import Mode
from ..replay.replay import Replay
from ..structure import Output
from .differentiator import Differentiator
from .forward_mode import along_directions
from .records import Observations
from .tangents import Tangents


@dataclass
class Slopes:
    loss: Tensor
    values: Tensor  # (directions,), float64 on the CPU
    seen: Observations


def forward_slopes(
    replay: Replay,
    count: int,
    tangents_of: Callable[[Tensor, range], Tangents],
    *,
    chunk: int | None = None,
    watch: Collection[int] = (),
    outputs: Sequence[Output] = (),
    allow_constant: bool = False,
) -> Slopes:
    """Measure `count` directions, `chunk` to a pass. Tangents stop short of `outputs`."""
    made = list[Differentiator]()

    def evaluate(direction: Tensor, running: range) -> tuple[Differentiator, list[Tensor]]:
        def make() -> Differentiator:
            nonlocal outputs
            outputs = () if made and made.pop().overran else outputs
            made.append(Differentiator(tangents_of(direction, running), outputs, watch))
            return made[0]

        def is_constant(loss: Tensor, handler: Differentiator, mode: Mode) -> bool:
            mode.leaves(loss)
            return handler.slope(loss) is None

        with torch.enable_grad():
            loss, handler, mode = replay.differentiate(make, is_constant)
            mode.leaves(loss)
            slope = handler.slope(loss)
        if slope is None and (handler.live or not mode.touched) and not allow_constant:
            cause = "it is detached, rounded or made with `.item()`" if handler.live else None
            raise ForwardModeError.of_constant(cause)
        handler.seen.touched = set(mode.touched)
        return handler, [loss.detach(), torch.zeros_like(loss) if slope is None else slope]

    handler, (losses, values) = along_directions(count, chunk or count, evaluate)
    seen = handler.seen
    seen.input_sums = {index: debug_unwrap(sums) for index, sums in seen.input_sums.items()}
    return Slopes(losses[0].clone(), values.cpu().double(), seen)
