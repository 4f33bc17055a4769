"""The size of a minibatch step, for both minibatch rules.

Each trial shows a parabola along the step. Pooled over the run, they give the learning rate that
would minimise a batch. That rate fits the batch's noise too, so its share falls as 1/√steps.
The pooling weighs a batch by its gradient, so steps shrink with the gradient as the loss converges.
Only differences of the loss enter, and only in ratios, so its offset and scale change nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import geometric_mean
from typing import NamedTuple

from .._constants import STEP
from .._directions.batch import Directions
from .objective import Objective
from .report import Trial

Multiples = Sequence[float]  # one for each part


@dataclass
class Part:
    """A direction of its own kind, such as the head's."""

    name: str
    direction: Directions  # a step subtracts a multiple
    slope: float  # along it
    rated_slope: float  # the same, at the parameter groups' own `lr`
    farthest: float = math.inf  # the multiple at which it moves some outputs as far as is safe
    moves_output: bool = False  # whether it moves h, by a distance that only a trial shows
    share: float = 1.0  # of the decrease, beside the other parts'


class Tried(NamedTuple):
    value: float  # of the objective
    descent: float  # the decrease to first order
    moved: float = 0.0  # how far h went, over how far is safe
    climbs: str | None = None  # a part whose direction was only a guess, and proved to be uphill


