"""Choose the rule for a step of the default optimizer."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from ..._oracle.errors import ForwardModeError
from ..._oracle.structure import Structure
from ..closure_objective import ClosureObjective
from ..objective import Objective
from ..plan import Plan, make_plan
from ..report import Found, StepReport
from ..settings import Settings
from ..state import State
from .deterministic import deterministic_step
from .minibatch.budget import affordable
from .minibatch.step import minibatch_step
from .paper import paper_step
from .shared import block_step, shared_step

MOST_PROBATION = 10
RETRY = 8  # steps after which a deterministic objective tries the rule that paid less


def default_step(objective: Objective, state: State, settings: Settings) -> Found:
    """Find a step. `state` is updated; the parameters are not."""
    objective.last_loss = state.last_loss
    if state.plan is None or not state.plan.holds(objective.params, settings.step):
        survey(objective, state)
        if state.plan is None or not math.isfinite(objective.loss):
            return None, StepReport("non-finite loss", objective.loss)
    if settings.rule != "adaptive":
        return _pinned_step(objective, state, settings)
    if state.probation == 1 and state.last_loss is not None and math.isnan(objective.loss):
        objective.evaluate()  # this step decides
    steady = state.probation == 0 or (state.probation == 1 and objective.unchanged)
    objective.steady = steady

    found = _steady_step(objective, state, settings) if steady else None
    if found is None:
        objective.steady = False
        found = _changing_step(objective, state, settings)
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


def _pinned_step(objective: Objective, state: State, settings: Settings) -> Found:
    plan = state.plan
    assert plan is not None
    if settings.rule == "algorithm-3":
        return paper_step(objective, state.paper, settings, plan=plan)
    if settings.rule == "shared":
        return shared_step(objective, state.shared, plan, settings)
    if settings.rule == "deterministic":
        found = deterministic_step(objective, state.deterministic, plan, settings)
        assert found is not None
        return found[0], replace(found[1], deterministic=True)
    if _reads_outputs(objective, plan, settings):
        assert isinstance(objective, ClosureObjective)
        if found := minibatch_step(objective, state.minibatch, plan, settings):
            return found
    if isinstance(objective, ClosureObjective) and not objective.surveyed:
        survey(objective, state)  # this closure may not be the one that was surveyed
        return _pinned_step(objective, state, settings)
    raise ValueError(
        'rule="by-example" needs exact slopes, Gaussian directions, a linear layer that trains, '
        'and a loss that comes from a linear output layer. Use rule="shared".'
    )


def survey(objective: Objective, state: State) -> None:
    """Look at the closure, and plan anew."""
    seen, old = objective.survey(), state.plan
    if not math.isfinite(objective.loss):
        return
    if seen.constant and old is None:
        raise ForwardModeError.of_constant(next(iter(seen.blocked.values()), None))
    state.plan = make_plan(seen, objective.params, old)
    if old is not None and old.trainable == state.plan.trainable and seen.structure.outputs:
        state.plan.structure = seen.structure.besides(old.structure, seen.read)


def allows_by_example(sketch: str, *, exact: bool) -> bool:
    """Whether the user's options leave that rule the Gaussian directions and slopes it needs."""
    return exact and sketch == "gaussian"


def _reads_outputs(objective: Objective, plan: Plan, settings: Settings) -> bool:
    return (
        isinstance(objective, ClosureObjective)
        and allows_by_example(settings.sketch, exact=objective.differencer is None)
        and bool(affordable(plan, objective.rates, settings.memory).members)
    )


def _steady_step(objective: Objective, state: State, settings: Settings) -> Found | None:
    """A model's layers may serve a fixed batch better than a full search does: take what pays."""
    plan = state.plan
    assert plan is not None
    if not _reads_outputs(objective, plan, settings):
        return deterministic_step(objective, state.deterministic, plan, settings)
    assert isinstance(objective, ClosureObjective)
    gains = state.gains
    name = max(("minibatch", "deterministic"), key=lambda name: gains.get(name, math.inf))
    if settings.step % RETRY == 0 and len(gains) == 2:
        name = min(gains, key=gains.__getitem__)
    if name == "minibatch":
        found = minibatch_step(objective, state.minibatch, plan, settings)
    else:
        found = deterministic_step(objective, state.deterministic, plan, settings)
    if found is not None:
        fall = objective.loss - found[0].value if found[0] else 0.0
        gains[name] = fall / objective.oracle.replay.calls
    return found


def leaves_rest_to_shared_rule(structure: Structure) -> bool:
    """Where the head is the only linear layer, the other parameters join some of its steps."""
    return not (structure.chosen or structure.sublayers)


def _changing_step(objective: Objective, state: State, settings: Settings) -> Found:
    plan = state.plan
    assert plan is not None
    if not _reads_outputs(objective, plan, settings):
        trial, report = shared_step(objective, state.shared, plan, settings)
        return trial, replace(
            report, detour=_why_shared(objective, plan, settings) or report.detour
        )
    assert isinstance(objective, ClosureObjective)
    structure = affordable(plan, objective.rates, settings.memory)
    rest = [i for i in sorted(set(plan.used) - structure.members) if objective.rates[i]]
    found = minibatch_step(objective, state.minibatch, plan, settings)
    if found is not None and rest and leaves_rest_to_shared_rule(structure):
        step = partial(block_step, objective, state.shared, "all", rest, plan, settings)
        return state.turns.joined(objective, found, step)
    if found is None and not objective.surveyed:  # this closure is not the one that was surveyed
        survey(objective, state)
        assert state.plan is not None
        result = _changing_step(objective, state, settings)
        if not state.plan.structure.outputs:  # an odd batch must not slow the next
            state.plan.structure = plan.structure
        return result
    if found is None:
        trial, report = shared_step(objective, state.shared, plan, settings)
        return trial, replace(report, detour="no output")
    return found


def _why_shared(objective: Objective, plan: Plan, settings: Settings) -> str | None:
    """The user chose finite differences and other sketches, and a bare function has no layers."""
    allowed = allows_by_example(settings.sketch, exact=objective.differencer is None)
    if not (allowed and plan.weight_bytes):
        return None
    plan.outdated |= not plan.structure.outputs and (settings.step + 1).bit_count() == 1
    return "no layers" if plan.structure.outputs else "no output"
