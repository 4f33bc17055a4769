"""The loss at a trial point, with the parameters left bit for bit as they were."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import Function

from .._bandit.setbacks import evidence
from .._directions.batch import Params
from .._directions.moves import Move
from .._directions.seeded import SMALL
from .._directions.streams import working_dtype
from .._private import copy_all, without_modes
from .allocator import LARGE, make_room
from .errors import HiddenUseError, StemError
from .outputs.observation import Observation
from .outputs.records import Readout
from .rules.attention import attention
from .rules.decompositions import FUSED, draws_masks, unfused
from .stem.player import Player
from .tracing.bare import Bare
from .tracing.interceptor import Args, Interceptor, Kwargs
from .tracing.layout import Linear
from .tracing.network import ExitFinder
from .tracing.replay import Replay

_LARGEST_COPY = 2**22  # elements; a larger weight's change is applied to the activations instead
_SAME = 1e-6  # the relative difference within which two passes gave the same loss
Players = Callable[[Interceptor], Player | None]


def _no_stem(_: Interceptor) -> None:
    return None


class _Substitute(Interceptor):
    """Each use of a parameter gets its moved value, which is dropped again at once.

    If the move was written to the parameters instead, `backup` holds their old values.
    """

    def __init__(
        self, replay: Replay, params: Params, move: Move, backup: Mapping[int, Tensor]
    ) -> None:
        constants = replay.constants and replay.constants.rewound()
        super().__init__(params, constants, lift_no_grad=replay.lift_no_grad or not constants)
        self._move, self._backup = move, backup
        self._drawing = {F.scaled_dot_product_attention, *FUSED} if replay.fused_dropout else set()
        self.watched |= self._drawing

    def stand_in(self, index: int) -> Tensor:
        moves = index in self._move.indices and not self._backup
        return self._move.value(index) if moves else super().stand_in(index)

    def unmoved(self, index: int) -> Tensor:
        return self._backup[index] if index in self._backup else super().unmoved(index)

    def call(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        if func in self._drawing and draws_masks(func, args, kwargs):
            if func not in FUSED:
                return attention(*self.swap(args), **self.swap(kwargs))
            with unfused():
                return super().call(func, args, kwargs)
        lookup = func is F.embedding and kwargs.get("max_norm") is None
        if (
            (lookup or func is F.linear)
            and len(args) > 1
            and args[0].ndim > 1
            and args[1].numel() > _LARGEST_COPY
        ):
            if not lookup:
                make_room(
                    Linear(args[0], args[1], None, transposed=False).output_bytes, args[0].device
                )
            piece = self._move.factored.get(self.position(args[1]))  # type: ignore[arg-type]
            if piece is not None and not self._backup:
                result = super().call(func, (args[0], args[1].detach(), *args[2:]), kwargs)
                if lookup:
                    return result.add_(piece.left.T[args[0]] @ piece.right)
                terms = self.swap(args[0]).to(piece.right).flatten(0, -2) @ piece.right.T
                if result.dtype != terms.dtype:
                    return result.add_(
                        (terms.to(result) @ piece.left.to(result)).view(result.shape)
                    )
                result.view(len(terms), -1).addmm_(terms, piece.left)
                return result
        return super().call(func, args, kwargs)

    def call_function(self, function: type[Function], apply: Callable[..., Any], args: Args) -> Any:
        with without_modes():
            args = self.swap(args)
        return apply(*args)


def _compared(observation: Observation, readout: Readout | None, h: Tensor) -> list[Tensor]:
    """The sums of `trial_outputs`, if the loss depends on this h. NaN if its shape changed."""
    if readout is None or readout.target not in observation.contexts:
        return []
    (rows, c), record = observation.contexts[readout.target], observation.probe.setbacks
    if h.shape != readout.h.shape:
        h = torch.full_like(readout.h, torch.nan)
    new, old = (x.detach().reshape(-1, c.shape[1])[rows].to(c) for x in (h, readout.h))
    change = new - old
    sums = torch.stack([(x * y).sum(1) for x, y in ((change, change), (old, old), (c, change))])
    found = [] if record is None else [evidence(record, c, -sums[2])]
    return [torch.cat([sums.sum(1), *found])]


class _BareTrial(Bare):
    """Finds the model's output by counting the layers that have an exit's shape."""

    def __init__(self, observation: Observation) -> None:
        super().__init__(sees_layers=True)
        self._shapes = ExitFinder(observation.probe.network.exits).shapes
        self._observation, self._course = observation, iter(observation.course)
        self.sums: list[Tensor] = []
        self.unmet = len(observation.course)

    def see_linear(self, x: Tensor, weight: Tensor) -> None:
        if weight.shape in self._shapes:
            self.sums += _compared(self._observation, next(self._course, None), x)
            self.unmet -= 1
            make_room(self._observation.reading.seen.logit_bytes, x.device)


class _OutputTrial(_Substitute):
    """Also compares the model's output h with the observed one."""

    def __init__(self, observation: Observation, move: Move, backup: Mapping[int, Tensor]) -> None:
        super().__init__(observation.replay, observation.params, move, backup)
        self._exits = ExitFinder(observation.probe.network.exits)
        self.watched |= self._exits.watched
        self._observation, self._readouts = observation, iter(observation.readouts)
        self.sums: list[Tensor] = []

    def call(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        result = super().call(func, args, kwargs)
        if (layer := Linear.match(func, args, kwargs)) is None:
            if self._exits.is_last_join(func, args):
                self._compare(result)
        elif self.moving:
            index = self.position(layer.weight)
            if self._exits.is_output_layer(layer.x, layer.weight, index):
                self._compare(layer.x)
        return result

    def call_function(self, function: type[Function], apply: Callable[..., Any], args: Args) -> Any:
        with without_modes():
            if (layer := self._exits.fused_output_layer(self, args)) is not None:
                self._compare(layer.x)
        return super().call_function(function, apply, args)

    def _compare(self, h: Tensor) -> None:
        self.sums += _compared(self._observation, next(self._readouts, None), h)


def trial_loss(
    replay: Replay, params: Params, move: Move, *, in_place: bool = False, stem: Players = _no_stem
) -> Tensor:
    """The loss after `move`. `in_place` is for a closure that reads weights by a hidden route."""

    def mode(backup: Mapping[int, Tensor]) -> Interceptor:
        if (backup or not move.indices) and not replay.needs_mode:
            return Bare(sees_layers=replay.logit_bytes >= LARGE)
        return _Substitute(replay, params, move, backup)

    return _try(replay, params, move, mode, stem, in_place=in_place)[0]


def check_stem(observation: Observation) -> None:
    """Trust the stem from here on, or raise if skipping it changes the loss."""
    replay, params, stem = observation.replay, observation.params, observation.probe.stem
    assert stem is not None

    def loss(*, skip: bool) -> Tensor:
        players = partial(Player, stem, skip=skip)
        return trial_loss(replay, params, Move((), params.__getitem__), stem=players).cpu()

    same = partial(torch.allclose, loss(skip=True), rtol=_SAME, atol=0, equal_nan=True)
    # The observing pass may have rounded otherwise. Ranks must all call the closure equally often.
    if (replay.weigh or not same(observation.reading.loss.cpu())) and not same(loss(skip=False)):
        raise StemError
    stem.trusted = True


def trial_outputs(observation: Observation, move: Move) -> tuple[Tensor, Tensor]:
    """The loss after `move`, and (‖Δh‖², ‖h‖², c·Δh, evidence of setbacks), on the CPU."""
    replay, params = observation.replay, observation.params

    def mode_for(backup: Mapping[int, Tensor]) -> Interceptor:
        if backup and observation.course and not replay.needs_mode:
            return _BareTrial(observation)
        return _OutputTrial(observation, move, backup)

    loss, mode = _try(replay, params, move, mode_for, observation.player)
    if isinstance(mode, _BareTrial) and mode.unmet:  # the closure has its own name for `F.linear`
        observation.course = []
        loss, mode = _try(replay, params, move, mode_for, observation.player)
    loss = loss.detach().to(working_dtype(loss))
    record = observation.probe.setbacks
    zeros = loss.new_zeros(3 if record is None else 4 + record.numel())
    sums = sum((part.to(loss.device) for part in mode.sums), zeros)
    values = torch.cat([loss[None], sums]).cpu().double()
    return values[0], values[1:]


def _try(
    replay: Replay,
    params: Params,
    move: Move,
    mode_for: Callable[[Mapping[int, Tensor]], Any],
    stem: Players,
    *,
    in_place: bool = False,
) -> tuple[Tensor, Any]:
    """Small moves are written to the parameters and undone from a backup.

    Undoing them by subtraction would not restore the bits.
    """
    moving = [params[index] for index in move.indices]
    if not moving or (not in_place and sum(param.nbytes for param in moving) > SMALL):
        try:
            return replay.loss(mode := mode_for({}), stem(mode)).detach().clone(), mode
        except HiddenUseError:
            if not moving:
                raise
    backup = [torch.empty_like(param) for param in moving]
    copy_all(backup, moving)
    try:
        move.commit(params)
        mode = mode_for(dict(zip(move.indices, backup, strict=True)))
        return replay.loss(mode, stem(mode)).detach().clone(), mode
    finally:
        copy_all(moving, backup)
