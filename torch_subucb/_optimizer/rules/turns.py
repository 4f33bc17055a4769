"""Where the head is the only linear layer, it takes turns with the other parameters."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..._constants import STEP
from ..controller import Mean
from .shared import RARE


@dataclass
class Turns:
    """The others get steps in proportion to the decrease that theirs bring, and half at most.

    So a large pretrained network, where they bring next to none, trains almost as its head alone.
    """

    head: Mean = field(default_factory=Mean)  # of a step's decrease
    others: Mean = field(default_factory=Mean)
    credit: float = 0.0  # the steps that the others are owed

    def record(self, decrease: float, *, by_head: bool) -> None:
        (self.head if by_head else self.others).add(decrease, STEP.window / 2)
        ratio = self.others.value / self.head.value if self.others.count and self.head.value else 1
        self.credit += min(max(ratio, RARE), 1) if by_head else -1
