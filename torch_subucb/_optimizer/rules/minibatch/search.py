"""The rate of a step, and the line search that guards it."""

from __future__ import annotations

import math

from ...._constants import STEP
from ...._directions.batch import Directions
from ...closure_objective import ClosureObjective
from ...report import Trial
from .state import MinibatchState


def schedule(steps: int) -> float:
    """Return the share of the rate after this many steps. It warms up, and falls as 1/√steps."""
    return min((steps + 1) / STEP.warm_up, 1) / math.sqrt(1 + steps / STEP.decay_after)


def search(
    objective: ClosureObjective,
    state: MinibatchState,
    direction: Directions,
    known_slope: float,
    lr: float,
) -> tuple[Trial | None, float]:
    """Backtrack to a sufficient decrease. Return the step, if any, and the slope that it showed.

    `known_slope` is the exact part of the slope along `direction`. The sublayers' part was only
    guessed, so it is measured from how a trial moves the model's output.
    """
    share, slope = lr * schedule(state.steps), math.nan
    rate = STEP.rate * state.scale * share
    state.steps += 1
    for backtracks in range(STEP.tries):
        value, change, moved = objective.try_outputs(step := direction * -rate)
        slope = known_slope - change / rate
        if objective.is_sufficient(value, rate * slope):
            if not backtracks and slope > 0 and STEP.outlier * lr > 1:
                bend = 1 - (objective.loss - value) / (rate * slope)
                state.scale = _next_scale(state.scale, bend / share, moved / share)
            return Trial(step, value, rate, backtracks), slope
        if not slope <= 0 and value != objective.loss:  # it went too far, and not just uphill
            state.scale *= STEP.caution
        rate *= STEP.shrink
    return None, slope


def _next_scale(scale: float, bend: float, moved: float) -> float:
    """Return the rate's multiplier after a step that passed at once. It tends to 1.

    It rises further only while steps are far too short, as they are for a model that starts from
    random weights: the loss hardly bends along them, and they hardly move the model's output.
    `bend` is the share of the first-order decrease that curvature took away.
    """
    excess = max(bend / STEP.least_bend, moved / STEP.movement)
    needed = min(scale / min(max(excess, 1 / 2), 2), STEP.most_scale)
    return max(needed, min(scale * STEP.recovery, 1.0))
