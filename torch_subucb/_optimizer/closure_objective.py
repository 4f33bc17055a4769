"""The objective that a PyTorch closure defines."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._directions.batch import Directions
from .._directions.moves import Move, Rounder, move_along
from .._oracle.forward_mode import Slopes
from .._oracle.outputs.observation import Reading
from .._oracle.outputs.records import Probe
from .._oracle.tangents import LaneTangents
from .._oracle.tracing.survey import Survey
from .._ranks.oracle import Oracle
from .objective import Objective, Request


class Tried(NamedTuple):
    """The objective after a step, and how the step moved the model's output h."""

    value: float
    change: float  # c·Δh
    moved: float  # ‖Δh‖/‖h‖
    evidence: Tensor  # of setbacks, if the probe had a record of them


@dataclass(kw_only=True)
class ClosureObjective(Objective):
    oracle: Oracle
    rounder: Rounder
    loss_tensor: Tensor | None = None
    _survey: Survey | None = None

    def note_loss(self, loss: Tensor, value: float | None = None) -> None:
        super().note_loss(loss, value)
        self.loss_tensor = loss

    def survey(self) -> Survey:
        if self._survey is None:
            exact = self.differencer is None
            loss, self._survey = self.oracle.survey(differentiable=exact)
            self.note_loss(loss)
        return self._survey

    @property
    def surveyed(self) -> bool:
        return self._survey is not None

    def evaluate(self) -> None:
        if self.differencer is not None:
            return super().evaluate()
        self.note_loss(self.oracle.loss(self.move(Directions(1, {}))))

    def observe(self, probe: Probe) -> Reading:
        reading = self.oracle.observe(probe)
        self.note_loss(reading.loss, reading.value)
        return reading

    def try_outputs(self, step: Directions) -> Tried:
        loss, sums = self.oracle.outputs(self.move(step.scaled(self.rates)))
        value = loss.item() + self.penalty_change(step)
        moved = (sums[0] / sums[1]).sqrt().item() if sums[1] else 0.0
        return Tried(value if math.isfinite(value) else math.inf, sums[2].item(), moved, sums[3:])

    def exact_slopes(self, request: Request) -> Slopes:
        return self.oracle.slopes(
            request.count,
            lambda lane, running: LaneTangents(request.batches, 0, self.params, lane, running),
            chunk=request.chunk or request.count,
            watch=request.watch,
            exits=request.exits,
            allow_constant=request.may_be_flat,
        )

    def move(self, displacement: Directions) -> Move:
        return move_along(displacement, self.params, self.rounder)

    def loss_after(self, displacement: Directions) -> float:
        hidden = self._survey is not None and self._survey.hidden_use
        return self.oracle.loss(self.move(displacement), in_place=hidden).item()
