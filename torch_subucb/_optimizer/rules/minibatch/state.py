"""What the minibatch rule remembers."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...._bandit.response import Response
from ...._constants import STEP
from ...._directions.batch import Params
from ...._directions.layers import Moments
from ...._directions.streams import working_dtype
from ...._stored import stored
from .pace import Curvature, Mean, Pace


@stored
@dataclass
class MinibatchState:
    responses: dict[int, Response] = field(default_factory=dict)  # by weight
    moments: dict[int, Moments] = field(default_factory=dict)  # by weight
    rows: int = 16  # that the latest direction sampled
    allowance: float = STEP.first_allowance  # forward passes that exploring may yet take
    head: Pace = field(default_factory=Pace)
    hidden: Pace = field(default_factory=Pace)
    curvature: Curvature = field(default_factory=Curvature)
    log_movement: Mean = field(default_factory=Mean)  # of h, for a unit step of the hidden layers
    steps: int = 0

    def place(self, params: Params) -> None:
        self.moments = {i: kept.like(params[i]) for i, kept in self.moments.items() if i in params}
        self.responses = {
            index: kept.to(params[index].device, working_dtype(params[index]))
            for index, kept in self.responses.items()
            if index in params
        }
        for pace in (self.head, self.hidden):
            pace.momentum = pace.momentum and pace.momentum.like(params)
