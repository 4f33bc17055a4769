"""The default step: plan, sample, then a full search or a damped one."""

from __future__ import annotations

import math
from dataclasses import replace

from .._directions.batch import Directions
from .._oracle.errors import LayoutError
from .damped import damped_step, steer
from .line_search import backtrack, search_line, search_plane
from .memory import Block, Memory, Plan, Settings
from .objective import Objective
from .plan import make_plan, next_block
from .report import StepReport, Trial, failure_of
from .sampling import Sample, sample_block

DIRECTIONS = {"head": 24, "per-example": 5, "language model": 4, "other": 8}
LONGEST_WAIT = 16  # steps between two tries at exploiting
MINIBATCH_WAIT = 3
WINDOW_BYTES = 2**25
WINDOW_RANK = 16


def adaptive_step(
    objective: Objective, memory: Memory, settings: Settings
) -> tuple[Trial | None, StepReport]:
    """Find a step. `memory` is updated; the parameters are not."""
    plan = memory.plan
    if plan is None or _is_stale(plan, objective, settings.step):
        survey = objective.survey()
        if not math.isfinite(objective.loss):
            return None, StepReport("non-finite loss", objective.loss)
        plan = memory.plan = make_plan(survey, objective.params, plan)

    steady = memory.doubt == 0
    live = [b for b in plan.blocks if any(objective.rates[index] for index in b.members)]
    block = plan.blocks[0] if steady or len(live) < 2 else next_block(live)
    try:
        sample, exploit = _sample(objective, plan, block, settings, steady=steady)
    except LayoutError:
        for each in plan.blocks:
            each.share_directions()
        sample, exploit = _sample(objective, plan, block, settings, steady=steady)

    report = StepReport(
        failure_of(objective.loss, sample.slopes) or "zero gradient",
        objective.loss,
        slopes=tuple(sample.slopes.tolist()),
        exploited=exploit,
        block=block.name,
    )
    ceiling = _recognise_objective(memory, objective)
    if sample.gaussian is None and sample.ucb is None:
        return None, report

    searching = memory.doubt == 0 and (sample.gaussian is None or sample.gaussian.exact)
    if searching:
        trial = _full_search(objective, block, sample, settings.lr, ceiling)
    else:
        trial = damped_step(
            objective,
            block,
            sample.gaussian,
            sample.ucb,
            lr=settings.lr,
            hidden_layers=plan.language_model and block.name != "head",
            ceiling=ceiling,
        )
        if exploit:
            steer(block, report.slopes[-1])
        block.patience = MINIBATCH_WAIT
    if settings.ucb:
        if searching and trial is not None:  # the slope that would give this decrease on a parabola
            slope = 2 * (objective.loss - trial.value)
            _remember(
                block, trial.step * -1, slope, settings.window, _horizon(objective, block, sample)
            )
        elif sample.gaussian is not None:
            _remember(block, sample.gaussian.direction, sample.gaussian.slope, settings.window, 8)
    if trial is not None:
        memory.last_loss = trial.value - objective.penalty_change(trial.step)
    return trial, replace(report, reason="line search failed", deterministic=searching)


def _is_stale(plan: Plan, objective: Objective, step: int) -> bool:
    # A parameter that had no part in the loss may have one on other batches.
    look_again = bool(plan.idle) and (step.bit_count() == 1 or step % 64 == 0)
    return plan.trainable != list(objective.params) or plan.unplanned or look_again


def _sample(
    objective: Objective, plan: Plan, block: Block, settings: Settings, *, steady: bool
) -> tuple[Sample, bool]:
    exact = objective.differencer is None
    per_example = block.per_example and exact and settings.sketch == "gaussian"
    if block.name == "head" and exact:
        kind = "head"
    elif per_example:
        kind = "per-example"
    else:
        kind = "language model" if plan.language_model and not steady else "other"
    dimension = sum(objective.params[index].numel() for index in block.members)
    count = settings.directions or min(DIRECTIONS[kind], dimension + 1)
    block.waited += 1
    exploit = settings.ucb and bool(block.window.rounds) and block.waited >= block.patience
    if exploit:
        block.waited = 0
    sample = sample_block(
        objective, plan, block, settings, count=count, exploit=exploit, per_example=per_example
    )
    return sample, exploit


def _recognise_objective(memory: Memory, objective: Objective) -> float:
    """Judge whether the objective is the last step's. Returns the loss that a step must beat."""
    loss, last = objective.loss, memory.last_loss
    if not math.isfinite(loss):
        return loss
    memory.last_loss = loss
    if last is None:
        return loss
    # The two are computed by different kernels at times, so they may differ by rounding.
    if abs(loss - last) <= min(64 * objective.precision, 1e-5) * abs(loss):
        memory.doubt = max(memory.doubt - 1, 0)
    else:
        memory.doubt = min(memory.doubt + 2, 10)
    if memory.doubt == 0:
        return min(loss, last)
    # A step function is often level at a short step, and the steps must add up all the same.
    return loss if objective.differencer is None else math.nextafter(loss, math.inf)


def _full_search(
    objective: Objective, block: Block, sample: Sample, lr: float, ceiling: float
) -> Trial | None:
    """Go as far as pays, and let the realised decrease set how often the bandit exploits."""
    gaussian, ucb = sample.gaussian, sample.ucb
    if gaussian is not None and ucb is not None:
        trial, alone = search_plane(objective, gaussian, ucb, ceiling)
    else:
        only = gaussian or ucb
        assert only is not None
        trial = search_line(objective, only.direction, only.slope, only.probe(objective), ceiling)
        only.scale.step = trial.size if trial else 0.0
        alone = math.inf if gaussian else 0.0
    decrease = objective.loss - trial.value if trial else 0.0
    alone = min(alone, decrease)
    if gaussian is not None:
        gain = alone / (len(sample.slopes) - (ucb is not None))
        block.gain += (gain - block.gain) * (0.15 if block.gain else 1.0)
    if block.waited == 0:
        paid = decrease - alone > block.gain or _horizon(objective, block, sample) == 1
        patience = block.patience // 2 if paid else 2 * block.patience
        block.patience = min(max(patience, 1 if gaussian else 2), LONGEST_WAIT)
    if trial is None or lr == 1:
        return trial
    return backtrack(objective, trial.step * lr, trial.size * lr, ceiling=ceiling, tries=20)


def _horizon(objective: Objective, block: Block, sample: Sample) -> int:
    """How many steps of a deterministic objective to remember: an eighth of a gradient's worth.

    Where one step measures half of it, remembering only that step gives conjugate gradients.
    """
    dimension = sum(objective.params[index].numel() for index in block.members)
    count = len(sample.slopes)
    return 1 if 2 * (count - 1) >= dimension else min(max(dimension // (8 * count), 4), 64)


def _remember(
    block: Block, ascent: Directions, slope: float, window: int | None, horizon: int
) -> None:
    """Add a step's estimate of the gradient to the window, as one unit direction."""
    entry = ascent.truncated(WINDOW_RANK)
    if 0 < (length := entry.norm()) < math.inf:
        keep = window or min(horizon, max(WINDOW_BYTES // entry.nbytes, 4))
        response = block.window.responses.new_tensor([slope / length])
        block.window.add(entry * (1 / length), response, keep=keep)
