"""Run the observing pass, and turn what it saw into samples and gradients."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._directions.layers import LayerSums, token_shares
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
from .records import Observations, Probe, Readout, Use
from .tangents import Tangents

_P = TypeVar("_P", bound=Pass)
_CHEAP = 2**20  # bytes of logits that are not worth cutting a closure short for
Guess = Callable[[Tensor], Tensor]  # from rows of ∂L/∂h to rows of ∂L/∂y, for a sublayer's write y
Leaves = Mapping[int, tuple[Tensor, int]]  # parameters that autograd reaches, with their numbers
Sums = dict[int, Any]  # `LayerSums` by a layer's weight, and gradients by any other parameter


@dataclass
class Reading:
    """The part of an observation that ranks share."""

    loss: Tensor
    value: float  # of the loss
    slopes: Tensor  # one for each direction, float64 on the CPU
    samples: list[list[tuple[Tensor, Tensor]]]  # by direction: keys, and their rows' tangents
    aligned: dict[int, bool]  # by sublayer: whether its tokens were the output's
    unmatched: set[int]  # sublayers whose rows belong to no example of the output
    seen: Observations
    found: bool  # whether the loss came through an output layer
    kept: bool  # whether the local graphs were kept, so that they need no pass of their own
    precision: float  # the machine epsilon of the output
    skips: bool | None  # whether later passes may skip the frozen prefix, if that is known


class Observation:
    """One rank's batch, as the observing pass saw it."""

    def __init__(self, replay: Replay, probe: Probe) -> None:
        self.replay, self.params, self.probe = replay, replay.params, probe
        run, loss, slopes, self._tangents = self._run_within_memory()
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
        for readout in self._live(self.readouts) if probe.count else ():
            slopes = slopes + self._row_slopes(readout).sum(1).to(slopes.device)
        self._real_places: dict[int, Tensor] = {}
        seen.prefix_too_large = self.prefix is not None and not self.prefix.fits
        aligned: dict[int, bool] = {}
        for use in self.uses:
            for readout in self._paired(use):
                aligned[use.number] = aligned.get(use.number, True) and _aligned(use, readout)
        loss = plain(loss).clone()
        parts = [
            loss[None].to(working_dtype(loss)),
            *([slopes.to(loss.device)] if probe.count else ()),
        ]
        values = torch.cat(parts).cpu().double()
        self.reading = Reading(
            loss,
            values[0].item(),
            values[1:],
            [self._samples(direction) for direction in range(len(probe.explore))],
            aligned,
            {use.number for use in self.uses if self._live(use.readouts)} - aligned.keys(),
            seen,
            found=bool(self.contexts),
            kept=all(use.graph is not None for use in self.uses),
            precision=max((torch.finfo(r.h.dtype).eps for r in self.readouts if r), default=0.0),
            skips=self._may_skip(),
        )

    def _run_within_memory(self) -> tuple[Differentiator, Tensor, Tensor, list[Tensor]]:
        try:
            return self._run()
        except (RuntimeError, MemoryError) as error:
            if not (
                self.probe.free_bytes and self.probe.structure.sublayers and is_out_of_memory(error)
            ):
                raise
        self.probe = replace(self.probe, free_bytes=0, chunk=1, prefix_bytes=0)
        result = self._run()
        result[0].seen.out_of_memory = True
        return result

    def _pass(
        self, probe: Probe, direction: Tensor, running: range, take: Any, scene: Scene
    ) -> Differentiator:
        tangents = Tangents([], 0, self.params, direction, running)
        observer = Observer(probe, tangents, running, take)
        return Differentiator(scene, tangents, probe.structure.outputs, observer=observer)

    def _run(self) -> tuple[Differentiator, Tensor, Tensor, list[Tensor]]:
        """The pass, the loss, its slopes by routes that pass no output, and h's tangents."""
        replay, probe, losses = self.replay, self.probe, list[Tensor]()
        frozen = probe.structure.frozen_blocks if probe.skip_prefix else None
        self.prefix = Prefix(frozen, probe.prefix_bytes, replay.device_types) if frozen else None

        def is_constant(loss: Tensor, run: Differentiator) -> bool:
            return not (run.observer and run.observer.readouts)

        def evaluate(direction: Tensor, running: range) -> tuple[Differentiator, list[Tensor]]:
            if self.prefix is not None:
                self.prefix.recording = not running.start
            make = partial(self._pass, probe, direction, running, None)
            with torch.enable_grad():
                loss, run = replay.differentiate(partial(self.run, make), is_constant)
                run.leaves(loss)
            if not running.start:
                losses[:], self.outside = [torch.func.debug_unwrap(loss)], run.outside
                if self.prefix is not None:  # other ranks must first agree
                    self.prefix.recording = False
                    self.prefix.skips = bool(self._may_skip()) and not replay.weigh
            assert run.observer is not None
            slope, run.seen.touched = run.slope(loss), set(run.touched)
            tangents, run.observer.tangents = run.observer.tangents, []
            return run, [loss.new_zeros(()) if slope is None else slope, *tangents]

        if probe.count:
            chunk = probe.chunk or probe.count
            run, (bypass, *tangents) = along_directions(probe.count, chunk, evaluate)
        else:
            run, bypass, tangents = evaluate(torch.zeros(()), range(0))[0], torch.zeros(0), []
        return run, losses[0], bypass, tangents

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
            probe = replace(self.probe, explore=())
            runs[:] = [self._pass(probe, torch.zeros(()), range(0), take, scene)]
            return runs[0]

        with suppress(StopPass):
            self.run(make)
        runs.clear()

    def magnitude(self) -> Tensor:
        """How much a typical push on each row of h, of its own length, would change the loss."""
        total = torch.zeros((), dtype=torch.float64, device="cpu")
        for readout in self._live(self.readouts):
            rows, c = self.contexts[readout.target]
            h = readout.h.reshape(-1, c.shape[1])[rows].to(c)
            total += (c.norm(dim=1) @ h.norm(dim=1)).item() / c.shape[1] ** 0.5
        return total

    def _live(self, readouts: Collection[Readout | None]) -> list[Readout]:
        return [readout for readout in readouts if readout and readout.target in self.contexts]

    def _paired(self, use: Use) -> list[Readout]:
        """The readouts that have the same examples as `use`."""
        wanted = use.examples, self.probe.structure.sublayers[use.number].width
        return [r for r in self._live(use.readouts) if (r.grid[0], r.h.shape[-1]) == wanted]

    def _row_slopes(self, readout: Readout) -> Tensor:
        rows, c = self.contexts[readout.target]
        return (self._tangents[readout.tangent][:, readout.places[rows]].to(c) * c).sum(2)

    def _samples(self, direction: int) -> list[tuple[Tensor, Tensor]]:
        number, samples = self.probe.explore[direction], []
        for use in self.uses:
            if use.number != number or use.keys is None:
                continue
            for readout in {r.tangent: r for r in self._paired(use)}.values():
                tangent = self._tangents[readout.tangent][direction].view(*readout.grid, -1)
                if not self.probe.structure.sublayers[number].by_token:
                    places = readout.places[self.contexts[readout.target][0]]
                    read = torch.zeros_like(readout.real).flatten().index_fill_(0, places, True)
                    means = _example_means(
                        tangent.to(working_dtype(tangent)), read.view(readout.grid)
                    )
                    samples.append((use.keys[:, 0], means))
                elif use.grid == readout.grid:
                    if readout.tangent not in self._real_places:
                        self._real_places[readout.tangent] = readout.real.flatten().nonzero()[:, 0]
                    real = self._real_places[readout.tangent]
                    samples.append(
                        (use.keys.flatten().to(real.device)[real], tangent.flatten(0, 1)[real])
                    )
        return samples

    def sums(self, guesses: Mapping[int, Guess | None], share: float) -> Sums:
        """The gradients of the head, and those guessed for the sublayers that `guesses` numbers.

        Where a guess is None, the Gaussian directions' slopes estimate the gradient. This rank's
        loss is `share` of the whole.
        """
        structure, totals = self.probe.structure, dict[int, Any]()

        def keep(index: int, new: Any) -> None:
            if isinstance(new, Tensor) or (new is not None and new.count):
                totals[index] = totals[index] + new if index in totals else new

        def add(real: Tensor, layer: Layer, g: Tensor, x: Tensor) -> None:
            like = self.params[layer.weight]
            g, x = (t.to(like.device, working_dtype(like)) for t in (g, x))
            factors = None if layer.down is None else (like, self.params[layer.down])
            counted = real if real.numel() == len(x) else None  # cross-attention reads other tokens
            keep(layer.weight, LayerSums.of(g, x, factors, counted))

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
            if head.size is None:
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
        self._tangents = []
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
            arms.index_add_(0, owners, guess(c).to(c))
        else:
            assert use.keys is not None
            directions = [n for n, number in enumerate(self.probe.explore) if number == use.number]
            keys = use.keys.expand(examples, tokens).to(c.device)
            keys = keys.flatten()[places] if by_token else keys[owners, 0]
            slopes = self._row_slopes(readout)
            for direction in directions:
                u = self.probe.noise.draw(direction, keys, sublayer.outputs, c)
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


def _aligned(use: Use, readout: Readout) -> bool:
    return use.grid == readout.grid and use.grid[1] > 1 and use.owners is None


def _nonzero_rows(gradient: Tensor) -> tuple[Tensor, Tensor]:
    matrix = gradient.reshape(-1, gradient.shape[-1])
    rows = matrix.any(1).nonzero()[:, 0]
    return rows, (matrix if len(rows) == len(matrix) else matrix[rows]).to(working_dtype(matrix))
