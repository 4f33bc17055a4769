"""Directional derivatives of the loss."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.func import debug_unwrap

from ..errors import ForwardModeError
from ..replay.replay import Replay
from ..structure import Output
from .base import Scene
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
        def make(scene: Scene) -> Differentiator:
            nonlocal outputs
            outputs = () if made and made.pop().overran else outputs
            made.append(Differentiator(scene, tangents_of(direction, running), outputs, watch))
            return made[0]

        def is_constant(loss: Tensor, run: Differentiator) -> bool:
            run.leaves(loss)
            return run.slope(loss) is None

        with torch.enable_grad():
            loss, run = replay.differentiate(partial(replay.run, make), is_constant)
            run.leaves(loss)
            slope = run.slope(loss)
        if slope is None and (run.live or not run.touched) and not allow_constant:
            cause = "it is detached, rounded or made with `.item()`" if run.live else None
            raise ForwardModeError.of_constant(cause)
        run.seen.touched = set(run.touched)
        return run, [loss.detach(), torch.zeros_like(loss) if slope is None else slope]

    run, (losses, values) = along_directions(count, chunk or count, evaluate)
    seen = run.seen
    seen.input_sums = {index: debug_unwrap(sums) for index, sums in seen.input_sums.items()}
    return Slopes(losses[0].clone(), values.cpu().double(), seen)
