"""The step rule for minibatches.

The step that minimises one batch fits that batch's noise. It does give the scale, free of units,
so probes measure it now and then, a running mean smooths it, and a small share of it is taken.
The line search only guards against a rise.
"""

from __future__ import annotations

import math

from .._directions.batch import Directions
from .line_search import Component, backtrack, parabola_minimum
from .memory import Block
from .objective import Objective
from .report import Trial

DAMPING = {"head": 0.2, "per-example": 0.12, "shared": 0.05, "ucb": 0.15}
HALF_LIFE = 300  # steps of a block, after which the damping has halved
REACH = {True: 0.04, False: 0.01}  # of a language model's hidden outputs, by `per_example`
STEERING = 0.1
BOLDNESS = (0.7, 8.0)


def damped_step(
    objective: Objective,
    block: Block,
    gaussian: Component | None,
    ucb: Component | None,
    *,
    lr: float,
    hidden_layers: bool,
    ceiling: float,
) -> Trial | None:
    """Step along both components. `hidden_layers` bounds how far the layers' outputs may move."""
    decay = 1 / math.sqrt(1 + 3 * block.gaussian.uses / HALF_LIFE)
    step, size = Directions(1, {}), 0.0
    if gaussian is not None:
        kind = "shared" if gaussian.exact else "head" if block.name == "head" else "per-example"
        damping = min(DAMPING[kind] * decay * block.boldness, 1.0)
        # Early on a new head makes the layers below it look flat, and a step scaled by
        # their curvature would wreck them.
        reach = REACH[not gaussian.exact] / gaussian.size if hidden_layers else math.inf
        size = _damped_multiple(objective, gaussian, damping, reach)
        step = gaussian.direction * -size
        block.stride += (step.norm() - block.stride) / min(block.gaussian.uses, 10)
    if ucb is not None:
        reach = 2 * block.stride / math.sqrt(ucb.slope)  # the UCB direction has unit length
        multiple = _damped_multiple(objective, ucb, DAMPING["ucb"] * decay, reach)
        step, size = step + ucb.direction * -multiple, size or multiple
    return backtrack(objective, step * lr, size * lr, ceiling=ceiling, tries=3, shrink=0.3)


def steer(block: Block, slope: float) -> None:
    """Adapt the damping to a fresh batch's `slope` along the recent steps.

    If going on that way still descends, they were too timid. If it climbs, they fitted noise.
    """
    if block.ucb.slope > 0:
        score = max(min(slope / math.sqrt(block.ucb.slope), 2.0), -2.0)
        boldness = block.boldness * math.exp(STEERING * score)
        block.boldness = min(max(boldness, BOLDNESS[0]), BOLDNESS[1])


def _damped_multiple(
    objective: Objective, component: Component, damping: float, reach: float
) -> float:
    """The multiple of the component to subtract, at most `reach`."""
    scale = component.scale
    scale.uses += 1
    scale.slope += (component.slope - scale.slope) / min(scale.uses, 10)
    typical = math.sqrt(scale.slope / component.slope)  # brings the component to its usual length
    if scale.uses > scale.next_probe or not scale.step:
        _measure_scale(objective, component, typical, reach / damping / typical)
    return min(damping * scale.step * min(2 * typical, 1.0), reach)


def _measure_scale(
    objective: Objective, component: Component, typical: float, limit: float
) -> None:
    scale = component.scale
    t = min(scale.step or component.first_guess(objective) / typical**2, limit)
    for _ in range(2 if scale.probes else 12):
        tried, t = t, min(_best_multiple(objective, component, t * typical), limit)
        t = min(max(t, tried / 5), 5 * tried)
        if tried / 3 < t < 3 * tried:
            break
    scale.probes += 1
    scale.next_probe = scale.uses + min(scale.uses // 2, 16)
    # A geometric mean, because one probe can be off by orders of magnitude.
    scale.step = t * (scale.step / t) ** (1 - 1 / min(scale.probes, 4)) if scale.step else t


def _best_multiple(objective: Objective, component: Component, t: float) -> float:
    """The minimum of a parabola fitted at the multiple `t`."""
    ahead = objective.value(component.direction * -t)
    if component.exact:
        return parabola_minimum(objective.loss, component.slope, t, ahead)
    behind = objective.value(component.direction * t)
    slope = (behind - ahead) / (2 * t)
    if not 0 < slope < math.inf or behind < objective.loss:
        return 0.0  # too far out for a parabola
    # A loss that splits by example is not negative, so neither is the parabola's minimum.
    return min(parabola_minimum(objective.loss, slope, t, ahead), 2 * objective.loss / slope)
