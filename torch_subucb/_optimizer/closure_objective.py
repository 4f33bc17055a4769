"""The objective that a PyTorch closure defines."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from .._directions.batch import Directions
from .._directions.moves import Move, Rounder, move_along
from .._oracle.passes.observation import Explored, Reading
from .._oracle.passes.records import Probe, Pushes
from .._oracle.passes.slopes import Slopes
from .._oracle.passes.tangents import Tangents
from .._ranks.oracle import Oracle
from .._structure.survey import Survey
from .objective import Objective, Request


class Moved(NamedTuple):
    """The objective after a step, and how the step moved the model's output h."""

    value: float
    change: float  # c·Δh
    moved: float  # the root mean square of ‖Δh‖/‖h‖ over the rows


@dataclass(kw_only=True)
class ClosureObjective(Objective):
    oracle: Oracle
    rounder: Rounder
    states: dict[int, dict[str, Any]] = field(default_factory=dict)  # each parameter's own
    loss_tensor: Tensor | None = None
    differenced: set[str] = field(default_factory=set)  # operations with no exact tangent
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
        self.differenced |= reading.seen.differenced
        return reading

    def explore(self, pushes: Pushes) -> Explored:
        explored = self.oracle.explore(pushes)
        self.differenced |= explored.seen.differenced
        return explored

    def try_outputs(self, step: Directions) -> Moved:
        loss, sums = self.oracle.outputs(self.move(step.scaled(self.rates)))
        value = loss.item() + self.penalty_change(step)
        moved = (sums[0] / sums[1]).sqrt().item() if sums[1] else 0.0
        return Moved(value if math.isfinite(value) else math.inf, sums[2].item(), moved)

    def exact_slopes(self, request: Request) -> Slopes:
        slopes = self.oracle.slopes(
            request.count,
            partial(Tangents, request.batches, 0, self.params),
            chunk=request.chunk,
            watch=request.watch,
            outputs=request.outputs,
            allow_constant=request.may_be_flat,
        )
        self.differenced |= slopes.seen.differenced
        return slopes

    def move(self, displacement: Directions) -> Move:
        return move_along(displacement, self.params, self.rounder)

    def loss_after(self, displacement: Directions) -> float:
        hidden = self._survey is not None and self._survey.hidden_use
        return self.oracle.loss(self.move(displacement), in_place=hidden).item()
