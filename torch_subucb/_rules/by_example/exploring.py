"""Decide when and where a step explores, and what the bandits make of it.

One direction teaches every sublayer of a residual stream. It pushes the earliest, and the stream's
tangent after each later one is a push on that one's write.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._bandit.response import Response, Samples, stored_dtype
from ..._constants import STEP
from ..._directions.streams import derive, generator, normal
from ..._forward_mode.pushes import follow
from ..._heap import make_room
from ..._hooks.observation import Observation
from ..._hooks.recorder import Write
from ..._hooks.residual_path import carry_forward
from ..._hooks.structure import Sublayer
from ..settings import Settings
from .state import ByExampleState


class Explorer:
    def __init__(self, seen: Observation, state: ByExampleState, settings: Settings) -> None:
        self._seen, self._state, self._settings = seen, state, settings
        self._writes = defaultdict[Sublayer, list[Write]](list)
        for write in seen.writes if seen.structure.reverse != "all" else ():
            self._writes[write.sublayer].append(write)
        for sublayer in self._writes:
            known = state.responses.get(sublayer.key, Response())
            fits = known.matrix is None or known.matrix.shape == (sublayer.width, sublayer.outputs)
            known = known.to(seen.replay.params[sublayer.key]) if fits else Response()
            state.responses[sublayer.key] = replace(known, age=known.age + 1)
        self._lessons = list[tuple[Sublayer, list[tuple[Write, Tensor, Tensor]]]]()
        self._forward_gradients = dict[Write, list[Tensor]]()  # without the bandit
        self._chosen = self._choose()
        self.explored = list(dict.fromkeys(x.key for stream in self._chosen for x in stream))
        self.slopes: list[float] = []
        is_new = any(self._response(x).matrix is None for stream in self._chosen for x in stream)
        self.is_urgent = is_new or not settings.ucb

    def _response(self, sublayer: Sublayer) -> Response:
        return self._state.responses[sublayer.key]

    def _choose(self) -> list[list[Sublayer]]:
        """Return the sublayers that each direction teaches. The least explored come first."""
        settings, groups = self._settings, defaultdict[Any, list[Sublayer]](list)
        for sublayer in self._writes:
            shares = settings.ucb and sublayer.joint is not None
            groups[sublayer.output if shares else sublayer].append(sublayer)
        streams = list(groups.values())
        if settings.directions is not None:
            count = max(settings.directions - settings.ucb, 1)
        elif not settings.ucb:  # a step then trains only the sublayers that it explores
            count = STEP.directions
        else:
            count = self._count(streams) if streams and self._is_due() else 0
        spent = [min(self._response(x).directions for x in stream) for stream in streams]
        chosen = []
        for _ in range(count if streams else 0):
            number = spent.index(min(spent))
            spent[number] += 1
            chosen.append(streams[number])
        return chosen

    def _is_due(self) -> bool:
        """Early steps are long and change the responses quickly, so they explore more often.

        It is left to chance, since a fixed period could miss one of two tasks that take turns.
        """
        gap = min(1 + int(self._state.steps / STEP.explore_ramp), STEP.explore_every)
        is_young = any(self._response(x).is_young(x.outputs) for x in self._writes)
        return is_young or self._state.failed or self._settings.seed % gap == 0

    def _count(self, streams: list[list[Sublayer]]) -> int:
        """Return how many directions give each stream about as many samples as a write's size.

        Their samples are held until the step ends, so they must fit in the budget.
        """
        seen = self._seen
        own_rows = sum(len(reading.rows) for reading in seen.readings.values())
        rows = max(sum(seen.replay.ranks.numbers(own_rows)), 1)
        wanted = sum(math.ceil(stream[0].outputs / rows) for stream in streams)
        held = 2 * rows * max(sum(x.outputs for x in stream) for stream in streams)
        return max(min(wanted, STEP.directions, seen.structure.free_bytes // held), 1)

    def explore(self) -> bool:
        """Run a pass for each direction. Return False if a tangent is not finite."""
        slopes = [self._follow(number, stream) for number, stream in enumerate(self._chosen)]
        if slopes:
            values = torch.stack([slope.to(slopes[0]) for slope in slopes])
            self.slopes = self._seen.replay.ranks.sum([values])[0].tolist()
        if not all(map(math.isfinite, self.slopes)):
            return False
        if self.is_urgent:
            self._learn()
        return True

    def _follow(self, number: int, stream: list[Sublayer]) -> Tensor:
        """Push the first sublayer of `stream`, note the samples, and return the loss's slope."""
        first, ranks = stream[0], self._seen.replay.ranks
        like = self._seen.replay.params[first.key]
        pushed = list({x.reading: x for x in reversed(self._writes[first])}.values())[::-1]
        # All ranks draw the same rows, and each takes its own.
        sizes = [write.match.groups for write in pushed]
        counts, stream_seed = ranks.numbers(sum(sizes)), derive(self._settings.seed, "push", number)
        drawn = normal((sum(counts), first.outputs), generator(stream_seed, like.device), like)
        pushes = dict(zip(pushed, drawn.split(counts)[ranks.rank].split(sizes), strict=True))
        is_shared = self._settings.ucb and first.joint is not None
        later = [write for sublayer in stream for write in self._writes[sublayer] if is_shared]
        later = [write for write in later if write.match.at_h is None]
        at_joints, at_outputs = follow(self._seen, pushes, later, stored_dtype(like))
        by_row = {x: (x.c * tangent).sum(1, keepdim=True) for x, tangent in at_outputs.items()}
        for sublayer in stream:
            samples = []
            for write in self._writes[sublayer]:
                u = (at_joints if is_shared else pushes).get(write)
                if u is not None and write.reading in at_outputs:
                    samples.append((write, u, write.match.mean(at_outputs[write.reading])))
                    if not self._settings.ucb:
                        slopes = write.match.sum(by_row[write.reading]).to(u)
                        self._forward_gradients.setdefault(write, []).append(u * slopes)
            self._lessons.append((sublayer, samples))
        return sum((x.sum().to(drawn) for x in by_row.values()), drawn.new_zeros(()))

    def learn(self) -> Callable[[], None] | None:
        """Return what teaches the bandits. It waits for the commit, so F is never held twice."""
        if self._seen.replay.ranks.size > 1:  # the commit must not wait for another rank
            self._learn()
        return self._learn if self._lessons else None

    def _learn(self) -> None:
        while self._lessons:
            make_room(self._seen.replay.device)
            sublayer, found = self._lessons.pop(0)
            known = self._response(sublayer)
            known = replace(known, directions=known.directions + 1)
            if self._settings.ucb and len((samples := self._joined(sublayer, found)).pushes):
                known = known.updated(samples, self._settings.window)
            self._state.responses[sublayer.key] = known

    def _joined(self, sublayer: Sublayer, found: list[Any]) -> Samples:
        """Join the samples of micro-batches and of ranks."""
        like, cat = self._seen.replay.params[sublayer.key], self._seen.replay.ranks.cat
        empty = like.new_zeros(0, dtype=torch.promote_types(like.dtype, torch.float32))

        def joined(parts: list[Tensor], size: int) -> Tensor:
            return cat(torch.cat([empty.view(0, size), *(x.to(empty) for x in parts)]))

        pushes = joined([u for _, u, _ in found], sublayer.outputs)
        tangents = joined([tangent for _, _, tangent in found], sublayer.width)
        if sublayer.joint is None or not self._seen.structure.norms:
            return Samples(pushes, tangents)
        carried = [carry_forward(x.reading.norms[x.norms_before :], u.to(t)) for x, u, t in found]
        return Samples(pushes, tangents, joined(carried, sublayer.width))

    def explained(self) -> dict[Sublayer, Tensor]:
        """Return the share of its tangents that F explains, for each sublayer with an estimate."""
        if not self._settings.ucb:
            return {x.sublayer: x.reading.c.new_ones(()) for x in self._forward_gradients}
        shares = {sublayer: self._response(sublayer).explained for sublayer in self._writes}
        return {sublayer: share for sublayer, share in shares.items() if share is not None}

    def estimate(self, write: Write) -> Tensor | None:
        """Return the gradient's estimate at a write: the arms Fᵀc, or a forward gradient."""
        reading, match, response = write.reading, write.match, self._response(write.sublayer)
        if write in self._forward_gradients:
            return match.spread(torch.stack(self._forward_gradients[write]).mean(0))
        if not self._settings.ucb or response.matrix is None:
            return None
        carried = reading.c if write.sublayer.joint is None else reading.carried[write.norms_before]
        return match.spread(match.sum(response.best_arms(reading.c, carried)))
