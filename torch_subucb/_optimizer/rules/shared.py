"""The step rule for minibatches whose examples must share their directions.

It serves where the model's output cannot be read, and for the parameters outside linear layers.
The step that minimises one batch fits that batch's noise. It does give the scale, free of units,
so probes measure it now and then, a running mean smooths it, and a small share of it is taken.
The line search only guards against a rise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ..._directions.batch import Directions
from ..._stored import stored
from ..line_search import Component, backtrack, parabola_minimum
from ..objective import Objective
from ..plan import Plan
from ..report import StepReport, Trial
from ..sampling import Sample, Sampler, take_sample
from ..settings import Settings

DIRECTIONS = {True: 4, False: 8}  # by whether it is a language model
GAUSSIAN_DAMPING, UCB_DAMPING = 0.05, 0.15
HALF_LIFE = 300  # steps of a block, after which the damping has halved
REACH = 0.01  # how far a step may move a language model's hidden outputs
STEERING = 0.1
STEP_SCALE = (0.7, 8.0)
PATIENCE, HORIZON = 3, 8  # steps between two that exploit, and steps remembered
RARE = 1 / 32  # the share of the steps on all parameters, where cheaper blocks cover the model


@stored
@dataclass
class Block:
    """Parameters that take their steps together."""

    sampler: Sampler = field(default_factory=lambda: Sampler(patience=PATIENCE))
    credit: float = 0.0  # the steps it is owed
    stride: float = 0.0  # running mean length of the Gaussian part of a step
    step_scale: float = 1.0  # multiplies the damping


@stored
@dataclass
class SharedState:
    blocks: dict[str, Block] = field(default_factory=dict)


def shared_step(
    objective: Objective, state: SharedState, plan: Plan, settings: Settings
) -> tuple[Trial | None, StepReport]:
    """A step on the block whose turn it is.

    A tangent costs only the layers after the first one it touches, so a language model's steps go
    mostly to its head and its late layers.
    """
    cheap = {"head": plan.head, "late": plan.late}
    members = {name: own for name, own in cheap.items() if any(objective.rates[i] for i in own)}
    rest = set(plan.used).difference(*members.values())
    covered = "late" in members or all(objective.params[index].ndim < 2 for index in rest)
    shares = dict.fromkeys(members, 1.0) | {"all": RARE if members and covered else 1.0}
    for name, share in shares.items():  # a smooth weighted round robin
        state.blocks.setdefault(name, Block()).credit += share / sum(shares.values())
    name = max(shares, key=lambda name: state.blocks[name].credit)
    state.blocks[name].credit -= 1
    return block_step(objective, state, name, members.get(name, plan.used), plan, settings)


def block_step(
    objective: Objective,
    state: SharedState,
    name: str,
    members: list[int],
    plan: Plan,
    settings: Settings,
) -> tuple[Trial | None, StepReport]:
    block = state.blocks.setdefault(name, Block())
    count = DIRECTIONS[plan.language_model]
    sample = take_sample(objective, plan, members, block.sampler, settings, count)
    report = sample.report(objective.loss, name)
    if report.reason != "line search failed":
        return None, report
    # Early on a new head makes the layers below it look flat, and a step scaled by their
    # curvature would wreck them.
    reach = REACH if plan.language_model and name != "head" else math.inf
    trial = _damped_step(objective, block, sample, settings.lr, reach)
    if sample.exploited:
        _steer(block, report.slopes[-1])
    if settings.ucb and (estimate := sample.gaussian) is not None:
        block.sampler.remember(estimate.direction, estimate.slope, settings.window, HORIZON)
    return trial, report


def _damped_step(
    objective: Objective, block: Block, sample: Sample, lr: float, reach: float
) -> Trial | None:
    decay = 1 / math.sqrt(1 + 3 * block.sampler.gaussian.uses / HALF_LIFE)
    step, size = Directions(1, {}), 0.0
    if (gaussian := sample.gaussian) is not None:
        damping = min(GAUSSIAN_DAMPING * decay * block.step_scale, 1.0)
        size = _damped_multiple(objective, gaussian, damping, reach / gaussian.size)
        step = gaussian.direction * -size
        block.stride += (step.norm() - block.stride) / min(gaussian.scale.uses, 10)
    if (ucb := sample.ucb) is not None:
        longest = 2 * block.stride / math.sqrt(ucb.slope)  # the UCB direction has unit length
        multiple = _damped_multiple(objective, ucb, UCB_DAMPING * decay, longest)
        step, size = step + ucb.direction * -multiple, size or multiple
    return backtrack(
        objective, step * lr, size * lr, ceiling=objective.ceiling, tries=3, shrink=0.3
    )


def _steer(block: Block, slope: float) -> None:
    """Adapt the damping to a fresh batch's `slope` along the recent steps.

    If going on that way still descends, they were too timid. If it climbs, they fitted noise.
    """
    if (typical := block.sampler.ucb.slope) > 0:
        score = max(min(slope / math.sqrt(typical), 2.0), -2.0)
        step_scale = block.step_scale * math.exp(STEERING * score)
        block.step_scale = min(max(step_scale, STEP_SCALE[0]), STEP_SCALE[1])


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
        tried, ahead = t, objective.value(component.direction * -(t * typical))
        t = min(parabola_minimum(objective.loss, component.slope, t * typical, ahead), limit)
        t = min(max(t, tried / 5), 5 * tried)
        if tried / 3 < t < 3 * tried:
            break
    scale.probes += 1
    scale.next_probe = scale.uses + min(scale.uses // 2, 16)
    # A geometric mean, because one probe can be off by orders of magnitude.
    scale.step = t * (scale.step / t) ** (1 - 1 / min(scale.probes, 4)) if scale.step else t
