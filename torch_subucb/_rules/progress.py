"""Notice that a run's loss has stopped falling."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from .controller import Mean

_FIRST_SPAN = 100  # steps. Each later span is as long as the run before it.
_RESOLUTION = 0.01  # of the loss: a comparison whose standard error is larger shows nothing


@dataclass
class Span:
    loss: Mean = field(default_factory=Mean)
    square: Mean = field(default_factory=Mean)

    @property
    def error(self) -> float:
        """Return the standard error of its mean."""
        return math.sqrt(max(self.square.value - self.loss.value**2, 0) / self.loss.count)


@dataclass
class Progress:
    steps: int = 0  # before the current span
    last: Span | None = None
    current: Span = field(default_factory=Span)

    def has_stalled(self, loss: float) -> bool:
        """Take in a batch's loss. True if it ends a span whose mean is where the last one's was."""
        new = self.current
        new.loss.add(loss)
        new.square.add(loss * loss)
        if new.loss.count < max(self.steps, _FIRST_SPAN):
            return False
        old, self.last, self.current = self.last, new, Span()
        self.steps += new.loss.count
        if old is None:
            return False
        fall, error = old.loss.value - new.loss.value, math.hypot(old.error, new.error)
        return -3 * error < fall < error < _RESOLUTION * abs(new.loss.value)
