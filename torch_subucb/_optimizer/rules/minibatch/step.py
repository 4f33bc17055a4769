"""Observe, learn, choose, search.

One pass reads the model's output h, with Gaussian directions on the least known hidden layers.
Their tangents teach each layer's bandit how that layer moves h. The bandits then choose a direction
for every example or token from its c = ∂L/∂h, and a trial pass guards the step.
"""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from ...._bandit.response import Response
from ...._constants import STEP
from ...._oracle.passes.observation import Guess, Reading
from ...._oracle.passes.records import Probe
from ...closure_objective import ClosureObjective
from ...plan import Plan
from ...report import StepReport, Trial, detour_of
from ...settings import Settings
from .estimates import Estimate, estimate
from .probing import affordable, choose_probe, learn
from .search import search
from .state import MinibatchState


def minibatch_step(
    objective: ClosureObjective, state: MinibatchState, plan: Plan, settings: Settings
) -> tuple[Trial | None, StepReport] | None:
    """Find a step, or return None if the closure's output was not where the plan has it."""
    probe = choose_probe(affordable(plan, objective.rates), state, plan, settings)
    reading = objective.observe(probe)
    report = StepReport(
        "non-finite slope",
        objective.loss,
        slopes=tuple(reading.slopes[: len(probe.explore)].tolist()),
        block="late" if probe.structure.hidden else "head",
        detour=_detour(reading),
    )
    if not math.isfinite(objective.loss):
        return None, replace(report, reason="non-finite loss")
    if not reading.found:
        return None
    if not (reading.slopes.isfinite().all() and learn(state, probe, reading, objective.params)):
        return None, report
    plan.learn(reading.seen)

    head, hidden = _choose(objective, state, probe, plan, settings)
    if not math.isfinite(head.slope + hidden.slope):
        return None, report
    state.moments |= head.moments | hidden.moments
    if not (head.slope > 0 or hidden.slope > 0):
        return None, replace(report, reason="zero gradient")

    if not (state.steps or plan.short_answers) and all(x.groups for x in probe.structure.hidden):
        state.hidden.step_scale = STEP.first_value_scale
    if state.head.momentum is not None:
        state.head.steer(head.gradient.inner(state.head.momentum).item())
    if probe.along is not None:
        state.hidden.steer(reading.slopes[-1].item() + objective.penalty_slope(probe.along))
    trial, slope = search(objective, state, (head, hidden), settings, reading.precision)

    for pace, part in ((state.head, head), (state.hidden, hidden)) if trial else ():
        assert trial is not None
        if (taken := trial.step.restricted(part.direction.pieces).scaled(objective.rates)).pieces:
            pace.follow(taken, objective.params, state.steps, settings.window)
    state.steps += 1
    if settings.ucb:
        gaussian = report.slopes[: settings.directions and settings.directions - 1]
        report = replace(report, slopes=(*gaussian, slope), exploited=True)
    return trial, replace(report, reason="line search failed")


def _detour(reading: Reading) -> str | None:
    seen = reading.seen
    prefix = "no skip" if seen.unskipped else "early blocks" if seen.prefix_too_large else None
    return detour_of(seen) or (prefix if reading.kept else "inputs")


def _choose(
    objective: ClosureObjective, state: MinibatchState, probe: Probe, plan: Plan, settings: Settings
) -> tuple[Estimate, Estimate]:
    """The head's gradient and direction, and the hidden layers'."""
    structure, guesses, weights = probe.structure, dict[int, Guess | None](), dict[int, Tensor]()
    for number, layer in enumerate(structure.hidden):
        response = state.responses.get(layer.weight, Response())
        if response.energy is not None and (settings.ucb or number in probe.explore):
            guesses[number] = response.best_arms if settings.ucb else None
            # So each layer's step moves h about as far for the same slope.
            weights[layer.weight] = response.energy.reciprocal().nan_to_num(posinf=0.0)
    hidden = [structure.hidden[number] for number in guesses]
    stale = [
        layer.weight
        for layer in structure.heads + hidden
        if (known := state.moments.get(layer.weight)) is None or known.wants_batch(state.steps)
    ]
    sums = objective.oracle.sums(guesses, stale)
    mean_weight = 1.0 if plan.short_answers else STEP.text_mean
    return (
        estimate(objective, structure.heads, sums, state.moments, {}),
        estimate(objective, hidden, sums, state.moments, weights, mean_weight),
    )
