"""Set the rate of a step, and guard it by a line search."""

from __future__ import annotations

import math

from ..._constants import STEP
from ..._directions.batch import Directions
from ..._hooks.observation import Observation
from ..._hooks.trial import recorded_constants, trial_outputs
from ..closure_objective import ClosureObjective
from ..report import Trial
from .state import ByExampleState


def schedule(steps: int) -> float:
    """Return the share of the rate after this many steps. It warms up, and falls as 1/√steps."""
    return min((steps + 1) / STEP.warm_up, 1) / math.sqrt(1 + steps / STEP.decay_after)


def search(
    objective: ClosureObjective,
    seen: Observation,
    state: ByExampleState,
    direction: Directions,
    exact_slope: float,
    lr: float,
) -> tuple[Trial | None, float]:
    """Backtrack to a sufficient decrease. Return the step, if any, and the slope that it showed.

    The sublayers' part of the slope was only estimated, so it is measured from how a trial moves
    the model's output.
    """
    share, slope = lr * schedule(state.steps), math.nan
    first_rate, scale, gains = STEP.rate * state.scale * share, state.scale, list[float]()
    constants = recorded_constants(seen) if state.detaches else None
    while len(gains) < STEP.tries:
        backtracks, rate = len(gains), first_rate * STEP.shrink ** len(gains)
        step = direction * -rate
        moved = trial_outputs(seen, objective.move(step.scaled(objective.rates)), constants)
        value, slope = objective.penalised(moved.loss, step), exact_slope - moved.change / rate
        gains.append((objective.loss - value) / (rate * slope) if slope > 0 else math.nan)
        if objective.is_sufficient(value, rate * slope):
            if not backtracks and slope > 0 and STEP.outlier * lr > 1:
                excess = max((1 - gains[0]) / STEP.least_bend, moved.distance / STEP.movement)
                state.scale = _next_scale(scale, excess / share)
            return Trial(step, value, rate, backtracks), slope
        if not slope <= 0 and value != objective.loss:  # it went too far, and not just uphill
            state.scale *= STEP.caution
        # A shorter step should gain more of what its slope promises, unless the loss detaches.
        if constants is None and backtracks and abs(gains[-1] - gains[-2]) < STEP.sufficient:
            constants, gains = recorded_constants(seen), []
            state.scale, state.detaches = scale, bool(constants.values)
    return None, slope


def _next_scale(scale: float, excess: float) -> float:
    """Return the rate's multiplier after a step that passed at once. It tends to 1.

    It rises further only while steps are far too short, as they are for a model that starts from
    random weights: the loss hardly bends along them, and they hardly move the model's output.
    `excess` is how many times too long the step was for that.
    """
    needed = min(scale / min(max(excess, 1 / 2), 2), STEP.most_scale)
    return max(needed, min(scale * STEP.recovery, 1.0))
