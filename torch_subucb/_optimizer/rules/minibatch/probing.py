"""Choose what the observing pass measures, and teach the bandits what it found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...._bandit.exploration import Option, afford_directions, choose_directions
from ...._bandit.response import Response
from ...._constants import STEP
from ...._directions.batch import Params
from ...._directions.noise import KEYS, KeyedNoise
from ...._directions.streams import derive, working_dtype
from ...._oracle.passes.observation import Reading
from ...._oracle.passes.records import Probe
from ...._oracle.structure import Layer, Structure
from ...plan import Plan
from ...settings import Settings
from .state import MinibatchState


def affordable(plan: Plan, rates: Mapping[int, float]) -> Structure:
    """The plan's structure, with the latest hidden layers whose bandits fit in memory."""

    def trains(layer: Layer) -> bool:
        return any(rates[index] for index in layer.members)

    structure, hidden = plan.structure, list[Layer]()
    candidates = list(filter(trains, structure.hidden))
    if structure.chosen:
        return replace(structure, heads=list(filter(trains, structure.heads)), hidden=candidates)
    if plan.short_answers:
        # Other layers learn only from the answer's tokens, and values from all that it attends to.
        candidates = [x for x in candidates if x.groups or not x.by_token] or candidates
    room = max(STEP.state_share * plan.weight_bytes, STEP.least_room)
    for layer in reversed(candidates):
        covariance = layer.inputs**2 if layer.inputs <= STEP.whole_covariance else layer.inputs
        room -= torch.float32.itemsize * (layer.width * layer.outputs + covariance)
        if room < 0 and hidden:
            break
        hidden.insert(0, layer)
    return replace(structure, heads=list(filter(trains, structure.heads)), hidden=hidden)


def choose_probe(
    structure: Structure, state: MinibatchState, plan: Plan, settings: Settings
) -> Probe:
    momentum, due = state.hidden.momentum, state.steps % (2 if state.steps < STEP.early else 4) == 1
    along = momentum if due and momentum and momentum.pieces else None
    known = [(x, state.responses.get(x.weight, Response())) for x in structure.hidden]
    # Each direction of a pass costs as much as its earliest, and none is earlier than the momentum.
    floor = max((x.cost for x, response in known if response.samples and along), default=0.0)
    options = [
        Option(response, x.outputs, state.rows, max(x.cost, floor), x.joins_stream)
        for x, response in known
    ]
    if settings.directions is not None:
        count = settings.directions - settings.ucb
        explore = choose_directions(options, most=max(count, 1), least=count)
    elif settings.ucb:
        explore, state.allowance = afford_directions(options, state.allowance)
    else:  # without the bandit, a step trains only the layers that it explores
        explore = choose_directions(options, most=STEP.most_directions, least=STEP.most_directions)
    longest = max((layer.outputs for layer in structure.hidden), default=0)
    room = int(max(STEP.inputs_share * plan.weight_bytes, STEP.least_room))
    moving = structure.members.union(momentum.pieces if momentum else ())
    spare = 0 if explore else _step_bytes(structure, plan.outputs // max(state.steps, 1))
    return Probe(
        structure,
        explore,
        KeyedNoise(derive(settings.seed, "lanes"), longest),
        along,
        settings.chunk_size or plan.chunk(to_loss=False),
        room=room + spare,
        moving=moving if settings.skip_prefix else None,
        prefix_room=room,
    )


def _step_bytes(structure: Structure, rows: int) -> int:
    """A trial will hold the step as factors. Until then, the layers' inputs may take as much."""
    whole = [x for x in structure.heads + structure.hidden if x.down is None]
    sizes = (min(rows, x.inputs, x.outputs) * (x.inputs + x.outputs) for x in whole)
    return torch.float32.itemsize * sum(sizes)


def learn(state: MinibatchState, probe: Probe, reading: Reading, params: Params) -> bool:
    """Teach the bandits this step's samples, unless one of them is not finite."""
    responses = {index: response.aged() for index, response in state.responses.items()}
    layers = [probe.structure.hidden[number] for number in probe.explore]
    found = _distinct(reading.samples, [params[layer.weight] for layer in layers])
    if found is None:
        return False
    for direction, layer in enumerate(layers):
        known = responses.get(layer.weight, Response())
        if direction not in found:  # its rows did not line up with the output's, or it did not run
            share = 1 / 2 if layer.weight in reading.seen.touched else STEP.absent
            responses[layer.weight] = replace(known, variance=share * known.variance)
            continue
        keys, tangents = found[direction]
        arms = probe.noise.draw(direction, keys, layer.outputs, tangents)
        responses[layer.weight], state.rows = known.updated(arms, tangents), len(keys)
    state.responses = responses
    for number, aligned in reading.aligned.items():
        probe.structure.hidden[number].by_token = aligned
    return True


def _distinct(
    directions: list[list[tuple[Tensor, Tensor]]], likes: list[Tensor]
) -> dict[int, tuple[Tensor, Tensor]] | None:
    """By direction, each key once, with the mean of its tangents. None if one is not finite.

    All the directions' keys go to the CPU together, because each read waits for the device.
    """
    tangents = {
        direction: torch.cat([rows.to(like.device, working_dtype(like)) for _, rows in samples])
        for direction, (samples, like) in enumerate(zip(directions, likes, strict=True))
        if sum(len(keys) for keys, _ in samples)
    }
    if not tangents:
        return {}
    device = likes[0].device
    finite = torch.stack([rows.isfinite().all().to(device) for rows in tangents.values()]).all()
    keys = [
        own.to(device) + direction * KEYS
        for direction in tangents
        for own, _ in directions[direction]
    ]
    read = torch.cat([finite[None], *keys]).cpu()
    if not read[0]:
        return None
    distinct, which, repeats = read[1:].unique(return_inverse=True, return_counts=True)
    sizes = (distinct // KEYS).unique(return_counts=True)[1].tolist()
    together = torch.cat([distinct % KEYS, repeats, which]).to(device)
    distinct, repeats, which = together.split([len(distinct), len(distinct), len(which)])
    found, first_key, first_row = {}, 0, 0
    for (direction, rows), size in zip(tangents.items(), sizes, strict=True):
        own, owners = slice(first_key, first_key + size), which[first_row : first_row + len(rows)]
        totals = rows.new_zeros(size, rows.shape[1])
        totals.index_add_(0, (owners - first_key).to(rows.device), rows)
        found[direction] = distinct[own], totals / repeats[own, None].to(rows.device)
        first_key, first_row = own.stop, first_row + len(rows)
    return found
