"""The loss at a trial point, with the parameters left bit for bit as they were."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._directions.moves import Move
from ..._directions.pieces import Factored
from ..._directions.seeded import SMALL
from ..._directions.streams import working_dtype
from ..._private import copy_all
from ..allocator import make_room
from ..duals import Args, Kwargs
from ..errors import HiddenUseError
from ..kernels.opaque import Opaque
from ..linear import Linear, OutputFinder
from ..mode import Mode
from ..names import place_of
from ..replay.replay import Replay
from .handler import Handler
from .observation import Observation

_LARGEST_COPY = 2**22  # elements; a larger weight's change is applied to the activations instead


class Trial(Handler):
    """Each use of a parameter gets its moved value, which is dropped again at once.

    If the move was written to the parameters instead, `backup` holds their old values. Given an
    `observation`, the model's output h is compared with the one that it saw.
    """

    def __init__(
        self, replay: Replay, move: Move, backup: Mapping[int, Tensor], seen: Observation | None
    ) -> None:
        self._move, self._backup, self._seen = move, backup, seen
        self.swaps = replay.needs_mode or bool(move.indices and not backup)
        self._finder = OutputFinder(seen.probe.structure.outputs if seen else ())
        course = seen.course if seen else []
        self._busy = {x for turn in course if turn.joins is not None for x in turn.modules}
        self._course = iter([turn.joins for turn in course if not self._is_unseen(turn.modules)])
        self._readouts = iter(seen.readouts if seen else ())
        self.sums: list[Tensor] = []

    def ignores(self, block: nn.Module) -> bool:
        return not (self.swaps or block in self._busy)

    def _is_unseen(self, modules: list[nn.Module | None]) -> bool:
        return any(x is not None and place_of(x).is_block and self.ignores(x) for x in modules)

    def parameter(self, mode: Mode, index: int) -> Tensor:
        moves = index in self._move.indices and not self._backup
        return self._move.value(index) if moves else super().parameter(mode, index)

    def unmoved(self, mode: Mode, index: int) -> Tensor:
        return self._backup[index] if index in self._backup else super().unmoved(mode, index)

    def attached(self, mode: Mode, tensor: Tensor) -> Tensor:
        return super().attached(mode, tensor) if self.swaps else tensor

    def _large_change(self, mode: Mode, weight: Any) -> Factored | None:
        index = mode.position(weight)
        large = index is not None and weight.numel() > _LARGEST_COPY and not self._backup
        return self._move.factored.get(index) if large else None  # type: ignore[arg-type]

    def embedding(self, mode: Mode, ids: Tensor, weight: Tensor, padding: int | None) -> Tensor:
        if (change := self._large_change(mode, weight)) is None:
            return super().embedding(mode, ids, weight, padding)
        return F.embedding(ids, weight.detach()).add_(change.left.T[ids] @ change.right)

    def linear(self, mode: Mode, layer: Linear) -> Tensor:
        self._see(layer)
        make_room(layer.output_bytes, layer.x.device)
        if layer.transposed or (change := self._large_change(mode, layer.weight)) is None:
            return super().linear(mode, layer)
        x = mode.swap(layer.x)
        result = layer(x, layer.weight.detach(), mode.swap(layer.bias))
        terms = x.to(change.right).reshape(-1, x.shape[-1]) @ change.right.T
        if result.dtype != terms.dtype:
            return result.add_((terms.to(result) @ change.left.to(result)).view(result.shape))
        result.view(len(terms), -1).addmm_(terms, change.left)
        return result

    def fused_linear(self, mode: Mode, layer: Linear, call: Opaque) -> Any:
        if not self._finder.is_fused(layer):
            return NotImplemented
        self._see(layer)
        return call.swapped(mode.swap).constant()

    def _see(self, layer: Linear) -> None:
        """The output layers are found again by counting the layers that have their shape."""
        joins = next(self._course, None) if layer.weight.shape in self._finder.shapes else None
        self._finder.expect(layer, joins or 0)
        if joins == 0:
            self._compare(layer.x)

    def after(
        self, mode: Mode, func: Callable[..., Any], args: Args, kwargs: Kwargs, result: Any
    ) -> Any:
        if self._finder.is_last_join(func, args):
            self._compare(result)
        return result

    def _compare(self, h: Tensor) -> None:
        """The sums of `trial_outputs`, if the loss depends on this h. NaN if its shape changed."""
        seen, readout = self._seen, next(self._readouts, None)
        if seen is None or readout is None or readout.target not in seen.contexts:
            return
        rows, c = seen.contexts[readout.target]
        if h.shape != readout.h.shape:
            h = torch.full_like(readout.h, torch.nan)
        new, old = (x.detach().reshape(-1, c.shape[1])[rows].to(c) for x in (h, readout.h))
        change = new - old
        # By row, because a language model gives a few tokens huge activations.
        moved = (change.square().sum(1) / old.square().sum(1).clamp_min(1e-30)).clamp_max(4).sum()
        self.sums.append(torch.stack([moved, torch.full_like(moved, len(c)), (c * change).sum()]))


def trial_loss(replay: Replay, move: Move, *, in_place: bool = False) -> Tensor:
    """The loss after `move`. `in_place` is for a closure that reads weights by a hidden route."""
    return _try(replay, move, None, in_place=in_place)[0]


def trial_outputs(observation: Observation, move: Move) -> tuple[Tensor, Tensor]:
    """The loss after `move`, and (Σ ‖Δh‖²/‖h‖², the rows in that sum, c·Δh), on the CPU."""
    loss, trial = _try(observation.replay, move, observation)
    loss = loss.to(working_dtype(loss))
    sums = sum((part.to(loss.device) for part in trial.sums), loss.new_zeros(3))
    values = torch.cat([loss[None], sums]).cpu().double()
    return values[0], values[1:]


def _try(
    replay: Replay, move: Move, seen: Observation | None, *, in_place: bool = False
) -> tuple[Tensor, Trial]:
    """Small moves are written to the parameters and undone from a backup.

    Undoing them by subtraction would not restore the bits.
    """

    def run(backup: Mapping[int, Tensor]) -> tuple[Tensor, Trial]:
        prefix = seen.prefix if seen else None
        loss, trial, _ = replay.run(lambda: Trial(replay, move, backup, seen), prefix)
        return loss.detach().clone(), trial

    moving = [replay.params[index] for index in move.indices]
    if not moving or (not in_place and sum(param.nbytes for param in moving) > SMALL):
        try:
            return run({})
        except HiddenUseError:
            if not moving:
                raise
    backup = [torch.empty_like(param) for param in moving]
    copy_all(backup, moving)
    try:
        move.commit(replay.params)
        return run(dict(zip(move.indices, backup, strict=True)))
    finally:
        copy_all(moving, backup)
