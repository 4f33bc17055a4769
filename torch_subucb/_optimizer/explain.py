"""Tell the optimizer's user what it does: by a description on request, and by warnings unasked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch

from .._hooks.model import Model
from .._hooks.structure import Structure
from .._rules.closure_objective import ClosureObjective
from .._rules.default import allows_by_example
from .._rules.report import StepReport, Trial
from .._rules.state import State
from .._tensors import tensors_in
from .description import Description

_EARLY = 8  # steps; near its minimum any penalty trades evenly with the loss
_VISIBLE = 0.01  # of the loss
_PENALTY = (
    "The penalty of weight_decay outweighs the loss, so steps will shrink the weights more "
    "than they fit the data. It is λ of ½ λ ‖θ‖², as in SGD: AdamW's value is far too large here."
)
_STALLED = (
    "The training loss has not fallen over the latest half of the run, so the run has converged or "
    "stalled. If there is more to learn, put adapters on every linear layer "
    "(`torch_subucb.linear_targets`), and raise their rank or the batch size."
)


def described(
    model: Model,
    structure: Structure | None,
    params: Mapping[int, torch.Tensor],
    groups: Mapping[int, dict[str, Any]],
    state: State,
    stored: list[Any],
) -> Description:
    """`structure` is None where the rule takes no survey. `stored` is all the optimizer's state."""
    options, found = next(iter(groups.values())), structure or Structure("sublayer")
    rule = {"paper": "algorithm-3"}.get(options["rule"], options["rule"])
    used = found.used if structure else state.plan.used if state.plan else params
    moving = set(params if rule == "algorithm-3" else used)
    if found.members and allows_by_example(
        rule, options["sketch"], exact=options["oracle"] == "jvp"
    ):
        moving, rule = found.members.union(found.others if rule == "adaptive" else ()), "by-example"
    else:
        found = Structure("sublayer", reasons=found.reasons)
    if rule == "adaptive":
        rule = "shared" if state.probation else "deterministic"
    names = {index: model.parameter_name(param, index) for index, param in params.items()}
    reasons = {
        i: found.reasons.get(i, "it has no part in the loss") for i in params.keys() - moving
    }
    reasons |= {index: "its group's lr is 0" for index in params if not groups[index]["lr"]}
    return Description(
        output=tuple(dict.fromkeys(found.output_names)),
        trained=tuple(name for index, name in names.items() if index not in reasons),
        untrained={name: reasons[index] for index, name in names.items() if index in reasons},
        prefix=tuple(map(model.name, found.frozen if found.skips is not False else ())),
        kernels=tuple(x.name for x in model.linear.values() if x.is_quantised),
        differenced=tuple(sorted(model.differenced)),
        weight_bytes=sum(linear.nbytes for linear in model.linear.values()),
        state_bytes=sum({id(x): x.nbytes for x in tensors_in(stored)}.values()),
        rule=rule,
    )


def notes(
    objective: ClosureObjective, state: State, report: StepReport, trial: Trial | None, step: int
) -> list[str]:
    """Return what this step found that its user should hear of."""
    learns = math.isfinite(report.loss) and report.slopes and not report.deterministic
    found = [_STALLED] if learns and state.progress.has_stalled(report.loss) else []
    return [*found, _PENALTY] if _penalty_outweighs(objective, report, trial, step) else found


def _penalty_outweighs(
    objective: ClosureObjective, report: StepReport, trial: Trial | None, step: int
) -> bool:
    """At the start its size counts, and in the early steps how much more than the loss it moves."""
    if not objective.decay or step >= _EARLY:
        return False
    if step == 0:
        norms = {i: torch.linalg.vector_norm(objective.params[i]).item() for i in objective.decay}
        return sum(objective.decay[i] / 2 * norms[i] ** 2 for i in norms) > abs(report.loss)
    if trial is None or report.new_loss is None or report.deterministic:
        return False
    moved = abs(trial.value - report.new_loss)
    return moved > max(abs(report.loss - report.new_loss), _VISIBLE * abs(report.loss))
