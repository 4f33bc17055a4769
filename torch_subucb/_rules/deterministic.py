"""Step as far as pays, on an objective that is the same at every step."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from .line_search import scaled_step, search_line, search_plane
from .objective import Objective
from .plan import Plan
from .report import Found, Trial
from .sampling import Sample, Sampler, take_sample
from .settings import Settings

DIRECTIONS = 8
LONGEST_WAIT = 16  # steps between two tries at exploiting
GAIN_WEIGHT = 0.15  # of the latest step in `DeterministicState.gain`


@dataclass
class DeterministicState:
    sampler: Sampler = field(default_factory=Sampler)
    gain: float = 0.0  # running mean decrease that one fresh direction brings


def deterministic_step(
    objective: Objective, state: DeterministicState, plan: Plan, settings: Settings
) -> Found | None:
    """Find a step, or return None if the objective turns out not to be the last step's."""
    sampler = state.sampler
    sample = take_sample(objective, plan, plan.used, sampler, settings, DIRECTIONS)
    is_pinned = settings.rule == "deterministic"
    if math.isfinite(objective.loss) and not (objective.unchanged or is_pinned):
        return None
    report = sample.report(objective.loss, "all", "deterministic")
    if report.reason != "line search failed":
        return None, report
    trial = _search(objective, state, sample, settings.lr)
    if settings.ucb and trial is not None:
        slope = 2 * (objective.loss - trial.value)  # what would give this decrease on a parabola
        sampler.remember(trial.step * -1, slope, settings.window, _horizon(sample))
    elif settings.ucb and sample.gaussian is not None:
        estimate = sample.gaussian
        sampler.remember(estimate.direction, estimate.slope, settings.window, DIRECTIONS)
    return trial, report


def _search(
    objective: Objective, state: DeterministicState, sample: Sample, lr: float
) -> Trial | None:
    """Search a line or a plane, and let the decrease set how often the bandit exploits."""
    gaussian, ucb, sampler, ceiling = sample.gaussian, sample.ucb, state.sampler, objective.ceiling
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
        state.gain += (gain - state.gain) * (GAIN_WEIGHT if state.gain else 1.0)
    if sample.exploited:
        paid = decrease - alone > state.gain or _horizon(sample) == 1
        patience = sampler.patience // 2 if paid else 2 * sampler.patience
        sampler.patience = min(max(patience, 1 if gaussian else 2), LONGEST_WAIT)
    if trial is None or lr == 1:
        return trial
    return scaled_step(objective, trial, lr)


def _horizon(sample: Sample) -> int:
    """Return how many steps to remember: an eighth of a gradient's worth.

    Where one step measures half of it, remembering only that step gives conjugate gradients.
    """
    count, dimension = len(sample.slopes), sample.dimension
    return 1 if 2 * (count - 1) >= dimension else min(max(dimension // (8 * count), 4), 64)
