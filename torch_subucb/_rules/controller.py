"""Choose the size of a step along shared directions.

Each trial shows a parabola along the step. Pooled over the run, they give the learning rate that
would minimise a batch. That rate fits the batch's noise too, so its share falls as 1/√steps.
The pooling weighs a batch by its gradient, so steps shrink with the gradient as the loss converges.
Only differences of the loss enter, and only in ratios, so its offset and scale change nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import geometric_mean

from .._constants import STEP
from .._directions.batch import Directions
from .objective import Objective
from .report import Trial

Multiples = Sequence[float]  # one for each part


@dataclass
class Part:
    """This is a direction of its own kind: the bandit's, or the Gaussian directions' estimate."""

    name: str
    direction: Directions  # a step subtracts a multiple
    slope: float  # along it
    farthest: float = math.inf  # the multiple at which it moves some outputs as far as is safe


@dataclass
class Line:
    """It holds what a step may choose from."""

    objective: Objective
    parts: Sequence[Part]

    def step(self, multiples: Multiples) -> Directions:
        steps = [part.direction * -t for part, t in zip(self.parts, multiples, strict=True)]
        return sum(steps[1:], steps[0])

    def descent(self, multiples: Multiples) -> float:
        """Return the decrease to first order."""
        return sum(part.slope * t for part, t in zip(self.parts, multiples, strict=True))

    def safe(self, multiples: Multiples) -> list[float]:
        """A saturated softmax, or a new head, makes the loss look flat for much too far."""
        return [min(t, part.farthest) for part, t in zip(self.parts, multiples, strict=True)]

    def parabola(
        self, units: Multiples, multiples: Multiples, value: float
    ) -> tuple[float, float, float]:
        """Return the rate that was tried, and the loss's slope and curvature in the rate."""
        descent = self.descent(multiples)
        rate = descent / self.descent(units)
        change = value - self.objective.loss  # zero if the step was too short to register
        excess = change + descent if change else 0.0
        return rate, descent / rate, 2 * excess / rate / rate


@dataclass
class Mean:
    value: float = 0.0
    count: int = 0

    def add(self, value: float, memory: float = math.inf) -> float:
        self.count += 1
        self.value += (value - self.value) / min(self.count, memory)
        return self.value


@dataclass
class Controller:
    """A part's multiple is `rate` times `level`, over its mean slope."""

    steps: int = 0
    rate: float = 0.0  # that minimises a batch; 0 until it has been measured
    level: float = 1.0  # follows the mean slopes, so that `rate` keeps its units as they change
    slopes: dict[str, Mean] = field(default_factory=dict)  # by part
    descent: Mean = field(default_factory=Mean)  # the parabolas' two coefficients
    curvature: Mean = field(default_factory=Mean)
    recent: list[float] = field(default_factory=list)  # slopes, in the units of `level`
    failures: int = 0  # in a row

    def search(self, line: Line, lr: float, guess: float) -> Trial | None:
        """Backtrack to a sufficient decrease. `guess` is of the decrease that a batch allows."""
        units = self._units(line.parts)
        if not self.rate:
            self._measure(line, units, guess)
        share = lr / math.sqrt(1 + 3 * self.steps / STEP.half_life)
        self.steps, self.failures = self.steps + 1, self.failures + 1
        multiples = [share * t for t in line.safe([self.rate * x for x in units])]
        for backtracks in range(STEP.tries):
            value = line.objective.value(step := line.step(multiples))
            if STEP.outlier * lr > 1 and not backtracks:  # at a small `lr`, curvature is lost
                self._learn(*line.parabola(units, multiples, value), share)
            if line.objective.is_sufficient(value, line.descent(multiples)):
                self.failures = 0
                return Trial(step, value, multiples[-1], backtracks)
            multiples = [STEP.shrink * t for t in multiples]
        return None

    def _units(self, parts: Sequence[Part]) -> list[float]:
        """Return the multiples at a rate of 1.

        An outlier's step is no longer than a hard batch's.
        """
        if ratios := [x.slope / self.slopes[x.name].value for x in parts if x.name in self.slopes]:
            self.recent.append(self.level * geometric_mean(ratios))
        if self._has_jumped() or self.failures >= STEP.window:
            vars(self).update(vars(Controller(self.steps)))
        self.recent, changes = (self.recent or [self.level])[-2 * STEP.window :], []
        for part in parts:
            if (mean := self.slopes.get(part.name)) is None:
                self.slopes[part.name] = Mean(part.slope, 1)
            else:
                before = mean.value
                changes.append(mean.add(min(part.slope, STEP.outlier * before)) / before)
        self.level *= geometric_mean(changes or [1.0])
        means = [self.slopes[part.name].value for part in parts]
        return [
            self.level / mean * min(math.sqrt(STEP.hardest * mean / part.slope), 1)
            for part, mean in zip(parts, means, strict=True)
        ]

    def _has_jumped(self) -> bool:
        """Return whether the latest slopes all lie far from the earlier, as after a rescaling."""
        old, new = self.recent[: -STEP.window], self.recent[-STEP.window :]
        gap = STEP.outlier
        return bool(old) and (min(new) > gap * max(old) or gap * max(new) < min(old))

    def _measure(self, line: Line, units: Multiples, guess: float) -> None:
        """Probe until a parabola has its minimum near the probe that it came from."""
        whole = line.descent(units)
        rate, probe = (guess or whole) / whole, list[float]()
        for _ in range(2 * STEP.tries):
            last, probe = probe, [t / 2 for t in line.safe([rate * x for x in units])]
            if last and all(
                STEP.shrink < a / b < 1 / STEP.shrink for a, b in zip(last, probe, strict=True)
            ):
                break
            value = line.objective.value(line.step(probe))
            tried, descent, curvature = line.parabola(units, probe, value)
            rate = _minimum(descent, curvature, tried / STEP.outlier, tried * STEP.outlier)
        self.rate, self.descent, self.curvature = rate, Mean(whole, 1), Mean(whole / rate, 1)

    def _learn(self, tried: float, descent: float, curvature: float, share: float) -> None:
        """Learn from a parabola at the rate `tried`, which was this `share` of what is safe."""
        if math.isfinite(descent):
            most = STEP.outlier * abs(self.descent.value)
            descent = self.descent.add(min(max(descent, 0.0), most))  # no step goes uphill
            curvature = self.curvature.add(min(max(curvature, -most / self.rate), most / self.rate))
            highest = min(2 * self.rate, STEP.outlier * tried / share)
            self.rate = _minimum(descent, curvature, self.rate / 2, highest)


def _minimum(descent: float, curvature: float, lowest: float, highest: float) -> float:
    """Return a parabola's minimum, within bounds."""
    if not descent > 0:
        return lowest
    return max(min(descent / curvature, highest) if curvature > 0 else highest, lowest)
