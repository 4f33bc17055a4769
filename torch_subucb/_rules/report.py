"""Report what a step did."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from .._directions.batch import Directions

Reason = Literal[
    "accepted",
    "non-finite loss",
    "non-finite slope",
    "zero gradient",
    "line search failed",
    "zero learning rate",
]

DETOURS = {
    "inputs": "The sublayers' activations did not all fit in the `memory` budget, so a further "
    "pass made some again. Shorter batches or a larger budget avoid that; the step is the same.",
    "surveys": "The closure keeps running other blocks or layers than before. Each change costs "
    "a survey, which is three more passes. Switch off LayerDrop, or keep to four kinds of batch.",
    "backward": "The closure calls `backward`, so every operator is intercepted to ignore that. "
    "The step is the same, and it is faster without the call.",
    "memory": "A pass ran out of memory, and was repeated with fewer directions at a time. The "
    "step is the same. A smaller `chunk_size` or batch avoids the wasted pass.",
    "no skip": "The closure needs more of the model's early blocks than the last one's output, "
    "such as hidden states or a router's loss. So every pass runs those blocks. The "
    "step is the same.",
    "no vmap": "The closure has an operator that `vmap` cannot batch, so each direction takes a "
    "pass of its own. The step is the same. `chunk_size=1` says so in advance.",
    "no output": "The loss does not come from a linear output module, so all examples share each "
    "direction, which learns far more slowly. End the model in `nn.Linear`.",
    "head alone": "The head is the only linear layer that trains, so the other parameters share "
    "each direction, which learns far more slowly. Train LoRA adapters or linear layers too.",
    "no layers": "No linear layer trains, so all examples share each direction, which learns far "
    "more slowly. Train LoRA adapters or linear layers too.",
}


@dataclass(frozen=True)
class StepReport:
    """`optimizer.last_step` says what the latest step did.

    Attributes:
        reason: "accepted", or why the weights were left alone.
        loss: The loss before the step.
        new_loss: The loss after it, on the same batch. None if the step did not evaluate it.
        step_size: The multiple of the step's direction that was subtracted.
        backtracks: How many times the line search shortened the step.
        slopes: The loss's slope along each direction. The bandit's comes last.
        calls: How many times the closure ran.
        deterministic: Whether the step took the objective to be the same as at the last one.
        exploited: Whether the bandit's direction came from what it has learnt.
        block: The parameters it worked on: "all", "late" or "head".
        detour: Why the step took a slower path than usual, if it did.
        bytes_sent: What this rank told the others.
        rule: "by-example", "shared", "deterministic" or "algorithm-3". None for a baseline.
        explored: A parameter of each sublayer that the by-example rule explored.
        bound: U, the bound on the gradient's length, under Algorithm 3.
        bonus: √λ U ‖s‖, in the norm of C⁻¹, for the bandit's direction s under Algorithm 3.
    """

    reason: Reason
    loss: float
    new_loss: float | None = None
    step_size: float = 0.0
    backtracks: int = 0
    slopes: tuple[float, ...] = ()
    calls: int = 0
    deterministic: bool = False
    exploited: bool = False
    block: str = "all"
    bytes_sent: int = 0
    detour: str | None = None
    rule: str | None = None
    explored: tuple[str, ...] = ()
    bound: float | None = None
    bonus: float | None = None

    @property
    def accepted(self) -> bool:
        return self.reason == "accepted"


def failure_of(loss: float, slopes: Tensor) -> Reason | None:
    """Return why no step can come of these measurements, if that is so."""
    if not math.isfinite(loss):
        return "non-finite loss"
    if not slopes.isfinite().all():
        return "non-finite slope"
    return None if slopes.any() else "zero gradient"


@dataclass
class Trial:
    """This is a point that a line search evaluated."""

    step: Directions
    value: float  # of the objective, weight decay included
    size: float
    backtracks: int = 0


Found = tuple[Trial | None, StepReport]  # what a rule returns
