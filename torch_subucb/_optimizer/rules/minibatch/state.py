"""What the minibatch rule remembers."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...._bandit.response import Response
from ...._constants import STEP
from ...._directions.batch import Params
from ...._directions.streams import working_dtype
from ...._directions.whitening import InputStatistics
from ...._oracle.kernels.held import HeldWeight
from ...controller import Controller


@dataclass
class MinibatchState:
    responses: dict[int, Response] = field(default_factory=dict)  # by sublayer
    writers: dict[int, HeldWeight] = field(default_factory=dict)  # by sublayer, if it is quantised
    inputs: dict[int, InputStatistics] = field(default_factory=dict)  # by weight
    resting: list[int] = field(default_factory=list)  # sublayers that only exploring steps train
    misses: dict[int, int] = field(default_factory=dict)  # by sublayer, as `Option` has them
    rows: int = 16  # that the latest direction sampled
    allowance: float = STEP.first_allowance  # forward passes that exploring may yet take
    controller: Controller = field(default_factory=Controller)

    def place(self, params: Params) -> None:
        self.inputs = {i: kept.like(params[i]) for i, kept in self.inputs.items() if i in params}
        self.writers = {
            i: kept.to(params[i].device) for i, kept in self.writers.items() if i in params
        }
        self.responses = {
            index: kept.to(params[index].device, working_dtype(params[index]))
            for index, kept in self.responses.items()
            if index in params
        }
