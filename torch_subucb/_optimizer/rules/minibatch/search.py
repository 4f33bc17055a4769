"""Size a minibatch step, and guard it with a trial.

A step's size is the decrease that its slope predicts, which is free of the weights' units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...._bandit import setbacks
from ...._directions.batch import Directions
from ...closure_objective import ClosureObjective
from ...report import Trial
from ...settings import Settings
from .estimates import Estimate
from .pace import FIRST_STEP_SCALE, LEAST_STEP_SCALE
from .state import MinibatchState

FIRST_GUESS = 1 / 3  # the size that minimises a batch, as a share of the loss, until it is measured
HEAD_SHARE = 0.4  # of a step's size
TIED_SHARE = 0.1  # of a tied head's step, that counts as moving h
REACH = 0.1  # how far a step moves h, relative to h, at the first step scale
TOO_FAR = 4  # times the reach, beyond which a step is refused whatever it gains
HEAD_REACH = 2.0  # how far the head's step moves its outputs, relative to their size or to 1
VISIBLE = 8  # rounding errors of h that a change must exceed, to be measured
HALF_LIFE = 300  # steps, after which the steps are half as long
TRIES, FIRST_TRIES = 3, 12
SHRINK = 0.3  # of a step that was refused
CAUTION = 0.8  # of the later steps, for each refusal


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
    retreat: Directions | None,
    settings: Settings,
    precision: float,
) -> tuple[Trial | None, float]:
    """The first step that lowers the loss, and the slope that it measured along its direction.

    `estimates` are the head's and the hidden layers'. `retreat` is added to the latter's step.
    """
    curvature, first = state.curvature, not state.curvature.best
    head, hidden, reach = _propose(objective, state, estimates, settings, precision)
    noise, slope = VISIBLE * precision / 3, math.nan
    for backtracks in range(FIRST_TRIES if first else TRIES):
        hidden_step = hidden.step if retreat is None else hidden.step + retreat
        step = Directions(1, head.step.pieces | hidden_step.pieces)
        value, change, moved, evidence = objective.try_outputs(step)
        if state.setbacks is not None and len(evidence) and hidden.size and not backtracks:
            state.setbacks = setbacks.updated(state.setbacks, evidence)
        moved = math.sqrt(max(moved**2 - noise**2, moved**2 / 100))
        # The head's slope is exact, and the hidden layers' shows in how the output moved.
        descent = head.size * head.unit * head.estimate.slope
        descent -= change + objective.penalty_slope(hidden_step)
        size = head.size + hidden.size
        slope = descent / size
        if 0 < moved < math.inf and hidden.size and retreat is None:
            # A tied head moves h too. Blamed for that, the hidden layers' steps would die away.
            cause = max(hidden.size, TIED_SHARE * head.size * head.estimate.tied)
            state.log_movement.add(math.log(moved / cause), memory=1 if first else 5)

        if hidden.size and moved > TOO_FAR * reach:
            factor = max(reach / moved, SHRINK**4)
            hidden.size *= factor
            if head.estimate.tied:
                head.size *= factor
                state.head.step_scale = max(SHRINK * state.head.step_scale, LEAST_STEP_SCALE)
        elif value < objective.ceiling:
            if first:  # the guess may have been wrong by orders of magnitude
                curvature.best = min(
                    curvature.best, size / (FIRST_STEP_SCALE * settings.lr * SHRINK)
                )
            if math.isfinite(descent) and retreat is None:
                curvature.learn(size, descent, value - objective.loss + descent)
            multiple = hidden.size * hidden.unit or head.size * head.unit
            return Trial(step, value, multiple, backtracks), slope
        else:
            if descent < 0 and not backtracks and (trial := _withdrawal(objective, state)):
                return trial, slope
            head.size, hidden.size = SHRINK * head.size, SHRINK * hidden.size
            curvature.best *= CAUTION
        retreat = retreat and retreat * SHRINK
    return None, slope


def _withdrawal(objective: ClosureObjective, state: MinibatchState) -> Trial | None:
    """Undo the momentum, if this fresh batch is better off without it.

    Arms chosen by token can lead over a cliff, beyond which slopes say little. Values still do.
    """
    if state.setbacks is None or (momentum := state.hidden.whole_momentum) is None:
        return None
    value = objective.try_outputs(step := momentum * -1.0).value
    return Trial(step, value, 0.0, 1) if value < objective.ceiling else None


def _propose(
    objective: ClosureObjective,
    state: MinibatchState,
    estimates: tuple[Estimate, Estimate],
    settings: Settings,
    precision: float,
) -> tuple[_Part, _Part, float]:
    """A bold share of the step that would minimise the batch, within reach. Also that reach."""
    head, hidden = map(_Part, estimates)
    slopes, loss, curvature = [e.slope for e in estimates], abs(objective.loss), state.curvature
    curvature.best = curvature.best or FIRST_GUESS * (loss or sum(slopes))
    curvature.best = max(curvature.best, VISIBLE * precision * loss)
    rate = settings.lr / math.sqrt(1 + 3 * settings.step / HALF_LIFE)
    share = HEAD_SHARE if min(slopes) > 0 else float(slopes[0] > 0)
    reach = rate * REACH * state.hidden.step_scale / FIRST_STEP_SCALE
    reach = max(reach, settings.lr * VISIBLE * precision)

    if slopes[0] > 0:
        head.unit = state.head.unit(slopes[0])
        longest = HEAD_REACH / (head.estimate.movement * head.unit)
        head.size = rate * min(share * state.head.step_scale * curvature.best, longest)
    if slopes[1] > 0:
        hidden.unit = state.hidden.unit(slopes[1])
        wanted = rate * (1 - share) * min(state.hidden.step_scale, 1.0) * curvature.best
        within_reach = reach / math.exp(state.log_movement.value)
        hidden.size = (
            min(wanted, within_reach) if state.log_movement.count else FIRST_GUESS * wanted
        )
    return head, hidden, reach
