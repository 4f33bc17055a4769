"""What `SubspaceUCB` carries from one step to the next. These classes are its state format."""

from __future__ import annotations

from dataclasses import dataclass, field

from .._bandit.window import Window
from .._directions.batch import Params
from .._directions.whitening import InputStatistics
from .._oracle.finite_difference import Differencer
from .._stored import stored


@stored
@dataclass
class Scale:
    """How far to go along one kind of direction."""

    step: float = 0.0  # the multiple of the direction that minimises a batch; 0 until measured
    slope: float = 0.0  # running mean
    uses: int = 0
    probes: int = 0
    next_probe: int = 0  # the value of `uses` at which curvature is measured again


@stored
@dataclass
class Block:
    """Parameters that take their steps together, and their bandit."""

    name: str
    members: list[int]
    share: float  # of the steps, relative to the other blocks'
    credit: float = 0.0
    per_example: bool = False
    lane_bytes: int = 0
    window: Window = field(default_factory=Window)
    gaussian: Scale = field(default_factory=Scale)
    ucb: Scale = field(default_factory=Scale)
    stride: float = 0.0  # running mean length of the Gaussian part of a step
    boldness: float = 1.0  # multiplies the damping; the UCB direction's slopes steer it
    gain: float = 0.0  # running mean decrease that one fresh direction brings
    patience: int = 2  # steps between two that exploit
    waited: int = 0

    def share_directions(self) -> None:
        """Stop giving examples their own directions. The scale measured for those is void."""
        if self.per_example:
            self.per_example, self.gaussian = False, Scale()


@stored
@dataclass
class Plan:
    """How to work on this closure, from a survey of it."""

    trainable: list[int]
    used: list[int]
    idle: list[int]  # read by the closure, but with no part in the loss
    blocks: list[Block]  # the first is "all"
    inputs: dict[int, InputStatistics]
    language_model: bool
    loss_per_token: bool
    weight_bytes: int  # of the linear layers, frozen ones included
    vmap: bool = True
    unplanned: bool = False  # a step met a parameter that the survey did not


@stored
@dataclass
class Memory:
    plan: Plan | None = None
    differencer: Differencer = field(default_factory=Differencer)
    last_loss: float | None = None  # where the last step ended
    doubt: int = 1  # steps that must begin where the last ended, to count as deterministic
    window: Window = field(default_factory=Window)  # of `from_paper`, as is `bound`
    bound: float | None = None

    def place(self, params: Params) -> None:
        """Follow parameters that have moved, changed dtype or been frozen since the last step."""
        self.window.place(params)
        if self.plan is not None:
            for block in self.plan.blocks:
                block.window.place(params)
            inputs = self.plan.inputs
            self.plan.inputs = {i: inputs[i].like(params[i]) for i in inputs if i in params}


@dataclass(frozen=True)
class Settings:
    """The settings that hold for one step."""

    lr: float
    directions: int | None
    window: int | None
    ucb: bool
    sketch: str
    chunk_size: int | None
    seed: int  # this step's
    step: int
