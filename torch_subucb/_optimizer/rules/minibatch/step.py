"""Observe, learn, choose, search.

One pass reads the model's output h, with Gaussian directions on the least known sublayers.
Their tangents teach each one's bandit how its write moves h. The bandits then choose a direction
for every example or token from its c = ∂L/∂h, and a trial pass guards the step.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...._bandit.response import Response
from ...._oracle.passes.observation import Guess, Reading
from ...._oracle.passes.records import Probe
from ...closure_objective import ClosureObjective
from ...plan import Plan
from ...report import UNMATCHED, Found, StepReport, detour_of
from ...settings import Settings
from .budget import affordable
from .estimates import Estimate, estimate
from .probing import choose_probe, doubt, learn
from .search import search
from .state import MinibatchState


def minibatch_step(
    objective: ClosureObjective, state: MinibatchState, plan: Plan, settings: Settings
) -> Found | None:
    """Find a step, or return None if the closure's output was not where the plan has it."""
    probe = choose_probe(affordable(plan, objective.rates, settings.memory), state, plan, settings)
    reading = objective.observe(probe)
    report = StepReport(
        "non-finite slope",
        objective.loss,
        slopes=tuple(reading.slopes.tolist()),
        block="late" if probe.structure.sublayers else "head",
        detour=_detour(reading, probe),
        rule="by-example",
        explored=_explored(probe),
    )
    if not math.isfinite(objective.loss):
        return None, replace(report, reason="non-finite loss")
    if not reading.found:
        return None
    if not (
        reading.slopes.isfinite().all() and learn(state, probe, reading, objective.params, settings)
    ):
        return None, report
    plan.learn(reading.seen)
    aligned = {probe.structure.sublayers[n].key: cosine for n, cosine in reading.aligned.items()}
    for sublayer in (*probe.structure.sublayers, *plan.structure.sublayers):
        sublayer.by_token = aligned.get(sublayer.key, sublayer.by_token) and not sublayer.pooled
    unmatched = {probe.structure.sublayers[n].key for n in reading.unmatched}
    plan.structure.drop(unmatched - state.responses.keys(), UNMATCHED)

    head, hidden = _choose(objective, state, probe, settings)
    if not math.isfinite(head.slope + hidden.slope):
        return None, report
    state.inputs |= head.inputs | hidden.inputs
    if not (head.rated_slope > 0 or hidden.rated_slope > 0):
        return None, replace(report, reason="zero gradient")

    trial, slope, uphill = search(
        objective, state.controller, (head, hidden), settings.lr, reading.precision
    )
    if uphill:
        doubt(state)
    if settings.ucb:
        gaussian = report.slopes[: settings.directions and settings.directions - 1]
        report = replace(report, slopes=(*gaussian, slope), exploited=True)
    return trial, replace(report, reason="line search failed")


def _explored(probe: Probe) -> tuple[str, ...]:
    keys = dict.fromkeys(probe.structure.sublayers[number].key for number in probe.explore)
    return tuple(probe.structure.names.get(key, f"parameter {key}") for key in keys)


def _detour(reading: Reading, probe: Probe) -> str | None:
    seen = reading.seen
    prefix = "early blocks" if seen.prefix_too_large else None if reading.skips else "no skip"
    return detour_of(seen) or (prefix if reading.kept or probe.explore else "inputs")


def _choose(
    objective: ClosureObjective, state: MinibatchState, probe: Probe, settings: Settings
) -> tuple[Estimate, Estimate]:
    """The head's gradient and direction, and the sublayers'."""
    structure, guesses, weights = probe.structure, dict[int, Guess | None](), dict[int, Tensor]()
    for number, sublayer in enumerate(structure.sublayers):
        response = state.responses.get(sublayer.key, Response())
        if response.energy is not None and (settings.ucb or number in probe.explore):
            guesses[number] = response.best_arms if settings.ucb else None
            weight = response.weight if settings.ucb else torch.ones(())
            weights |= dict.fromkeys(sublayer.members, weight)
    sublayers = [structure.sublayers[number] for number in guesses]
    hidden = [layer for sublayer in sublayers for layer in sublayer.layers]
    sums = objective.oracle.sums(guesses)
    rows = [index for sublayer in sublayers for index in sublayer.rows]
    return (
        estimate(objective, structure.heads, structure.rows, sums, state.inputs),
        estimate(objective, hidden, rows, sums, state.inputs, weights),
    )
