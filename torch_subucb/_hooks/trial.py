"""Find the loss at a trial point, with the parameters left bit for bit as they were."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._directions.moves import Move
from .._directions.pieces import Factored
from .._private import foreach
from .constants import Constants
from .hooks import Hooks
from .observation import Observation, Reading
from .replay import Install, Replay

_SAME = 1e-6  # of the loss, or of h
_LARGEST_COPY = 2**22  # elements; a larger weight's change is applied to the activations instead


class Moved(NamedTuple):
    """This is the loss after a move, and what the move did to the model's output h."""

    loss: float
    change: float  # c·Δh
    distance: float  # the root mean square of ‖Δh‖/‖h‖ over the scored rows


def trial_loss(
    replay: Replay, move: Move, install: Install = lambda _: None, *, grad: bool = False
) -> Tensor:
    """Return the loss after `move`.

    Small parameters are written, and put back from a copy, since subtracting would not restore
    their bits. A large one is replaced only while a module that reads it runs.
    """
    model, params = replay.model, replay.params
    if move.large and not model.is_known:
        replay.look()
    readers: dict[int, set[Any]] = {i: model.readers.get(i) or {None} for i in move.large}
    written = move.values | {i: move.large[i](None) for i in move.large if None in readers[i]}

    def install_move(hooks: Hooks) -> None:
        for index in move.large.keys() - written.keys():
            param, change, swapped = params[index], move.factored.get(index), list[Tensor]()
            for reader in readers[index]:
                is_plain = type(reader) in (nn.Linear, nn.Embedding) and reader.weight is param
                if is_plain and change is not None and param.numel() > _LARGEST_COPY:
                    hooks.inside(reader, partial(_changed, change))
                else:
                    hooks.around(reader, partial(_swapped, param, move.large[index], swapped))
        install(hooks)

    moving = [params[index] for index in written]
    backup = foreach("mul", moving, scalar=1)
    try:
        foreach("copy_", moving, list(written.values()))
        with replay.ranks.together():
            loss = replay.call(install_move, grad=grad).as_subclass(Tensor).detach().clone()
    finally:
        foreach("copy_", moving, backup)
    return replay.ranks.mean(loss)


def _swapped(param: Tensor, value: Callable[[None], Tensor], swapped: list[Tensor], call: Any,
             /, *args: Any, **kwargs: Any) -> Any:  # fmt: skip
    if swapped:  # by an outer module
        return call(*args, **kwargs)
    swapped.append(param.data)
    try:
        param.data = value(None)
        return call(*args, **kwargs)
    finally:
        param.data = swapped.pop()


def _changed(change: Factored, forward: Any, x: Tensor) -> Tensor:
    """Return the result of a linear layer or an embedding whose weight has this change."""
    y = forward(x)
    if not x.is_floating_point():
        return y.add_(change.left.T[x] @ change.right)
    terms = x.to(change.right).reshape(-1, x.shape[-1]) @ change.right.T
    y.view(len(terms), -1).addmm_(terms.to(y), change.left.to(y))
    return y


def trial_outputs(seen: Observation, move: Move, constants: Constants | None = None) -> Moved:
    """Try `move` on the batch that was observed."""
    structure = seen.structure
    skips = bool(structure.skips) and not structure.is_tied
    moved = _compared(seen, move, constants, skips=skips)
    if skips and math.isnan(moved.loss):  # it may have read the stand-in for a skipped block
        moved = _compared(seen, move, constants, skips=False)
        structure.skips = math.isnan(moved.loss)
    return moved


def recorded_constants(seen: Observation) -> Constants:
    trial_outputs(seen, Move(), constants := Constants(seen.structure.results))
    return constants


def _compared(
    seen: Observation, move: Move, constants: Constants | None = None, *, skips: bool
) -> Moved:
    parts = list[Tensor]()

    def compare(reading: Reading, h: Tensor) -> Tensor:
        new = h if h.shape == reading.h.shape else torch.full_like(reading.h, torch.nan)
        old = reading.scored(reading.h)
        change = reading.scored(new.detach()) - old
        # It goes by row, because a language model gives a few tokens huge activations.
        shares = (change.square().sum(1) / old.square().sum(1).clamp_min(1e-30)).clamp_max(4)
        sums = (reading.c * change).sum(), shares.sum(), torch.ones_like(shares).sum()
        parts.append(torch.stack(sums))
        return h

    def install(hooks: Hooks) -> None:
        if skips:
            seen.prefix.skip(hooks)
        seen.at_readings(hooks, compare)
        if constants is not None:
            constants.install(hooks)

    loss = trial_loss(seen.replay, move, install, grad=constants is not None)
    sums = [part.to(parts[0]) for part in parts] or [torch.zeros(3, device="cpu")]
    change, shares, rows = seen.replay.ranks.sum([torch.stack(sums).sum(0)])[0].tolist()
    return Moved(loss.item(), change, math.sqrt(shares / max(rows, 1)))


def may_skip(seen: Observation) -> bool:
    """Return whether the closure gives the same without the frozen prefix, up to rounding."""
    observed = seen.loss.item()
    try:
        skipped = _compared(seen, Move(), skips=True)
    except Exception:  # an error of the closure's own comes again in the next line
        skipped = Moved(math.nan, 0.0, 0.0)
    if abs(skipped.loss - observed) <= _SAME * abs(observed) and skipped.distance <= _SAME:
        return True
    whole = _compared(seen, Move(), skips=False)
    tolerance = _SAME * abs(observed) + 4 * abs(whole.loss - observed)
    return abs(skipped.loss - whole.loss) <= tolerance and skipped.distance <= 4 * whole.distance
