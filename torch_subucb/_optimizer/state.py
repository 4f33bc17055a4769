"""What `SubspaceUCB` carries from one step to the next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from .._directions.batch import Params
from .._oracle.finite_difference import Differencer
from .plan import Plan
from .progress import Progress
from .rules.deterministic import DeterministicState
from .rules.minibatch.state import MinibatchState
from .rules.paper import PaperState
from .rules.shared import SharedState
from .rules.turns import Turns

MOST_PARKED = 16


@dataclass
class State:
    plan: Plan | None = None
    differencer: Differencer = field(default_factory=Differencer)
    last_loss: float | None = None  # where the last step ended
    probation: int = 1  # steps that must begin where the last ended, to count as deterministic
    gains: dict[str, float] = field(default_factory=dict)  # by rule, a call's latest decrease
    paper: PaperState = field(default_factory=PaperState)
    deterministic: DeterministicState = field(default_factory=DeterministicState)
    shared: SharedState = field(default_factory=SharedState)
    minibatch: MinibatchState = field(default_factory=MinibatchState)
    turns: Turns = field(default_factory=Turns)
    progress: Progress = field(default_factory=Progress)
    parked: list[State] = field(default_factory=list)  # of other parameters, the latest first

    def resumed(self, params: Params, copy: Callable[[State], State]) -> State:
        """The state for these parameters. Adapters that are used in turn each keep their own."""
        earlier = list(params) if self.plan is None else self.plan.trainable
        if earlier == list(params):
            return self
        parked, self.parked = self.parked, []
        matching = next((x for x in parked if x.plan and x.plan.trainable == list(params)), None)
        others = [x for x in parked if x is not matching]
        if matching is not None or not params.keys() >= set(earlier):
            others.insert(0, copy(self))
        state = matching or (State() if params.keys().isdisjoint(earlier) else self)
        state.parked = others[:MOST_PARKED]
        return state

    def place(self, params: Params) -> None:
        """Follow parameters that have moved, changed dtype or been frozen since the last step."""
        samplers = [self.deterministic.sampler, *(b.sampler for b in self.shared.blocks.values())]
        for window in (self.paper.window, *(sampler.window for sampler in samplers)):
            window.place(params)
        self.minibatch.place(params)
        if self.plan is not None:
            self.plan.place(params)
