"""Take a step on a minibatch whose examples must share their directions.

It serves where the model's output cannot be read, and for the parameters outside linear layers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from .._constants import STEP
from .controller import Controller, Line, Part
from .objective import Objective
from .plan import Plan
from .report import Found, Trial
from .sampling import Sample, Sampler, take_sample
from .settings import Settings

DIRECTIONS = {True: 4, False: 8}  # by whether it is a language model
PATIENCE, HORIZON = 3, 8  # steps between two that exploit, and steps remembered
RARE = 1 / 32  # the share of the steps on all parameters, where cheaper blocks cover the model


@dataclass
class Block:
    """It holds parameters that take their steps together."""

    sampler: Sampler = field(default_factory=lambda: Sampler(patience=PATIENCE))
    credit: float = 0.0  # the steps it is owed
    controller: Controller = field(default_factory=Controller)


@dataclass
class SharedState:
    blocks: dict[str, Block] = field(default_factory=dict)


def shared_step(objective: Objective, state: SharedState, plan: Plan, settings: Settings) -> Found:
    """Find a step on the block whose turn it is.

    A tangent costs only the layers after the first one it touches, so a language model's steps go
    mostly to its head and its late layers.
    """
    cheap = {"head": plan.head, "late": plan.late}
    members = {name: ids for name, ids in cheap.items() if any(objective.rates[i] for i in ids)}
    rest = set(plan.used).difference(*members.values())
    covered = "late" in members or all(objective.params[index].ndim < 2 for index in rest)
    shares = dict.fromkeys(members, 1.0) | {"all": RARE if members and covered else 1.0}
    for name, share in shares.items():  # a smooth weighted round robin
        state.blocks.setdefault(name, Block()).credit += share / sum(shares.values())
    name = max(shares, key=lambda name: state.blocks[name].credit)
    state.blocks[name].credit -= 1
    return block_step(objective, state, name, members.get(name, plan.used), plan, settings)


def block_step(
    objective: Objective,
    state: SharedState,
    name: str,
    members: list[int],
    plan: Plan,
    settings: Settings,
) -> Found:
    block = state.blocks.setdefault(name, Block())
    count = DIRECTIONS[plan.language_model]
    sample = take_sample(objective, plan, members, block.sampler, settings, count)
    report = sample.report(objective.loss, name, "shared")
    if report.reason != "line search failed":
        return None, report
    # A new head makes the layers below it look flat, and a step as long as that would wreck them.
    movement = STEP.shared_movement if plan.language_model and name != "head" else math.inf
    # Slopes are measured at the groups' own `lr`, so the controller sees only their proportions.
    rate = max(objective.rates[index] for index in members)
    trial = _search(objective, block.controller, sample, rate * settings.lr, movement / rate)
    if settings.ucb and (estimate := sample.gaussian) is not None:
        block.sampler.remember(estimate.direction, estimate.slope, settings.window, HORIZON)
    return trial, report


def _search(
    objective: Objective, controller: Controller, sample: Sample, lr: float, movement: float
) -> Trial | None:
    """`movement` bounds how far the step that minimises a batch moves the layers' outputs."""
    gaussian = sample.gaussian
    found = {"bandit": sample.ucb, "gaussian": gaussian}
    norms = {name: x.direction.norm() for name, x in found.items() if x is not None}
    longest = math.inf if gaussian is None else movement * norms["gaussian"] / gaussian.size
    parts = [
        Part(name, x.direction, x.slope, longest / norms[name])
        for name, x in found.items()
        if x is not None and norms[name] > 0
    ]
    if not parts:
        return None
    unit_step = parts[-1].slope / norms[parts[-1].name]
    # Gaussian estimates are mostly noise, so they take half of the controller's share.
    return controller.search(Line(objective, parts), lr / 2, unit_step)
