"""Evaluate the objective that a PyTorch closure defines."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

from .._directions.batch import Directions
from .._directions.moves import Move, Rounder, move_along
from .._errors import NO_SLOPE, ForwardModeError
from .._forward_mode.mode import ForwardMode
from .._forward_mode.slopes import forward_slopes
from .._forward_mode.tangents import Tangents
from .._hooks.observation import Observation
from .._hooks.replay import Replay
from .._hooks.surveyor import Surveyor
from .._hooks.trial import trial_loss
from .objective import Objective
from .plan import Plan, make_plan


@dataclass(kw_only=True)
class ClosureObjective(Objective):
    replay: Replay
    surveyor: Surveyor
    rounder: Rounder
    states: dict[int, dict[str, Any]] = field(default_factory=dict)  # each parameter's own
    loss_tensor: Tensor | None = None
    at_commit: Callable[[], None] | None = None
    _draws: bool = False

    def note_loss(self, loss: Tensor) -> None:
        super().note_loss(loss)
        self.loss_tensor = loss

    @property
    def moving(self) -> list[int]:
        return [index for index in self.params if self.rates[index]]

    def name(self, index: int) -> str:
        return self.replay.model.parameter_name(self.params[index], index)

    def evaluate(self) -> None:
        if self.loss_tensor is None:
            self.note_loss(trial_loss(self.replay, Move()))

    def observe(self) -> Observation | None:
        """Return None unless the loss comes through a linear module that trains."""
        seen = self.surveyor.observe(self.replay, self.moving)
        if seen is not None:
            self.note_loss(seen.loss)
        return seen

    def make_plan(self, old: Plan | None) -> Plan | None:
        used = None
        if self.differencer is None:
            used = self.surveyor.survey(self.replay, self.moving).used
            if not (used or old):
                raise ForwardModeError(NO_SLOPE)
        plan, loss = make_plan(self.replay, used, old)
        return plan if math.isfinite(loss.item()) else None

    def exact_slopes(self, batches: Sequence[Directions], chunk: int | None) -> Tensor:
        count, tangents = sum(x.count for x in batches), partial(Tangents, batches, self.params)
        slopes = forward_slopes(self.replay, count, tangents, chunk, may_be_flat=self.may_be_flat)
        self.note_loss(slopes.loss)
        self.touched, self._draws = slopes.touched, slopes.draws
        return slopes.values

    def move(self, displacement: Directions) -> Move:
        return move_along(displacement, self.params, self.rounder)

    def loss_after(self, displacement: Directions) -> float:
        install = partial(ForwardMode, replay=self.replay) if self._draws else lambda _: None
        return trial_loss(self.replay, self.move(displacement), install).item()
