"""One method's training run on one task, with its validation losses and its cost."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator
from functools import partial
from statistics import fmean
from typing import Any

import torch

from .common import cpu_seconds
from .methods import final_weights, stepper
from .tasks import Task

Point = dict[str, Any]
LATE_ADAMW = "AdamW on the last 40% of the blocks"
STEPS = 300
RETIME = 10  # steps between two timings of a forward pass
WARM_UP = 5  # steps


def late_tensors(model: Any) -> list[str]:
    """The names of the parameters in the last 40% of the blocks, rounded up."""
    blocks = {name: re.match(r".*?\.\d+\.", name) for name, _ in model.named_parameters()}
    order = list(dict.fromkeys(block[0] for block in blocks.values() if block))
    late = order[-math.ceil(0.4 * len(order)) :]
    return [name for name, block in blocks.items() if block and block[0] in late]


def adamw_schedule(step: int) -> float:
    """A short warm-up, and a fall to zero over the second half. Ours have their own."""
    return min((step + 1) / WARM_UP, 1.0, 2 * (1 - step / STEPS) + 0.02)


class Run:
    """It trains as far as it is asked to, so a run that wins a search of rates just goes on."""

    def __init__(
        self,
        task: Task,
        method: str,
        options: dict[str, Any],
        seed: int,
        only: Collection[str] = (),
    ) -> None:
        self.task, self.model = task, task.load("float", seed)
        only = late_tensors(self.model) if method == LATE_ADAMW else only
        self.step = stepper(method, self.model, options, only, adamw_schedule)
        self._batches: Iterator[Any] = task.batches(seed)
        self.steps = self.calls = 0
        self._seconds, self._forwards = 0.0, list[float]()
        torch.no_grad()(self.model)(**task.batches(seed, 1)[0])  # this reads the weights' file

    def advance(self) -> None:
        batch = next(self._batches)

        def closure() -> torch.Tensor:
            return self.model(**batch).loss

        def counted() -> torch.Tensor:
            self.calls += 1
            return closure()

        if self.steps % RETIME == 0:
            self._forwards.append(cpu_seconds(torch.no_grad()(closure)))
        self._seconds += cpu_seconds(partial(self.step, counted))
        self.steps += 1

    @property
    def passes(self) -> float:
        """The steps' CPU time, in forward passes that were timed among them."""
        return self._seconds / fmean(self._forwards) if self.steps else 0.0

    def until(self, measure: str, mark: float) -> Point:
        """Validate once `steps`, `calls` or `passes` has reached `mark`."""
        while getattr(self, measure) < mark:
            self.advance()
        cost = {"steps": self.steps, "passes": self.passes, "seconds": self._seconds}
        with final_weights(self.step):
            return cost | self.task.validate(self.model)
