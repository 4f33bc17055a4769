"""The objective that a PyTorch closure defines."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from .._directions.batch import Directions
from .._directions.moves import Move, Rounder, move_along
from .._oracle.forward_mode import Slopes
from .._oracle.oracle import Oracle
from .._oracle.survey import Survey
from .._oracle.tangents import LaneTangents
from .objective import Objective, Request


@dataclass(kw_only=True)
class ClosureObjective(Objective):
    oracle: Oracle
    rounder: Rounder
    loss_tensor: Tensor | None = None
    _survey: Survey | None = None

    def note_loss(self, loss: Tensor) -> None:
        super().note_loss(loss)
        self.loss_tensor = loss

    def survey(self) -> Survey:
        if self._survey is None:
            exact = self.differencer is None
            loss, self._survey = self.oracle.survey(differentiable=exact)
            self.note_loss(loss)
        return self._survey

    def exact_slopes(self, request: Request) -> Slopes:
        first = request.first_shared
        return self.oracle.slopes(
            request.count,
            lambda lane, running: LaneTangents(request.batches, first, self.params, lane, running),
            chunk=request.chunk or request.count,
            examples=request.examples,
            watch=request.watch,
            allow_constant=request.may_be_flat,
        )

    def move(self, displacement: Directions) -> Move:
        return move_along(displacement, self.params, self.rounder)

    def loss_after(self, displacement: Directions) -> float:
        hidden = self._survey is not None and self._survey.hidden_use
        return self.oracle.loss(self.move(displacement), in_place=hidden).item()
