"""Observe, choose, learn, search.

One pass reads the model's output h, and c = ∂L/∂h. The bandits turn c into a guess of each
sublayer's gradient, the update turns the gradients into a direction, and a trial pass guards the
step. Some steps also send a Gaussian direction forward, whose tangents teach the bandits.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...._bandit.response import Response
from ...._constants import STEP, Guessing
from ...._directions.batch import Directions
from ...._oracle.passes.observation import Guess, Reading
from ...._oracle.passes.records import Pushes
from ...._oracle.structure import Structure
from ...closure_objective import ClosureObjective
from ...plan import Plan
from ...report import UNMATCHED, Found, StepReport, detour_of
from ...settings import Settings
from .budget import affordable
from .estimates import Estimate, estimate
from .probing import choose_probe, choose_pushes, learn
from .search import search
from .state import MinibatchState


def minibatch_step(
    objective: ClosureObjective, state: MinibatchState, plan: Plan, settings: Settings
) -> Found | None:
    """Find a step, or return None if the closure's output was not where the plan has it."""
    structure = affordable(plan, objective.rates, settings.memory)
    reading = objective.observe(choose_probe(structure, state, plan, settings))
    report = StepReport(
        "non-finite slope",
        objective.loss,
        block="late" if structure.sublayers else "head",
        detour=_detour(reading),
        rule="by-example",
    )
    if not math.isfinite(objective.loss):
        return None, replace(report, reason="non-finite loss")
    if not reading.found:
        return None
    _revise(plan, structure, state, reading)
    state.responses = {key: replace(x, age=x.age + 1) for key, x in state.responses.items()}

    # Exploring waits until the activations are freed, unless this step has nothing else to go by.
    pushes = choose_pushes(structure, state, plan, settings, reading.rows)
    can_wait = settings.ucb and all(x.key in state.responses for x in structure.sublayers)
    chosen = _choose(objective, state, structure, pushes, settings) if can_wait else None
    if pushes is not None:
        explored = objective.explore(pushes)
        plan.learn(explored.seen)
        report = replace(
            report,
            slopes=tuple(explored.slopes.tolist()),
            detour=detour_of(explored.seen) or report.detour,
            explored=_names(structure, pushes),
        )
        if not learn(state, structure, explored, objective.params, settings):
            return None, report
        del explored
    head, hidden = chosen or _choose(objective, state, structure, pushes, settings)

    head_slope, guessed_slope = head.slope(), hidden.slope()
    if not math.isfinite(head_slope + guessed_slope):
        return None, report
    if not (head_slope > 0 or guessed_slope > 0):
        return None, replace(report, reason="zero gradient")
    for index, new in (head.states | hidden.states).items():
        objective.states[index] = objective.states.get(index, {}) | new

    direction = Directions(1, head.direction.pieces | hidden.direction.pieces)
    known_slope = head_slope + objective.penalty_slope(hidden.direction)
    trial, slope = search(objective, state, direction, known_slope, settings.lr)
    state.failed = trial is None
    if settings.ucb:
        gaussian = report.slopes[: settings.directions and settings.directions - 1]
        report = replace(report, slopes=(*gaussian, slope), exploited=True)
    return trial, replace(report, reason="line search failed")


def _revise(plan: Plan, structure: Structure, state: MinibatchState, reading: Reading) -> None:
    """Correct the plan by what this batch showed of the sublayers' rows."""
    plan.learn(reading.seen)
    aligned = {structure.sublayers[n].key: by_token for n, by_token in reading.aligned.items()}
    for sublayer in (*structure.sublayers, *plan.structure.sublayers):
        sublayer.by_token = aligned.get(sublayer.key, sublayer.by_token) and not sublayer.pooled
    unmatched = {structure.sublayers[n].key for n in reading.unmatched}
    learnt = {key for key, known in state.responses.items() if known.matrix is not None}
    plan.structure.drop(unmatched - learnt, UNMATCHED)


def _names(structure: Structure, pushes: Pushes) -> tuple[str, ...]:
    keys = dict.fromkeys(structure.sublayers[n].key for taught in pushes.taught for n in taught)
    return tuple(structure.names.get(key, f"parameter {key}") for key in keys)


def _detour(reading: Reading) -> str | None:
    if reading.seen.out_of_memory:
        return "memory"
    if not reading.kept:
        return "inputs"
    if reading.seen.prefix_too_large:
        return "early blocks"
    return None if reading.skips else "no skip"


def _choose(
    objective: ClosureObjective,
    state: MinibatchState,
    structure: Structure,
    pushes: Pushes | None,
    settings: Settings,
) -> tuple[Estimate, Estimate]:
    """Return the head's direction, and the sublayers'."""
    guesses, shares = dict[int, Guess | None](), list[Tensor]()
    for number, sublayer in enumerate(structure.sublayers):
        response = state.responses.get(sublayer.key, Response())
        if settings.ucb and response.explained is not None:
            guesses[number] = response.best_arms
            shares.append(response.explained)
        elif not settings.ucb and pushes and [number] in pushes.taught:
            guesses[number] = None
            shares.append(torch.ones((), device=objective.params[sublayer.key].device))
    sublayers = [structure.sublayers[number] for number in guesses]
    guessing, by_sublayer = _weights(shares, structure)
    pairs = zip(sublayers, by_sublayer, strict=True)
    weights = {index: weight for sublayer, weight in pairs for index in sublayer.members}
    hidden = [layer for sublayer in sublayers for layer in sublayer.layers]
    rows = [index for sublayer in sublayers for index in sublayer.rows]
    sums = objective.oracle.sums(guesses)
    return (
        estimate(objective, structure.heads, structure.rows, sums, objective.states, {}),
        estimate(objective, hidden, rows, sums, objective.states, weights, guessing.mean_weight),
    )


def _weights(explained: list[Tensor], structure: Structure) -> tuple[Guessing, list[Tensor]]:
    """Return how to treat the guesses, and each sublayer's multiple of the rate.

    That grows with the share of the sublayer's tangents that its response has `explained`.
    """
    if not explained:
        return STEP.corrected, []
    shares = torch.stack([x.to(explained[0]) for x in explained]).clamp_min(1e-3)
    is_corrected = bool(structure.heads) or shares.max().item() > STEP.exact
    guessing = STEP.corrected if is_corrected else STEP.uncorrected
    weights = shares**guessing.reliability
    return guessing, list(guessing.speed * weights / weights.square().mean().sqrt())
