"""Run the observing pass, and turn what it saw into samples and gradients."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._directions.layers import LayerSums, token_shares
from ..._directions.streams import working_dtype
from ..duals import plain
from ..errors import StopPass, is_out_of_memory
from ..mode import Mode
from ..replay.prefix import Prefix
from ..replay.replay import Replay
from ..structure import Layer
from .differentiator import Differentiator
from .forward_mode import along_directions
from .head_sums import head_sums, whole_sums
from .local_graph import LocalGraph
from .observer import Observer
from .records import Observations, Probe, Readout, Use
from .tangents import Tangents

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
    seen: Observations
    found: bool  # whether the loss came through an output layer
    kept: bool  # whether the local graphs were kept, so that they need no pass of their own
    precision: float  # the machine epsilon of the output
    skips: bool  # whether later passes can skip the frozen prefix


class Observation:
    """One rank's batch, as the observing pass saw it."""

    def __init__(self, replay: Replay, probe: Probe) -> None:
        self.replay, self.params, self.probe = replay, replay.params, probe
        handler, loss, slopes, self._tangents = self._run_within_memory()
        assert handler.observer is not None
        seen, self.course = handler.seen, handler.course
        self.uses, self.readouts = handler.observer.uses, handler.observer.readouts
        self._heads, self._direct = handler.heads, handler.direct
        self._gradients = handler.head.gradients(loss)
        # By readout: the rows that the loss depends on, and c there.
        self.contexts = {
            readout.target: _nonzero_rows(gradient)
            for readout in self.readouts
            if readout and (gradient := self._gradients[readout.target]) is not None
        }
        for readout in self._live(self.readouts) if probe.count else ():
            slopes = slopes + self._row_slopes(readout).sum(1).to(slopes.device)
        self._real_places: dict[int, Tensor] = {}
        if self.prefix is not None:
            seen.unskipped = self.prefix.unskipped.difference(probe.structure.unskipped)
            seen.prefix_too_large = not self.prefix.fits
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
            seen,
            found=bool(self.contexts),
            kept=all(use.graph is not None for use in self.uses),
            precision=max((torch.finfo(r.h.dtype).eps for r in self.readouts if r), default=0.0),
            skips=self.prefix is not None and self.prefix.safe and self.prefix.fits,
        )

    def _run_within_memory(self) -> tuple[Differentiator, Tensor, Tensor, list[Tensor]]:
        try:
            return self._run()
        except (RuntimeError, MemoryError) as error:
            if not (self.probe.room and self.probe.structure.sublayers and is_out_of_memory(error)):
                raise
        self.probe = replace(self.probe, room=0, chunk=1, prefix_room=0)
        result = self._run()
        result[0].seen.out_of_memory = True
        return result

    def _handler(
        self, probe: Probe, direction: Tensor, running: range, take: Any = None
    ) -> Differentiator:
        tangents = Tangents([], 0, self.params, direction, running)
        observer = Observer(probe, tangents, running, take)
        return Differentiator(tangents, probe.structure.outputs, observer=observer)

    def _run(self) -> tuple[Differentiator, Tensor, Tensor, list[Tensor]]:
        """The handler, the loss, its slopes by routes that pass no output, and h's tangents."""
        replay, probe, losses = self.replay, self.probe, list[Tensor]()
        self.prefix = prefix = None
        if probe.moving is not None:
            moving = {id(self.params[index]) for index in probe.moving}
            self.prefix = prefix = Prefix(moving, probe.structure.unskipped, probe.prefix_room)
            prefix.agreed = not replay.weigh

        def is_constant(loss: Tensor, handler: Differentiator, mode: Mode) -> bool:
            return not (handler.observer and handler.observer.readouts)

        def evaluate(direction: Tensor, running: range) -> tuple[Differentiator, list[Tensor]]:
            if prefix is not None:
                prefix.recording = not running.start
            make = partial(self._handler, probe, direction, running)
            with torch.enable_grad():
                loss, handler, mode = replay.differentiate(make, is_constant, prefix)
                mode.leaves(loss)
            if not running.start:
                losses[:] = [torch.func.debug_unwrap(loss)]
            assert handler.observer is not None
            slope, handler.seen.touched = handler.slope(loss), set(mode.touched)
            tangents, handler.observer.tangents = handler.observer.tangents, []
            return handler, [loss.new_zeros(()) if slope is None else slope, *tangents]

        if probe.count:
            chunk = probe.chunk or probe.count
            handler, (bypass, *tangents) = along_directions(probe.count, chunk, evaluate)
        else:
            handler, bypass, tangents = evaluate(torch.zeros(()), range(0))[0], torch.zeros(0), []
        if prefix is not None:
            prefix.recording = False
        return handler, losses[0], bypass, tangents

    def _trace_again(self, receive: Callable[[Use, LocalGraph, Leaves], None]) -> None:
        """Make the graphs that were not kept, one at a time, in a pass of their own."""
        uses, handlers = self.uses[::-1], list[Differentiator]()
        missing = [use for use in self.uses if use.graph is None]

        def take(new: Use) -> None:
            assert new.graph is not None
            same = uses and ((use := uses.pop()).number, use.grid) == (new.number, new.grid)
            if same and use.graph is None:
                receive(use, new.graph, handlers[-1].direct)
            new.graph.release()
            done = len(self.uses) - len(uses) >= len(missing)
            saves_much = uses or self.reading.seen.logit_bytes > _CHEAP
            if done and saves_much and not self.replay.weigh:  # other ranks may wait in the closure
                raise StopPass

        def make() -> Differentiator:
            probe = replace(self.probe, explore=())
            handlers[:] = [self._handler(probe, torch.zeros(()), range(0), take)]
            return handlers[0]

        with suppress(StopPass):
            self.replay.run(make, self.prefix)
        handlers.clear()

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
        wanted = use.grid[0], self.probe.structure.sublayers[use.number].width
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
            own = real if real.numel() == len(x) else None  # cross-attention reads other tokens
            keep(layer.weight, LayerSums.of(g, x, factors, own))

        def pull(use: Use, graph: LocalGraph, leaves: Leaves) -> None:
            readouts = self._paired(use) if use.number in guesses else []
            if arms := [self._arms(use, readout, guesses[use.number]) for readout in readouts]:
                rows = structure.sublayers[use.number].rows
                total, own = share * sum(arms[1:], arms[0]), [leaves[index][0] for index in rows]
                found = graph.pull(total, partial(add, use.real), own)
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
        places, (examples, tokens) = readout.places[rows], use.grid
        by_token = sublayer.by_token and use.grid == readout.grid
        owners = places if by_token else places // readout.grid[1]
        arms = c.new_zeros(examples * (tokens if by_token else 1), sublayer.outputs)
        if guess is not None:
            arms.index_add_(0, owners, guess(c).to(c))
        else:
            assert use.keys is not None
            directions = [n for n, number in enumerate(self.probe.explore) if number == use.number]
            keys = use.keys.expand(use.grid).to(c.device)
            keys = keys.flatten()[places] if by_token else keys[owners, 0]
            slopes = self._row_slopes(readout)
            for direction in directions:
                u = self.probe.noise.draw(direction, keys, sublayer.outputs, c)
                arms.index_add_(
                    0, owners, u * slopes[direction, :, None], alpha=1 / len(directions)
                )
        arms = arms.view(examples, -1, sublayer.outputs)
        return arms if by_token else arms * token_shares(use.real, arms)[..., None]


def _example_means(rows: Tensor, real: Tensor) -> Tensor:
    return (token_shares(real, rows)[:, None] @ rows)[:, 0]


def _aligned(use: Use, readout: Readout) -> bool:
    return use.grid == readout.grid and use.grid[1] > 1


def _nonzero_rows(gradient: Tensor) -> tuple[Tensor, Tensor]:
    matrix = gradient.reshape(-1, gradient.shape[-1])
    rows = matrix.any(1).nonzero()[:, 0]
    return rows, (matrix if len(rows) == len(matrix) else matrix[rows]).to(working_dtype(matrix))
