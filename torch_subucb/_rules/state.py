"""Hold what the rules carry from one step to the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from .._directions.batch import Params
from .by_example.state import ByExampleState
from .deterministic import DeterministicState
from .finite_difference import Differencer
from .paper import PaperState
from .progress import Progress
from .shared import SharedState


@dataclass
class State:
    by_example: ByExampleState = field(default_factory=ByExampleState)
    is_shared: bool = False  # whether the first step found that that rule cannot serve
    others: list[int] = field(default_factory=list)  # parameters that take turns with a head
    plan: Any = None  # a `Plan`, once one of the other rules has needed it
    differencer: Differencer = field(default_factory=Differencer)
    last_loss: float | None = None  # where the last step ended
    probation: int = 1  # steps that must begin where the last ended, to count as deterministic
    paper: PaperState = field(default_factory=PaperState)
    deterministic: DeterministicState = field(default_factory=DeterministicState)
    shared: SharedState = field(default_factory=SharedState)
    progress: Progress = field(default_factory=Progress)

    def place(self, params: Params) -> None:
        """Follow parameters that have moved, changed dtype or been frozen since the last step."""
        samplers = [self.deterministic.sampler, *(b.sampler for b in self.shared.blocks.values())]
        for window in (self.paper.window, *(sampler.window for sampler in samplers)):
            window.place(params)
        if self.plan is not None:
            self.plan.place(params)
