"""Choose what the observing pass measures, and teach the bandits what it found."""

from __future__ import annotations

from dataclasses import replace
from itertools import takewhile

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
from ...._oracle.structure import Structure
from ...plan import LOOK_AGAIN, Plan
from ...settings import Settings
from .budget import budget_of, held_bytes
from .state import MinibatchState


def choose_probe(
    structure: Structure, state: MinibatchState, plan: Plan, settings: Settings
) -> Probe:
    sublayers = structure.sublayers
    options = [
        Option(
            state.responses.get(x.key, Response()),
            x.outputs,
            state.rows,
            x.cost,
            x.joins,
            state.misses.get(x.key, 0),
        )
        for x in sublayers
    ]
    if settings.directions is not None:
        count = settings.directions - settings.ucb
        explore = choose_directions(options, max(count, 1))
    elif settings.ucb:
        explore, state.allowance = afford_directions(options, state.allowance)
    else:  # without the bandit, a step trains only the sublayers that it explores
        explore = choose_directions(options, STEP.directions)
    free_bytes = max(budget_of(plan, settings.memory) - sum(map(held_bytes, sublayers)), 0)
    if not explore:
        structure = replace(
            structure, sublayers=[x for x in sublayers if x.key not in state.resting]
        )
    return Probe(
        structure,
        explore,
        KeyedNoise(derive(settings.seed, "lanes"), max((x.outputs for x in sublayers), default=0)),
        settings.chunk_size or plan.chunk(to_loss=False),
        free_bytes=free_bytes,
        skip_prefix=settings.skip_prefix,
        prefix_bytes=free_bytes,
        check_prefix=settings.step % LOOK_AGAIN == 0,
        writers=state.writers,
    )


def learn(
    state: MinibatchState, probe: Probe, reading: Reading, params: Params, settings: Settings
) -> bool:
    """Teach the bandits this step's samples, unless one of them is not finite."""
    responses = {
        index: response.aged(settings.window) for index, response in state.responses.items()
    }
    layers = [probe.structure.sublayers[number] for number in probe.explore]
    found = _distinct(reading.samples, [params[layer.key] for layer in layers])
    if found is None:
        return False
    for number in reading.aligned:
        state.misses.pop(probe.structure.sublayers[number].key, None)
    for direction, layer in enumerate(layers):
        known = responses.get(layer.key, Response())
        if direction not in found:
            state.misses[layer.key] = state.misses.get(layer.key, 0) + 1
            continue
        keys, tangents = found[direction]
        arms = probe.noise.draw(direction, keys, layer.outputs, tangents)
        responses[layer.key], state.rows = known.updated(arms, tangents), len(keys)
    state.responses = responses
    if probe.explore:
        state.resting = _negligible(probe.structure, responses)
    return True


def _negligible(structure: Structure, responses: dict[int, Response]) -> list[int]:
    """The earliest sublayers, which cost the most, while they weigh next to nothing together.

    Layers and rows that the user has named are never among them.
    """
    known = [responses.get(x.key, Response()) for x in structure.sublayers]
    if structure.chosen or any(x.energy is None for x in known):
        return []
    first = known[0].weight
    sums = torch.stack([x.weight.to(first) for x in known]).cumsum(0)
    count = int((sums < STEP.negligible * sums[-1]).sum())
    return [x.key for x in takewhile(lambda x: not x.rows, structure.sublayers[:count])]


def doubt(state: MinibatchState) -> None:
    """A guess was uphill, so training has changed the responses: forget sooner, and explore."""
    state.responses = {key: known.aged(STEP.window) for key, known in state.responses.items()}
    state.allowance += STEP.directions / 2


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
        keys.to(device) + direction * KEYS
        for direction in tangents
        for keys, _ in directions[direction]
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
        span, owners = slice(first_key, first_key + size), which[first_row : first_row + len(rows)]
        totals = rows.new_zeros(size, rows.shape[1])
        totals.index_add_(0, (owners - first_key).to(rows.device), rows)
        found[direction] = distinct[span], totals / repeats[span, None].to(rows.device)
        first_key, first_row = span.stop, first_row + len(rows)
    return found
