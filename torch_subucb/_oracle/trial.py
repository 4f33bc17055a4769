"""The loss at a trial point, with the parameters left bit for bit as they were."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from .._directions.batch import Params
from .._directions.moves import Move
from .errors import HiddenUseError
from .interceptor import Args, Interceptor
from .replay import Replay, scalar_loss

_BACKUP_BYTES = 2**23  # up to here, a copy of the moving parameters costs nothing that matters


class _Substitute(Interceptor):
    """Each use of a parameter gets its moved value, which is dropped again at once."""

    def __init__(self, params: Params, move: Move) -> None:
        super().__init__(params)
        self._move = move

    def stand_in(self, index: int) -> Tensor:
        return self._move.value(index) if index in self._move.indices else super().stand_in(index)

    def call_function(self, function: type[Function], apply: Callable[..., Any], args: Args) -> Any:
        with torch._C.DisableTorchFunction():
            args = self.swap(args)
        return apply(*args)


def trial_loss(replay: Replay, params: Params, move: Move, *, in_place: bool = False) -> Tensor:
    """The loss after `move`.

    Small moves, and those a closure reads by a hidden route, are written to the parameters and
    undone from a backup. Undoing them by subtraction would not restore the bits.
    """
    if not in_place and sum(params[index].nbytes for index in move.indices) > _BACKUP_BYTES:
        mode = _Substitute(params, move)
        try:
            return scalar_loss(mode.swap(replay(mode.active())))
        except HiddenUseError:
            pass
    backup = {index: params[index].detach().clone() for index in move.indices}
    try:
        move.commit(params)
        return scalar_loss(replay(Interceptor({}).active())).detach().clone()
    finally:
        Move(move.indices, backup.__getitem__).commit(params)
