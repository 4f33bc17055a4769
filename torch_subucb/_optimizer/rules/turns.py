"""Where the head is the only linear layer, the other parameters join some of its steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from ..._constants import STEP
from ..controller import Mean
from ..objective import Objective
from ..report import Found
from .shared import RARE


@dataclass
class Turns:
    """The others join in proportion to the decrease that their steps bring, over the head's.

    So a large pretrained network, where they bring next to none, costs little more than its head.
    """

    head: Mean = field(default_factory=Mean)  # of a step's decrease
    others: Mean = field(default_factory=Mean)
    credit: float = 0.0  # the steps that the others are owed

    def joined(self, objective: Objective, head: Found, others: Callable[[], Found]) -> Found:
        """The head's step. On the others' turn, the best of it, of theirs and of the sum."""
        head_trial, value = head[0], head[0].value if head[0] else objective.loss
        if not math.isfinite(value):
            return head
        self.head.add(objective.loss - value, STEP.window / 2)
        ratio = self.others.value / self.head.value if self.others.count and self.head.value else 1
        self.credit += min(max(ratio, RARE), 1)
        if self.credit < 1:
            return head
        self.credit -= 1
        trial, report = others()
        self.others.add(objective.loss - trial.value if trial else 0.0, STEP.window / 2)
        steps = [head, (trial, report)]
        if trial and head_trial:
            both = head_trial.step + trial.step
            steps.append((replace(head_trial, step=both, value=objective.value(both)), report))
        trial, report = min(steps, key=lambda x: x[0].value if x[0] else math.inf)
        return trial, replace(report, detour="head alone")
