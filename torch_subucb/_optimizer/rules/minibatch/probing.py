"""Choose what a step's passes measure, and teach the bandits what they found."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import torch
from torch import Tensor

from ...._bandit.exploration import count_directions, is_due, least_explored
from ...._bandit.response import Response, Samples
from ...._constants import STEP
from ...._directions.batch import Params
from ...._directions.noise import KeyedNoise
from ...._directions.streams import derive, working_dtype
from ...._oracle.passes.observation import Explored
from ...._oracle.passes.records import Probe, Pushes
from ...._oracle.structure import Structure
from ...plan import LOOK_AGAIN, Plan
from ...settings import Settings
from .budget import budget_of, held_bytes
from .state import MinibatchState


def choose_probe(
    structure: Structure, state: MinibatchState, plan: Plan, settings: Settings
) -> Probe:
    held = sum(map(held_bytes, structure.sublayers))
    free_bytes = max(budget_of(plan, settings.memory) - held, 0)
    return Probe(
        structure,
        free_bytes=free_bytes,
        skip_prefix=settings.skip_prefix,
        prefix_bytes=free_bytes,
        check_prefix=settings.step % LOOK_AGAIN == 0,
        writers=state.writers,
    )


def choose_pushes(
    structure: Structure, state: MinibatchState, plan: Plan, settings: Settings, rows: int
) -> Pushes | None:
    """Return None if this step does not explore. The loss depends on that many `rows` of h."""
    sublayers, streams = structure.sublayers, _streams(structure, ucb=settings.ucb)
    known = [state.responses.get(x.key, Response()) for x in sublayers]
    spent = [min(known[number].directions for number in stream) for stream in streams]
    if settings.directions is not None:
        count = max(settings.directions - settings.ucb, 1)
    elif not settings.ucb:  # without the bandit, a step trains only the sublayers that it explores
        count = STEP.directions
    elif (
        state.failed
        or is_due(settings.seed, state.steps)
        or any(own.is_young(x.outputs) for own, x in zip(known, sublayers, strict=True))
    ):
        count = count_directions([sublayers[stream[0]].outputs for stream in streams], rows)
    else:
        count = 0
    if not (count and streams):
        return None
    return Pushes(
        [streams[number] for number in least_explored(spent, count)],
        KeyedNoise(derive(settings.seed, "lanes"), max(x.outputs for x in sublayers)),
        settings.chunk_size or plan.chunk(to_loss=False),
    )


def _streams(structure: Structure, *, ucb: bool) -> list[list[int]]:
    """Return the numbers of the sublayers, in the groups that one direction teaches."""
    groups = defaultdict[tuple[bool, int | None], list[int]](list)
    for number, sublayer in enumerate(structure.sublayers):
        shares = ucb and sublayer.by_token and sublayer.stream is not None
        groups[shares, sublayer.stream if shares else sublayer.key].append(number)
    return list(groups.values())


def learn(
    state: MinibatchState,
    structure: Structure,
    explored: Explored,
    params: Params,
    settings: Settings,
) -> bool:
    """Teach the bandits this step's samples, unless one of them is not finite."""
    responses, totals = dict(state.responses), [explored.slopes.sum()]
    for (_, number), parts in explored.samples.items():
        key = structure.sublayers[number].key
        known = responses.get(key, Response())
        known = replace(known, directions=known.directions + 1)
        if settings.ucb and any(len(part.pushes) for part in parts):
            samples = _joined(parts, params[key])
            known = known.updated(samples, settings.window)
            totals.append(samples.tangents.sum() + samples.pushes.sum())
        responses[key] = known
    if not torch.stack([x.float().to(totals[-1].device) for x in totals]).isfinite().all():
        return False
    state.responses = responses
    return True


def _joined(parts: list[Samples], like: Tensor) -> Samples:
    """Join the samples of micro-batches and ranks, on the device of the parameter `like`."""

    def joined(tensors: list[Tensor]) -> Tensor:
        return torch.cat([x.to(like.device, working_dtype(like)) for x in tensors])

    pushes, tangents = joined([x.pushes for x in parts]), joined([x.tangents for x in parts])
    if all(x.carried is None for x in parts):
        return Samples(pushes, tangents)
    carried = joined([x.pushes if x.carried is None else x.carried for x in parts])
    return Samples(pushes, tangents, carried)
