"""The loss at a trial point, with the parameters left bit for bit as they were."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._directions.moves import Move
from ..._directions.pieces import Factored
from ..._directions.seeded import SMALL
from ..._directions.streams import working_dtype
from ..._private import copy_all
from ..duals import Args, Kwargs
from ..errors import HiddenUseError
from ..kernels.opaque import Opaque
from ..linear import Linear, OutputFinder
from ..replay.replay import Replay
from .base import BlockCall, Pass, Scene
from .observation import Observation

_SAME = 1e-6  # of the loss
_LARGEST_COPY = 2**22  # elements; a larger weight's change is applied to the activations instead


class Trial(Pass):
    """Each use of a parameter gets its moved value, which is dropped again at once.

    If the move was written to the parameters instead, `backup` holds their old values. Given an
    `observation`, the model's output h is compared with the one that it saw.
    """

    def __init__(
        self, scene: Scene, move: Move, backup: Mapping[int, Tensor], seen: Observation | None
    ) -> None:
        self.swaps = scene.needs_mode or bool(move.indices and not backup)
        super().__init__(scene)
        self._move, self._backup, self._seen = move, backup, seen
        self._finder = OutputFinder(seen.probe.structure.outputs if seen else ())
        course = seen.course if seen else []
        self._busy = {name for turn in course if turn.joins is not None for name in turn.blocks}
        self._course = iter([x.joins for x in course if self.swaps or x.blocks <= self._busy])
        self._readouts = iter(seen.readouts if seen else ())
        self.sums: list[Tensor] = []

    def block(self, call: BlockCall) -> Any:
        """One that holds no output runs unseen, at the speed of inference."""
        if (result := self.from_prefix(call)) is not NotImplemented:
            return result
        if self.swaps or call.name in self._busy:
            return call.watched()
        with self.paused():
            return call.plain(*call.args, **call.kwargs)

    def parameter(self, index: int) -> Tensor:
        moves = index in self._move.indices and not self._backup
        return self._move.value(index) if moves else super().parameter(index)

    def unmoved(self, index: int) -> Tensor:
        return self._backup[index] if index in self._backup else super().unmoved(index)

    def attached(self, tensor: Tensor) -> Tensor:
        return super().attached(tensor) if self.swaps else tensor

    def _large_change(self, weight: Any) -> Factored | None:
        index = self.position(weight)
        large = index is not None and weight.numel() > _LARGEST_COPY and not self._backup
        return self._move.factored.get(index) if large else None  # type: ignore[arg-type]

    def embedding(self, ids: Tensor, weight: Tensor, padding: int | None) -> Tensor:
        if (change := self._large_change(weight)) is None:
            return super().embedding(ids, weight, padding)
        return F.embedding(ids, weight.detach()).add_(change.left.T[ids] @ change.right)

    def linear(self, layer: Linear) -> Tensor:
        self._see(layer)
        if layer.transposed or (change := self._large_change(layer.weight)) is None:
            return super().linear(layer)
        x = self.swap(layer.x)
        result = layer(x, layer.weight.detach(), self.swap(layer.bias))
        terms = x.to(change.right).reshape(-1, x.shape[-1]) @ change.right.T
        if result.dtype != terms.dtype:
            return result.add_((terms.to(result) @ change.left.to(result)).view(result.shape))
        result.view(len(terms), -1).addmm_(terms, change.left)
        return result

    def fused_linear(self, layer: Linear, call: Opaque) -> Any:
        if not self._finder.is_fused(layer):
            return NotImplemented
        self._see(layer)
        return call.swapped(self.swap).constant()

    def _see(self, layer: Linear) -> None:
        """The output layers are found again by counting the layers that have their shape."""
        joins = next(self._course, None) if layer.weight.shape in self._finder.shapes else None
        self._finder.expect(layer, joins or 0)
        if joins == 0:
            self._compare(layer.x)

    def after(self, func: Callable[..., Any], args: Args, kwargs: Kwargs, result: Any) -> Any:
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


def check_prefix(observation: Observation) -> bool:
    """Whether the loss is the same without the frozen prefix, as far as kernels repeat it."""
    prefix, observed = observation.prefix, observation.reading.value
    if prefix is None or not math.isfinite(observed):
        return prefix is None

    def loss(*, skips: bool) -> float:
        prefix.skips = skips and prefix.fits
        value = _try(observation.replay, Move((), torch.zeros), observation)[0].item()
        return value if prefix.skips == skips else math.nan

    skipped, tolerance = loss(skips=True), _SAME * abs(observed)
    is_safe = abs(skipped - observed) <= tolerance
    if not is_safe or observation.replay.weigh:  # all ranks must make the same calls
        whole = loss(skips=False)
        is_safe = abs(skipped - whole) <= tolerance + 4 * abs(whole - observed)
    observation.note_skipping(is_safe=is_safe)
    return is_safe


def _try(
    replay: Replay, move: Move, seen: Observation | None, *, in_place: bool = False
) -> tuple[Tensor, Trial]:
    """Small moves are written to the parameters and undone from a backup.

    Undoing them by subtraction would not restore the bits.
    """

    def run(backup: Mapping[int, Tensor]) -> tuple[Tensor, Trial]:
        make = partial(Trial, move=move, backup=backup, seen=seen)
        loss, trial = (seen or replay).run(make)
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
