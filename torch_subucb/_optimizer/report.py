"""What a step did."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from .._directions.batch import Directions
from .._oracle.passes.records import Observations

Reason = Literal[
    "accepted",
    "non-finite loss",
    "non-finite slope",
    "zero gradient",
    "line search failed",
    "zero learning rate",
]

UNMATCHED = "its rows cannot be matched with the examples"
REPEATED = (
    "The closure repeats its batch, so some steps take the deterministic rule, which moves every "
    'parameter. `rule="by-example"` keeps to one rule and to the same layers.'
)
DETOURS = {
    "inputs": "The sublayers' activations did not all fit in the `memory` budget, so a further "
    "pass made some again. Shorter batches or a larger budget avoid that; the step is the same.",
    "early blocks": "The outputs of the model's early blocks did not fit near inference memory, so "
    "every pass ran those blocks again. Fewer micro-batches avoid that; the step is the same.",
    "memory": "A pass ran out of memory, and was repeated with fewer directions at a time. The "
    "step is the same. A smaller `chunk_size` or batch avoids the wasted pass.",
    "no skip": "The closure needs more of the model's early blocks than the last one's output, "
    "such as hidden states or a router's loss. So every pass runs those blocks. The "
    "step is the same.",
    "no vmap": "The closure has an operator that `vmap` cannot batch, so each direction takes a "
    "pass of its own. The step is the same. `chunk_size=1` says so in advance.",
    "no output": "The loss does not come from a linear output layer, so all examples share each "
    "direction, which learns far more slowly. End the model in `nn.Linear`.",
    "head alone": "The head is the only linear layer that trains, so the other parameters share "
    "each direction, which learns far more slowly. Train LoRA adapters or linear layers too.",
    "no layers": "No linear layer trains, so all examples share each direction, which learns far "
    "more slowly. Train LoRA adapters or linear layers too.",
}


@dataclass(frozen=True)
class StepReport:
    """`optimizer.last_step`.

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


def differences_warning(names: Iterable[str]) -> str:
    return (
        f"There is no forward-mode rule for {', '.join(f'`{name}`' for name in sorted(names))}, so "
        "the tangent there is a central difference, at two more calls for each direction. The rest "
        "of the pass is exact. `torch_subucb.register_rule` can give it a rule."
    )


def detour_of(seen: Observations) -> str | None:
    return "memory" if seen.out_of_memory else "no vmap" if seen.vmap_failed else None


def failure_of(loss: float, slopes: Tensor) -> Reason | None:
    """Why no step can come of these measurements, if that is so."""
    if not math.isfinite(loss):
        return "non-finite loss"
    if not slopes.isfinite().all():
        return "non-finite slope"
    return None if slopes.any() else "zero gradient"


@dataclass
class Trial:
    """A point that a line search evaluated."""

    step: Directions
    value: float  # of the objective, weight decay included
    size: float
    backtracks: int = 0


Found = tuple[Trial | None, StepReport]  # what a rule returns
