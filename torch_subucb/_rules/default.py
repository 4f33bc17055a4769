"""Choose the rule for a step."""

from __future__ import annotations

import math
from dataclasses import replace

from .by_example.step import by_example_step
from .closure_objective import ClosureObjective
from .deterministic import deterministic_step
from .objective import Objective
from .paper import paper_step
from .report import Found, StepReport
from .settings import Settings
from .shared import block_step, shared_step
from .state import State

MOST_PROBATION = 10
_NO_LAYERS = (
    'rule="by-example" needs exact slopes, Gaussian directions, a linear module that trains, and '
    'a loss that comes from a linear output layer. Use rule="shared".'
)


def closure_step(objective: ClosureObjective, state: State, settings: Settings) -> Found:
    """Find a step. `state` is updated, and the parameters are not.

    The by-example rule serves if the first step finds linear modules that train.
    """
    if settings.rule == "paper":
        return paper_step(objective, state.paper, settings)
    if state.plan is not None and state.plan.trainable != list(objective.params):
        state.is_shared, state.others = False, []
    if state.others and settings.step % 2:
        return _on_others(objective, state, settings)
    is_allowed = allows_by_example(settings.rule, settings.sketch, exact=not objective.differencer)
    seen = objective.observe() if is_allowed and not state.is_shared else None
    if seen is not None:
        state.others = seen.structure.others if settings.rule == "adaptive" else []
        return by_example_step(objective, seen, state.by_example, settings)
    if settings.rule == "by-example":
        raise ValueError(_NO_LAYERS)
    trial, report = default_step(objective, state, settings)
    if is_allowed and math.isfinite(objective.loss):
        state.is_shared = not state.by_example.steps
        if objective.replay.model.linear:
            structure = objective.surveyor.latest
            objective.replay.detour = (
                "no layers" if structure and structure.outputs else "no output"
            )
    return trial, report


def allows_by_example(rule: str, sketch: str, *, exact: bool) -> bool:
    return rule in ("adaptive", "by-example") and sketch == "gaussian" and exact


def _on_others(objective: ClosureObjective, state: State, settings: Settings) -> Found:
    """Where the head is the only linear layer, the other parameters get every second step."""
    objective.replay.detour = "head alone"
    others = [index for index in state.others if objective.rates.get(index)]
    if not (others and _has_plan(objective, state, settings)):
        state.others = []
        return closure_step(objective, state, settings)
    return block_step(objective, state.shared, "all", others, state.plan, settings)


def _has_plan(objective: Objective, state: State, settings: Settings) -> bool:
    """Look at the closure again if that is due. A batch whose loss is not finite shows nothing."""
    if state.plan is not None and state.plan.holds(objective.params, settings.step):
        return True
    plan = objective.make_plan(state.plan)
    state.plan = plan or state.plan
    return plan is not None


def default_step(objective: Objective, state: State, settings: Settings) -> Found:
    """Find a step along directions in the parameters, which all examples share."""
    objective.last_loss, objective.may_be_flat = state.last_loss, True
    if not _has_plan(objective, state, settings):
        objective.evaluate()
        return None, StepReport("non-finite loss", objective.loss)
    if settings.rule == "algorithm-3":
        return paper_step(objective, state.paper, settings, plan=state.plan)
    if settings.rule == "shared":
        return shared_step(objective, state.shared, state.plan, settings)
    if settings.rule == "deterministic":
        found = deterministic_step(objective, state.deterministic, state.plan, settings)
        assert found is not None
        return found[0], replace(found[1], deterministic=True)
    return _adaptive_step(objective, state, settings)


def _adaptive_step(objective: Objective, state: State, settings: Settings) -> Found:
    """An objective counts as deterministic while each step begins where the last one ended."""
    if state.probation == 1 and state.last_loss is not None:
        objective.evaluate()  # this step decides
    objective.steady = state.probation == 0 or (state.probation == 1 and objective.unchanged)
    found = None
    if objective.steady:
        found = deterministic_step(objective, state.deterministic, state.plan, settings)
    if found is None:
        objective.steady = False
        found = shared_step(objective, state.shared, state.plan, settings)
    trial, report = found
    if state.probation and report.reason == "zero gradient":
        state.last_loss = None  # where rewards tie, every batch has a loss of 0
    elif math.isfinite(objective.loss):
        if state.last_loss is not None:
            change = -1 if objective.unchanged else 2
            state.probation = min(max(state.probation + change, 0), MOST_PROBATION)
        penalty = objective.penalty_change(trial.step) if trial else 0.0
        state.last_loss = trial.value - penalty if trial else objective.loss
    return trial, replace(report, deterministic=state.probation == 0)