@dataclass
class Line:
    """What a step may choose from."""

    objective: Objective
    parts: Sequence[Part]
    attempt: Callable[[Directions, Multiples], Tried]

    def step(self, multiples: Multiples) -> Directions:
        steps = [part.direction * -t for part, t in zip(self.parts, multiples, strict=True)]
        pieces = {index: piece for step in steps for index, piece in step.pieces.items()}
        is_disjoint = len(pieces) == sum(len(step.pieces) for step in steps)
        return Directions(1, pieces) if is_disjoint else sum(steps[1:], steps[0])

    def predicted(self, multiples: Multiples, *, rated: bool = True) -> float:
        slopes = (part.rated_slope if rated else part.slope for part in self.parts)
        return sum(slope * t for slope, t in zip(slopes, multiples, strict=True))

    def parabola(
        self, units: Multiples, multiples: Multiples, tried: Tried
    ) -> tuple[float, float, float]:
        """The rate that was tried, and the loss's slope and curvature with respect to the rate."""
        rate = self.predicted(multiples) / self.predicted(units, rated=False)
        change = tried.value - self.objective.loss  # zero if the step was too short to register
        excess = change + tried.descent if change else 0.0
        return rate, tried.descent / rate, 2 * excess / rate / rate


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
    """A part's multiple is `rate` times `level` times its share, over its mean slope."""

    steps: int = 0
    rate: float = 0.0  # that minimises a batch; 0 until it has been measured
    level: float = 1.0  # follows the mean slopes, so that `rate` keeps its units as they change
    slopes: dict[str, Mean] = field(default_factory=dict)  # by part
    descent: Mean = field(default_factory=Mean)  # the parabolas' two coefficients
    curvature: Mean = field(default_factory=Mean)
    log_movement: Mean = field(default_factory=Mean)  # of h, over a step's `_length`
    recent: list[float] = field(default_factory=list)  # slopes, in the units of `level`
    failures: int = 0  # in a row

    def search(self, line: Line, lr: float, guess: Callable[[], float]) -> Trial | None:
        """Backtrack to a sufficient decrease. `guess` is of the decrease that a batch allows."""
        units = self._units(line.parts)
        if not self.rate:
            self._measure(line, units, guess())
        share = lr / math.sqrt(1 + 3 * self.steps / STEP.half_life)
        self.steps, self.failures = self.steps + 1, self.failures + 1
        multiples = [share * t for t in self._safe(line.parts, [self.rate * x for x in units])]
        # At a small `lr`, the curvature is lost to rounding.
        shows = STEP.outlier * lr * line.predicted(units) > line.predicted(units, rated=False)
        for backtracks in range(STEP.tries):
            tried = self._try(line, step := line.step(multiples), multiples)
            if shows and not backtracks:
                self._learn(*line.parabola(units, multiples, tried), share)
            if tried.moved <= max(lr, 1) and line.objective.is_sufficient(*tried[:2]):
                self.failures = 0
                return Trial(step, tried.value, multiples[-1] or multiples[0], backtracks)
            rest = [
                t * (x.name != tried.climbs) for x, t in zip(line.parts, multiples, strict=True)
            ]
            multiples = (
                rest if any(rest) and rest != multiples else [STEP.shrink * t for t in multiples]
            )
        return None

    def _units(self, parts: Sequence[Part]) -> list[float]:
        """The multiples at a rate of 1. An outlier's step is no longer than a hard batch's."""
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
            part.share * self.level / mean * min(math.sqrt(STEP.hardest * mean / part.slope), 1)
            for part, mean in zip(parts, means, strict=True)
        ]

    def _has_jumped(self) -> bool:
        """Whether the latest slopes all lie far from those before, as if the loss was rescaled."""
        old, new = self.recent[: -STEP.window], self.recent[-STEP.window :]
        gap = STEP.outlier
        return bool(old) and (min(new) > gap * max(old) or gap * max(new) < min(old))

    def _length(self, parts: Sequence[Part], multiples: Multiples) -> float:
        return sum(
            t * part.rated_slope * math.sqrt(self.slopes[part.name].value / part.slope)
            for part, t in zip(parts, multiples, strict=True)
            if part.moves_output
        )

    def _safe(self, parts: Sequence[Part], multiples: Multiples) -> list[float]:
        """A saturated softmax, or a new head, makes the loss look flat for much too far."""
        multiples = [min(t, part.farthest) for part, t in zip(parts, multiples, strict=True)]
        moved = self._length(parts, multiples) * math.exp(self.log_movement.value)
        excess = max(moved, 1.0) if self.log_movement.count else 1.0
        return [t / excess if x.moves_output else t for x, t in zip(parts, multiples, strict=True)]

    def _try(self, line: Line, step: Directions, multiples: Multiples) -> Tried:
        tried, length = line.attempt(step, multiples), self._length(line.parts, multiples)
        if length > 0 and 0 < tried.moved < math.inf:
            memory = STEP.window / 2 if self.rate else 1
            self.log_movement.add(math.log(tried.moved / length), memory)
        return tried

    def _measure(self, line: Line, units: Multiples, guess: float) -> None:
        """Probe until a parabola has its minimum near the probe that it came from."""
        whole = line.predicted(units, rated=False)
        rate, probe = (guess or whole) / whole, list[float]()
        for _ in range(2 * STEP.tries):
            last, probe = probe, [t / 2 for t in self._safe(line.parts, [rate * x for x in units])]
            if last and all(
                STEP.shrink < a / b < 1 / STEP.shrink for a, b in zip(last, probe, strict=True)
            ):
                break
            tried, descent, curvature = line.parabola(
                units, probe, self._try(line, line.step(probe), probe)
            )
            rate = _minimum(descent, curvature, tried / STEP.outlier, tried * STEP.outlier)
        self.rate, self.descent, self.curvature = rate, Mean(whole, 1), Mean(whole / rate, 1)

    def _learn(self, tried: float, descent: float, curvature: float, share: float) -> None:
        """From a parabola at the rate `tried`, which was this `share` of what is safe."""
        if math.isfinite(descent):
            most = STEP.outlier * abs(self.descent.value)
            descent = self.descent.add(min(max(descent, 0.0), most))  # no step goes uphill
            curvature = self.curvature.add(min(max(curvature, -most / self.rate), most / self.rate))
            highest = min(2 * self.rate, STEP.outlier * tried / share)
            self.rate = _minimum(descent, curvature, self.rate / 2, highest)


def _minimum(descent: float, curvature: float, lowest: float, highest: float) -> float:
    """Of a parabola, within bounds."""
    if not descent > 0:
        return lowest
    return max(min(descent / curvature, highest) if curvature > 0 else highest, lowest)
