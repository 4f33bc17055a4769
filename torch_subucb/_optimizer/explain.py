"""What the optimizer tells its user: a description on request, and warnings unasked."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from .._oracle.duals import tensors_in
from .._oracle.structure import Structure
from .._structure.description import Description
from .._structure.overrides import Overrides
from .closure_objective import ClosureObjective
from .plan import Plan
from .report import REPEATED, UNMATCHED, StepReport, Trial, differences_warning
from .rules.default import allows_by_example, leaves_rest_to_shared_rule
from .rules.minibatch.budget import affordable
from .schema import to_plain
from .settings import Settings
from .state import State

_MOST_NAMED = 3
_EARLY = 8  # steps; near its minimum any penalty trades evenly with the loss
_VISIBLE = 0.01  # of the loss
_PENALTY = (
    "The penalty of weight_decay outweighs the loss, so steps will shrink the weights more "
    "than they fit the data. It is λ of ½ λ ‖θ‖², as in SGD: AdamW's value is far too large here."
)
_UNMATCHED = (
    "Some layers see rows that cannot be matched with the batch's examples, as an expert's are, so "
    "they do not train. `describe()` names them."
)
_STALLED = (
    "The training loss has not fallen over the latest half of the run, so the run has converged or "
    "stalled. If there is more to learn, put adapters on every linear layer "
    "(`torch_subucb.linear_targets`), and raise their rank or the batch size."
)


def described(
    state: State,
    own_states: Sequence[dict[str, Any]],
    rates: Mapping[int, float],
    options: Mapping[str, Any],
    overrides: Overrides,
    latest: str | None,
) -> Description:
    """`rates` are the trainable parameters', and `latest` is the last step's rule, if known."""
    plan = state.plan or Plan(list(rates), [], [], {}, language_model=False, weight_bytes=0)
    rates, is_paper = defaultdict(float, rates), options["rule"] in ("paper", "algorithm-3")
    pinned = {"adaptive": None, "paper": "algorithm-3"}.get(options["rule"], options["rule"])
    allowed = allows_by_example(options["sketch"], exact=options["oracle"] == "jvp")
    by_layer = allowed and pinned in (None, "by-example")
    whole = plan.structure
    chosen = affordable(plan, rates, overrides.memory) if by_layer else Structure()
    shares = not chosen.members or leaves_rest_to_shared_rule(chosen)
    shares = (shares or "deterministic" in state.gains) and pinned != "by-example"
    moving = chosen.members.union(plan.trainable if is_paper else plan.used if shares else ())
    moving = {index for index in moving if rates[index]}

    def reason(index: int) -> str:
        if not rates[index]:
            return "its group's lr is 0"
        if index in whole.members:
            return "later blocks use up the `memory` budget"
        return whole.reasons.get(index, "the closure has yet to be surveyed")

    def name(index: int) -> str:
        return whole.names.get(index, f"parameter {index}")

    first = min((x.blocks_before for x in chosen.sublayers), default=len(whole.blocks))
    blocks = whole.blocks[:first] if overrides.skip_prefix and chosen.members else []
    outputs = whole.outputs if by_layer else []
    heads = [output for output in outputs if not output.joins]
    held = {id(x): x.nbytes for x in tensors_in([to_plain(state), *own_states])}
    return Description(
        output=tuple(dict.fromkeys(output.name for output in heads or outputs)),
        trained=tuple(map(name, sorted(moving))),
        untrained={name(i): reason(i) for i in plan.trainable if i not in moving},
        prefix=tuple(block for block in dict.fromkeys(blocks) if block in chosen.frozen_blocks),
        kernels=tuple(whole.kernels),
        differenced=tuple(whole.differenced),
        weight_bytes=plan.weight_bytes,
        state_bytes=sum(held.values()),
        rule=pinned or latest or ("by-example" if chosen.members else "shared"),
    )


def notes(
    objective: ClosureObjective,
    state: State,
    report: StepReport,
    trial: Trial | None,
    settings: Settings,
) -> list[str]:
    """What this step found that its user should hear of."""
    found = [differences_warning([name]) for name in sorted(objective.differenced)]
    if objective.surveyed and (survey := objective.survey()).blocked:
        named = [
            f"`{survey.structure.names[index]}` ({cause})"
            for index, cause in survey.blocked.items()
        ]
        more = f" and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
        found.append(
            f"These parameters change the loss but get no slope, so they will not train: "
            f"{', '.join(named[:_MOST_NAMED])}{more}. Put the code that blocks them in a module of "
            "its own, give it a rule with `torch_subucb.register_rule`, or freeze them."
        )
    reasons = state.plan.structure.reasons.values() if state.plan else ()
    found += [_UNMATCHED] * (UNMATCHED in reasons)
    learns = math.isfinite(report.loss) and report.slopes and not report.deterministic
    found += [_STALLED] if learns and state.progress.has_stalled(report.loss) else []
    if report.rule == "deterministic" and "minibatch" in state.gains and state.plan is not None:
        by_example = affordable(state.plan, objective.rates, settings.memory)
        found += [REPEATED] * (not by_example.members.issuperset(state.plan.used))
    return found + [_PENALTY] * _penalty_outweighs(objective, report, trial, settings.step)


def _penalty_outweighs(
    objective: ClosureObjective, report: StepReport, trial: Trial | None, step: int
) -> bool:
    """At the start by its size, and in the early steps by how much more than the loss it moves."""
    if not objective.decay or step >= _EARLY:
        return False
    if step == 0:
        norms = {i: torch.linalg.vector_norm(objective.params[i]).item() for i in objective.decay}
        return sum(objective.decay[i] / 2 * norms[i] ** 2 for i in norms) > abs(report.loss)
    if trial is None or report.new_loss is None or report.deterministic:
        return False
    moved = abs(trial.value - report.new_loss)
    return moved > max(abs(report.loss - report.new_loss), _VISIBLE * abs(report.loss))
