"""Run the observing pass, and turn what it saw into samples and gradients."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._bandit.response import Samples
from ..._directions.layers import LayerSums, Outputs, token_shares
from ..._directions.streams import working_dtype
from ..duals import plain
from ..errors import StopPass, is_out_of_memory
from ..replay.prefix import Prefix
from ..replay.replay import Replay
from ..structure import Layer
from .base import Pass, Scene
from .differentiator import Differentiator
from .forward_mode import along_directions
from .head_sums import head_sums, whole_sums
from .local_graph import LocalGraph
from .observer import Observer
from .records import Observations, Probe, Pushes, Readout, Use
from .residual_path import Norm, carry_back, carry_forward
from .tangents import Tangents

_P = TypeVar("_P", bound=Pass)
_CHEAP = 2**20  # bytes of logits that are not worth cutting a closure short for
Guess = Callable[[Tensor, Tensor], Tensor]  # from rows of c and of Pᵀc to the arms at a write
Leaves = Mapping[int, tuple[Tensor, int]]  # parameters that autograd reaches, with their numbers
Sums = dict[int, Any]  # `LayerSums` by a layer's weight, and gradients by any other parameter


@dataclass
class Reading:
    """The part of an observation that ranks share."""

    loss: Tensor
    value: float  # of the loss
    aligned: dict[int, bool]  # by sublayer: whether its tokens were the output's
    unmatched: set[int]  # sublayers whose rows belong to no example of the output
    seen: Observations
    rows: int  # of h, that the loss depends on
    found: bool  # whether the loss came through an output layer
    kept: bool  # whether the local graphs were kept, so that they need no pass of their own
    skips: bool | None  # whether later passes may skip the frozen prefix, if that is known


@dataclass
class Explored:
    """What some Gaussian directions showed."""

    slopes: Tensor  # of the loss along each, float64 on the CPU
    samples: dict[tuple[int, int], list[Samples]]  # by direction and sublayer
    seen: Observations


class Observation:
    """One rank's batch, as the observing pass saw it."""

    def __init__(self, replay: Replay, probe: Probe) -> None:
        self.replay, self.params, self.probe = replay, replay.params, probe
        run, loss = self._run_within_memory()
        assert run.observer is not None
        seen, self.course = run.seen, run.course
        self.uses, self.readouts = run.observer.uses, run.observer.readouts
        self._heads, self._direct = run.heads, run.direct
        self._gradients = run.head.gradients(loss)
        # By readout: the rows that the loss depends on, and c there.
        self.contexts = {
            readout.target: _nonzero_rows(gradient)
            for readout in self.readouts
            if readout and (gradient := self._gradients[readout.target]) is not None
        }
        self._pushes: Pushes | None = None
        self._slopes: dict[int, Tensor] = {}  # by readout: each direction's, at each of those rows
        self._carried: dict[int, list[Tensor]] = {}  # by readout, as `carry_back` gives them
        seen.prefix_too_large = self.prefix is not None and not self.prefix.fits
        aligned: dict[int, bool] = {}
        for use in self.uses:
            for readout in self._paired(use):
                aligned[use.number] = aligned.get(use.number, True) and _aligned(use, readout)
        loss = plain(loss).clone()
        self.reading = Reading(
            loss,
            loss.item(),
            aligned,
            {use.number for use in self.uses if self._live(use.readouts)} - aligned.keys(),
            seen,
            rows=sum(len(rows) for rows, _ in self.contexts.values()),
            found=bool(self.contexts),
            kept=all(use.graph is not None for use in self.uses),
            skips=self._may_skip(),
        )

    def _run_within_memory(self) -> tuple[Differentiator, Tensor]:
        try:
            return self._run()
        except (RuntimeError, MemoryError) as error:
            if not (
                self.probe.free_bytes and self.probe.structure.sublayers and is_out_of_memory(error)
            ):
                raise
        self.probe = replace(self.probe, free_bytes=0, prefix_bytes=0)
        result = self._run()
        result[0].seen.out_of_memory = True
        return result

    def _pass(
        self, scene: Scene, direction: Tensor | None = None, **options: Any
    ) -> Differentiator:
        """`options` are the observer's."""
        direction = torch.zeros(()) if direction is None else direction
        tangents = Tangents([], 0, self.params, direction, options.get("running", range(0)))
        observer = Observer(self.probe, tangents, **options)
        return Differentiator(scene, tangents, self.probe.structure.outputs, observer=observer)

    def _differentiate(self, **options: Any) -> tuple[Tensor, Differentiator]:
        def is_constant(loss: Tensor, run: Differentiator) -> bool:
            return not (run.observer and run.observer.readouts)

        with torch.enable_grad():
            attempt = partial(self.run, partial(self._pass, **options))
            loss, run = self.replay.differentiate(attempt, is_constant)
            run.leaves(loss)
        run.seen.touched = set(run.touched)
        return loss, run

    def _run(self) -> tuple[Differentiator, Tensor]:
        replay, probe = self.replay, self.probe
        frozen = probe.structure.frozen_blocks if probe.skip_prefix else None
        self.prefix = Prefix(frozen, probe.prefix_bytes, replay.device_types) if frozen else None
        if self.prefix is not None:
            self.prefix.recording = True
        loss, run = self._differentiate()
        self.outside = run.outside
        if self.prefix is not None:  # other ranks must first agree
            self.prefix.recording = False
            self.prefix.skips = bool(self._may_skip()) and not replay.weigh
        return run, loss

    def explore(self, pushes: Pushes) -> Explored:
        """Run the closure again, and carry Gaussian directions on some writes forward to h."""
        self._pushes = pushes = replace(pushes, scored=list(map(self._scored, self.uses)))

        def evaluate(direction: Tensor, running: range) -> tuple[Differentiator, list[Tensor]]:
            loss, run = self._differentiate(direction=direction, pushes=pushes, running=running)
            assert run.observer is not None
            slope = run.slope(loss)  # by routes that pass no output
            tangents, run.observer.tangents = run.observer.tangents, []
            return run, [loss.new_zeros(()) if slope is None else slope, *tangents]

        count = len(pushes.taught)
        run, (slopes, *tangents) = along_directions(count, pushes.chunk or count, evaluate)
        assert run.observer is not None
        # The same uses and readouts come again, unless the closure took another course.
        for use, again in zip(self.uses, run.observer.uses, strict=False):
            if (use.number, use.grid) == (again.number, again.grid):
                use.keys, use.tangent = again.keys, again.tangent
        for readout, repeat in zip(self.readouts, run.observer.readouts, strict=False):
            if readout and repeat and readout.grid == repeat.grid:
                readout.tangent = repeat.tangent
        for readout in self._live(self.readouts):
            if readout.tangent is not None:
                c = self.contexts[readout.target][1]
                by_row = (tangents[readout.tangent][:, self._places(readout)].to(c) * c).sum(2)
                self._slopes[readout.target] = by_row
                slopes = slopes + by_row.sum(1).to(slopes.device)
        samples = {
            (direction, number): self._samples(direction, number, tangents)
            for direction, taught in enumerate(pushes.taught)
            for number in taught
        }
        return Explored(slopes.cpu().double(), samples, run.seen)

    def _scored(self, use: Use) -> Tensor | None:
        """Return the places of the tokens that have a loss, if the write has h's tokens."""
        readouts = [readout for readout in self._paired(use) if readout.grid == use.grid]
        if not (readouts and self.probe.structure.sublayers[use.number].by_token):
            return None
        places = [self._places(readout) for readout in readouts]
        return places[0] if len(places) == 1 else torch.cat(places).unique()

    def _places(self, readout: Readout) -> Tensor:
        return readout.places[self.contexts[readout.target][0]]

    def _is_read(self, readout: Readout) -> Tensor:
        places = self._places(readout)
        read = torch.zeros_like(readout.real).flatten().index_fill_(0, places, True)
        return read.view(readout.grid)

    def _may_skip(self) -> bool | None:
        """None if that has yet to be checked."""
        if self.prefix is None or not (self.prefix.records and self.prefix.fits):
            return self.prefix is None or self.prefix.fits
        known = self.replay.findings.skips.get(self.outside)
        return None if known and self.probe.check_prefix else known

    def note_skipping(self, *, is_safe: bool) -> None:
        """For this closure, which is known by how many operators it runs outside blocks."""
        skips = {**self.replay.findings.skips, self.outside: is_safe}
        self.replay.findings = replace(self.replay.findings, skips=skips)

    def run(self, make: Callable[[Scene], _P]) -> tuple[Tensor, _P]:
        """A pass of this step. If skipping the prefix makes it fail, it is run without."""
        attempt = partial(self.replay.run, make, prefix := self.prefix)
        try:
            return attempt()
        except Exception:
            if prefix is None or not prefix.skipped or _succeeds(attempt):
                raise
        prefix.skips = False
        found = attempt()
        self.note_skipping(is_safe=False)
        return found

    def _trace_again(self, receive: Callable[[Use, LocalGraph, Leaves], None]) -> None:
        """Make the graphs that were not kept, one at a time, in a pass of their own."""
        missing = {place: use for place, use in enumerate(self.uses) if use.graph is None}
        runs = list[Differentiator]()

        def take(new: Use) -> None:
            assert new.graph is not None and runs[0].observer is not None
            use = missing.pop(place := len(runs[0].observer.uses) - 1, None)
            if use and (use.number, use.grid) == (new.number, new.grid):
                receive(use, new.graph, runs[0].direct)
            new.graph.release()
            saves_much = place + 1 < len(self.uses) or self.reading.seen.logit_bytes > _CHEAP
            if use and saves_much and not (missing or self.replay.weigh):  # other ranks may wait
                raise StopPass

        def make(scene: Scene) -> Differentiator:
            runs[:] = [self._pass(scene, take=take)]
            return runs[0]

        with suppress(StopPass):
            self.run(make)
        runs.clear()

    def _live(self, readouts: Collection[Readout | None]) -> list[Readout]:
        return [readout for readout in readouts if readout and readout.target in self.contexts]

    def _paired(self, use: Use) -> list[Readout]:
        """The readouts that have the same examples as `use`."""
        wanted = use.examples, self.probe.structure.sublayers[use.number].width
        return [r for r in self._live(use.readouts) if (r.grid[0], r.h.shape[-1]) == wanted]

    def _samples(self, direction: int, number: int, tangents: list[Tensor]) -> list[Samples]:
        """Return what a direction showed of a sublayer, at the rows that the loss depends on."""
        assert self._pushes is not None
        sublayer, samples = self.probe.structure.sublayers[number], []
        for use, places in zip(self.uses, self._pushes.scored, strict=True):
            readouts = self._paired(use) if use.number == number else []
            by_tangent = {x.tangent: x for x in readouts if x.tangent is not None}
            for tangent, readout in by_tangent.items():
                at_h = tangents[tangent][direction].to(working_dtype(tangents[tangent]))
                if places is not None and use.tangent is not None and use.grid == readout.grid:
                    pushes = tangents[use.tangent][direction].to(at_h)
                    norms = _norms_after(use.norms_before, readout) if sublayer.joins else []
                    carried = carry_forward(norms, pushes, places) if norms else None
                    samples.append(Samples(pushes, at_h[places], carried))
                elif use.keys is not None and not sublayer.by_token:
                    means = _example_means(at_h.view(*readout.grid, -1), self._is_read(readout))
                    keys, size = use.keys[:, 0], sublayer.outputs
                    samples.append(
                        Samples(self._pushes.noise.draw(direction, keys, size, means), means)
                    )
        return samples

    def _carried_back(self, use: Use, readout: Readout) -> Tensor:
        """Return Pᵀc for each row c, where P is the residual path from this write."""
        rows, c = self.contexts[readout.target]
        if readout.target not in self._carried:
            norms = _norms_after(0, readout)
            self._carried[readout.target] = carry_back(norms, c, readout.places[rows])
        return self._carried[readout.target][len(_norms_after(use.norms_before, readout))]

    def sums(self, guesses: Mapping[int, Guess | None], share: float) -> Sums:
        """The gradients of the head, and those guessed for the sublayers that `guesses` numbers.

        Where a guess is None, the Gaussian directions' slopes estimate the gradient. This rank's
        loss is `share` of the whole.
        """
        structure, totals = self.probe.structure, dict[int, Any]()

        def keep(index: int, new: Any) -> None:
            if isinstance(new, Tensor) or (new is not None and new.count):
                totals[index] = totals[index] + new if index in totals else new

        def add(real: Tensor, layer: Layer, g: Tensor, x: Tensor, outputs: Outputs) -> None:
            like = self.params[layer.weight]
            g, x = (t.to(like.device, working_dtype(like)) for t in (g, x))
            factors = None
            if layer.down is not None:
                down = layer.upright(layer.down, self.params[layer.down])
                factors = layer.upright(layer.weight, like), down
            counted = real if real.numel() == len(x) else None  # cross-attention reads other tokens
            keep(layer.weight, LayerSums.of(g, x, factors, outputs, counted))

        def pull(use: Use, graph: LocalGraph, leaves: Leaves) -> None:
            readouts = self._paired(use) if use.number in guesses else []
            if arms := [self._arms(use, readout, guesses[use.number]) for readout in readouts]:
                rows = structure.sublayers[use.number].rows
                total, tables = share * sum(arms[1:], arms[0]), [leaves[index][0] for index in rows]
                found = graph.pull(total, partial(add, use.real), tables)
                for index, gradient in zip(rows, found, strict=True):
                    keep(index, gradient)
            graph.release()

        heads = {layer.weight for layer in structure.heads}
        direct = {i: self._gradients[number] for i, (_, number) in self._direct.items()}
        for head in self._heads:
            gradient = None if head.target is None else self._gradients[head.target]
            if head.weight not in heads:
                continue
            if head.lengths is None:
                keep(head.weight, whole_sums(head, gradient, direct, self.params, share))
            elif gradient is not None:
                keep(head.weight, head_sums(head, gradient, share))
        self._gradients.clear()
        gradient = None
        for use in self.uses:
            if use.graph is not None:
                pull(use, use.graph, self._direct)
        if guesses and not self.reading.kept:
            self._trace_again(pull)
        self._carried.clear()
        for index in structure.rows:
            if (gradient := direct.get(index)) is not None:
                keep(index, share * gradient)
        for layer in structure.layers:
            for index in layer.members if layer.weight in totals else ():
                if (gradient := direct.get(index)) is not None:
                    totals[layer.weight].totals[f"penalty {index}"] = share * gradient
        return totals

    def _arms(self, use: Use, readout: Readout, guess: Guess | None) -> Tensor:
        """At a write, as (examples, tokens, outputs). Unless by token, they share an example's."""
        sublayer = self.probe.structure.sublayers[use.number]
        rows, c = self.contexts[readout.target]
        places, examples, tokens = readout.places[rows], use.examples, use.grid[1]
        by_token = sublayer.by_token and use.grid == readout.grid
        owners = places if by_token else places // readout.grid[1]
        arms = c.new_zeros(examples * (tokens if by_token else 1), sublayer.outputs)
        if guess is not None:
            carried = self._carried_back(use, readout) if by_token and sublayer.joins else c
            arms.index_add_(0, owners, guess(c, carried).to(c))
        elif self._pushes and use.keys is not None and readout.target in self._slopes:
            directions = [n for n, x in enumerate(self._pushes.taught) if x[0] == use.number]
            keys = use.keys.expand(examples, tokens).to(c.device)
            keys = keys.flatten()[places] if by_token else keys[owners, 0]
            slopes = self._slopes[readout.target]
            for direction in directions:
                u = self._pushes.noise.draw(direction, keys, sublayer.outputs, c)
                arms.index_add_(
                    0, owners, u * slopes[direction, :, None], alpha=1 / len(directions)
                )
        if use.owners is not None:
            owners = use.owners.to(arms.device)
            return (arms / owners.bincount(minlength=examples)[:, None])[owners]
        arms = arms.view(examples, -1, sublayer.outputs)
        return arms if by_token else arms * token_shares(use.real, arms)[..., None]


def _succeeds(attempt: Callable[[], Any]) -> bool:
    with suppress(Exception):
        return bool(attempt())
    return False


def _example_means(rows: Tensor, real: Tensor) -> Tensor:
    return (token_shares(real, rows)[:, None] @ rows)[:, 0]


def _norms_after(first: int, readout: Readout) -> list[Norm]:
    """Return the norms from that number on, apart from those of a stream of another shape."""
    shape = readout.grid[0] * readout.grid[1], readout.h.shape[-1]
    return [norm for norm in readout.norms[first:] if norm.x.shape == shape]


def _aligned(use: Use, readout: Readout) -> bool:
    return use.grid == readout.grid and use.grid[1] > 1 and use.owners is None


def _nonzero_rows(gradient: Tensor) -> tuple[Tensor, Tensor]:
    matrix = gradient.reshape(-1, gradient.shape[-1])
    rows = matrix.any(1).nonzero()[:, 0]
    return rows, (matrix if len(rows) == len(matrix) else matrix[rows]).to(working_dtype(matrix))
