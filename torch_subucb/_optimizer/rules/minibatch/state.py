"""What the minibatch rule remembers, apart from each parameter's own state."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...._bandit.response import Response
from ...._directions.batch import Params
from ...._directions.streams import working_dtype
from ...._oracle.kernels.held import HeldWeight


@dataclass
class MinibatchState:
    responses: dict[int, Response] = field(default_factory=dict)  # by sublayer
    writers: dict[int, HeldWeight] = field(default_factory=dict)  # by sublayer, if it is quantised
    steps: int = 0  # that have set the rate's schedule going
    scale: float = 1.0  # of the rate, which the line search moves from 1 if it must
    failed: bool = False  # whether the latest search did, as it may if the responses are stale

    def place(self, params: Params) -> None:
        self.writers = {
            i: kept.to(params[i].device) for i, kept in self.writers.items() if i in params
        }
        self.responses = {
            index: kept.to(params[index].device, working_dtype(params[index]))
            for index, kept in self.responses.items()
            if index in params
        }
