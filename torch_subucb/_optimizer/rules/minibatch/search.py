"""Size a minibatch step, and guard it with a trial.

A step's size is the decrease that its slope predicts, which is free of the weights' units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...._constants import STEP
from ...._directions.batch import Directions
from ...closure_objective import ClosureObjective
from ...report import Trial
from ...settings import Settings
from .estimates import Estimate
from .state import MinibatchState


@dataclass
class _Part:
    """The head's or the hidden layers' share of a step."""

    estimate: Estimate
    unit: float = 0.0  # the multiple of the direction that makes a step of size 1
    size: float = 0.0

    @property
    def step(self) -> Directions:
        return self.estimate.direction * -(self.size * self.unit)


def search(
    objective: ClosureObjective,
    state: MinibatchState,
    estimates: tuple[Estimate, Estimate],
    settings: Settings,
    precision: float,
) -> tuple[Trial | None, float]:
    """The first step that lowers the loss, and the slope that it measured along its direction.

    `estimates` are the head's and the hidden layers'.
    """
    curvature, first = state.curvature, not state.curvature.best
    rate = settings.lr / math.sqrt(1 + 3 * settings.step / STEP.half_life)
    head, hidden = _propose(objective, state, estimates, rate, precision)
    limit = rate * STEP.reach * (STEP.too_far if state.log_movement.count else 1)
    noise, slope = STEP.visible * precision / 3, math.nan
    for backtracks in range(STEP.first_tries if first else STEP.tries):
        step = Directions(1, head.step.pieces | (hidden_step := hidden.step).pieces)
        value, change, moved = objective.try_outputs(step)
        moved = math.sqrt(max(moved**2 - noise**2, moved**2 / 100))
        # The head's slope is exact, and the hidden layers' shows in how the output moved.
        descent = head.size * head.unit * head.estimate.slope
        descent -= change + objective.penalty_slope(hidden_step)
        size = head.size + hidden.size
        slope = descent / size
        if 0 < moved < math.inf and hidden.size:
            # A tied head moves h too. Blamed for that, the hidden layers' steps would die away.
            cause = max(hidden.size, STEP.tied_share * head.size * head.estimate.tied)
            state.log_movement.add(math.log(moved / cause), memory=1 if first else 5)

        if hidden.size and moved > limit:
            factor = max(limit / STEP.too_far / moved, STEP.shrink**4)
            hidden.size *= factor
            if head.estimate.tied:
                head.size *= factor
                state.head.rescale(STEP.shrink)
        elif value < objective.ceiling:
            if first:  # the guess may have been wrong by orders of magnitude
                curvature.best = min(curvature.best, size / (STEP.first_scale * rate * STEP.shrink))
            if math.isfinite(descent):
                curvature.learn(size, descent, value - objective.loss + descent)
            multiple = hidden.size * hidden.unit or head.size * head.unit
            return Trial(step, value, multiple, backtracks), slope
        else:
            head.size, hidden.size = STEP.shrink * head.size, STEP.shrink * hidden.size
            curvature.best *= STEP.caution
    return None, slope


def _propose(
    objective: ClosureObjective,
    state: MinibatchState,
    estimates: tuple[Estimate, Estimate],
    rate: float,
    precision: float,
) -> tuple[_Part, _Part]:
    """Each part takes its step scale's share of the size that minimises a batch, within reach."""
    head, hidden = map(_Part, estimates)
    slopes, loss, curvature = [e.slope for e in estimates], abs(objective.loss), state.curvature
    if not curvature.best:
        magnitude = objective.oracle.magnitude()
        cancels = loss < STEP.cancelling * magnitude
        curvature.best = STEP.first_guess * ((magnitude if cancels else loss) or sum(slopes))
    curvature.best = max(curvature.best, STEP.visible * precision * loss)
    if slopes[0] > 0:
        head.unit = state.head.unit(slopes[0])
        wanted = (STEP.share if slopes[1] > 0 else 1.0) * state.head.step_scale * curvature.best
        head.size = rate * min(wanted, STEP.head_reach / (head.estimate.movement * head.unit))
    if slopes[1] > 0:
        hidden.unit, movement = state.hidden.unit(slopes[1]), state.log_movement
        wanted = STEP.share * state.hidden.step_scale * curvature.best
        longest = STEP.reach / math.exp(movement.value) if movement.count else wanted / 2
        hidden.size = rate * min(wanted, longest)
    return head, hidden
