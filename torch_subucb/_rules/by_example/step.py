"""Observe, estimate, explore, search.

One pass reads the model's output h, and c = ∂L/∂h. The bandits turn c into an estimate of each
sublayer's gradient, the update turns the gradients into a direction, and a trial pass guards the
step. Some steps also send Gaussian directions forward, whose tangents teach the bandits.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._constants import STEP, Guessing
from ..._hooks.observation import Observation
from ..._hooks.recorder import Write
from ..._hooks.structure import Structure, Sublayer
from ..closure_objective import ClosureObjective
from ..report import Found, StepReport
from ..settings import Settings
from .direction import Direction
from .exploring import Explorer
from .search import search
from .state import ByExampleState


def by_example_step(
    objective: ClosureObjective, seen: Observation, state: ByExampleState, settings: Settings
) -> Found:
    """Find a step on the batch that was observed."""
    structure = seen.structure
    block = "late" if structure.sublayers else "head"
    report = StepReport("non-finite slope", objective.loss, block=block, rule="by-example")
    if not math.isfinite(objective.loss):
        return None, replace(report, reason="non-finite loss")

    # Exploring waits until the activations are freed, unless this step has nothing else to go by.
    explorer = Explorer(seen, state, settings)
    direction = None if explorer.is_urgent else _direction(objective, seen, explorer)
    if not explorer.explore():
        return None, report
    direction = direction or _direction(objective, seen, explorer)
    objective.at_commit = explorer.learn()
    names = tuple(objective.name(key) for key in explorer.explored)
    report = replace(report, slopes=tuple(explorer.slopes), explored=names)

    exact, estimated = direction.slopes()
    if not math.isfinite(exact + estimated):
        return None, report
    if not (exact > 0 or estimated > 0):
        return None, replace(report, reason="zero gradient")
    for index, new in direction.states.items():
        objective.states[index] = objective.states.get(index, {}) | new
    trial, slope = search(objective, seen, state, direction.whole, exact, settings.lr)
    state.steps, state.failed = state.steps + 1, trial is None
    if settings.ucb:
        gaussian = report.slopes[: settings.directions and settings.directions - 1]
        report = replace(report, slopes=(*gaussian, slope), exploited=True)
    return trial, replace(report, reason="line search failed")


def _direction(objective: ClosureObjective, seen: Observation, explorer: Explorer) -> Direction:
    structure = seen.structure
    if structure.reverse == "all":  # its write is h, where the gradient is c
        sums = seen.sums(_exact)
        return Direction(objective, structure, sums, {}, STEP.corrected)
    guessing, weights = _weights(explorer.explained(), structure)
    return Direction(objective, structure, seen.sums(explorer.estimate), weights, guessing)


def _exact(write: Write) -> Tensor:
    return write.match.spread(write.reading.c)


def _weights(
    explained: dict[Sublayer, Tensor], structure: Structure
) -> tuple[Guessing, dict[Sublayer, Tensor]]:
    """Return how to treat the estimates, and each sublayer's multiple of the rate.

    That grows with the share of the sublayer's tangents that its response has `explained`.
    """
    if not explained:
        return STEP.corrected, {}
    first = next(iter(explained.values()))
    shares = torch.stack([x.to(first) for x in explained.values()]).clamp_min(1e-3)
    is_corrected = bool(structure.heads) or shares.max().item() > STEP.exact
    guessing = STEP.corrected if is_corrected else STEP.uncorrected
    weights = shares**guessing.reliability
    weights = guessing.speed * weights / weights.square().mean().sqrt()
    return guessing, dict(zip(explained, weights, strict=True))
