"""One plain pass that learns how a closure uses the parameters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from .._directions.moves import Move
from .._directions.streams import generator, normal
from .._oracle.duals import graph_leaves
from .._oracle.kernels.opaque import typical_size
from .._oracle.passes.trial import trial_loss
from .._oracle.replay.replay import Replay
from .._oracle.structure import Structure
from .layers import structure_of
from .overrides import Overrides
from .surveyor import Surveyor


@dataclass
class Survey:
    """What the pass saw. Parameters are named by index."""

    used: list[int] = field(default_factory=list)
    hidden_use: bool = False
    input_sums: dict[int, Tensor] = field(default_factory=dict)  # of weights only `F.linear` reads
    read: set[int] = field(default_factory=set)
    late: list[int] = field(default_factory=list)  # those of the late blocks
    layers: int = 0
    weight_bytes: int = 0
    weights: int = 0  # their number, which quantising does not change
    reads_tokens: bool = False
    pooled: list[int] = field(default_factory=list)  # weights that see one row for each example
    activations: Counter[int] = field(default_factory=Counter)  # how often each size occurred
    structure: Structure = field(default_factory=Structure)
    lift_no_grad: bool = False
    blocked: dict[int, str] = field(default_factory=dict)  # what keeps each from having a slope
    constant: bool = False  # whether the loss has a slope along none


def survey_closure(
    replay: Replay, *, differentiable: bool, overrides: Overrides | None = None
) -> tuple[Tensor, Survey]:
    """The loss, and what its evaluation showed."""
    replay.findings = replace(replay.findings, surveyed=True)
    params, classifier = replay.params, replay.survey()
    run = partial(replay.run, partial(Surveyor, follows=differentiable), None, classifier)
    with saved_tensors_hooks(lambda _: None, lambda _: torch.empty(0)):
        loss, seen = replay.differentiate(run, lambda x, _: differentiable and not x.requires_grad)
    survey = Survey(
        hidden_use=seen.hidden_use,
        read=set(seen.touched),
        layers=seen.weights.layers,
        weight_bytes=seen.weights.total,
        weights=seen.weights.count,
        reads_tokens=seen.reads_tokens,
        pooled=seen.pooled,
        activations=seen.activations,
        lift_no_grad=replay.lift_no_grad,
    )
    used: Collection[int] = seen.touched
    if differentiable:
        for traits in (targets := seen.wiring.targets(loss)):
            classifier.revise(traits, affine=None, width=None)
        if targets:
            return survey_closure(replay, differentiable=True, overrides=overrides)
        leaves = graph_leaves(loss.grad_fn)
        used = [index for index in params if id(params[index]) in leaves]
        survey.constant = not used
        in_use, early = {i: params[i] for i in used}, seen.blocks.split(used)[0]
        survey.structure = structure_of(seen.wiring, loss, in_use, early, overrides or Overrides())
        survey.blocked = _blocked(replay, seen, loss, used)
    else:
        survey.hidden_use |= not used
    survey.used = sorted(params if survey.hidden_use else used or seen.touched or params)
    survey.late = sorted(seen.blocks.split(survey.used)[1].intersection(survey.used))
    linear = set(survey.used) - seen.other_uses
    survey.input_sums = {i: sums for i, sums in seen.input_sums.items() if i in linear}
    _name(survey, seen, replay)
    return loss.detach().clone(), survey


def _blocked(replay: Replay, seen: Surveyor, loss: Tensor, used: Collection[int]) -> dict[int, str]:
    """The parameters that have no slope, though moving them changes the loss."""
    unused = {id(replay.params[i]): i for i in replay.params.keys() - set(used)}
    found, visited = dict[int, str](), set[object]()
    for node, cause in seen.blockers if unused else ():
        leaves = {node} if isinstance(node, int) else graph_leaves(node, visited)
        for leaf in leaves & unused.keys():
            found.setdefault(unused[leaf], cause)
    if not (found and used):
        return found

    def moved(index: int) -> Tensor:
        param = replay.params[index].detach()
        noise = normal(tuple(param.shape), generator(index, param.device), param)
        return param + (noise * typical_size(param).clamp_max(0.1)).to(param)

    constants, replay.constants = replay.constants, None
    try:
        after = trial_loss(replay, Move(found.keys(), moved), in_place=True)
    finally:
        replay.constants = constants
    return {} if torch.allclose(after.to(loss), loss.detach(), atol=0, equal_nan=True) else found


def _name(survey: Survey, seen: Surveyor, replay: Replay) -> None:
    structure, members = survey.structure, survey.structure.members
    structure.blocks, structure.kernels = seen.blocks.names, list(seen.kernels)
    indices, names = {id(param): index for index, param in replay.params.items()}, dict[int, str]()
    for block, ids in seen.blocks.reads.items():
        structure.reads[block] = sorted(indices[x] for x in ids if x in indices)
    for root in seen.roots:
        for name, tensor in root.named_parameters():
            names.setdefault(
                id(tensor), f"{type(root).__name__}.{name}" if len(seen.roots) > 1 else name
            )
    for index, param in replay.params.items():
        structure.names[index] = names.get(id(param), f"parameter {index}")
        if index in survey.blocked:
            structure.reasons[index] = f"it gets no slope: {survey.blocked[index]}"
        elif index not in survey.used:
            structure.reasons[index] = "it has no part in the loss"
        elif index not in members:
            structure.reasons.setdefault(index, "it is in no linear layer")
