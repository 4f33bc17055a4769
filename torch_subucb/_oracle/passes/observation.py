"""Run the observing pass, and turn what it saw into samples and gradients."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._directions.batch import Params
from ..._directions.layers import LayerSums
from ..._directions.streams import working_dtype
from ..duals import plain
from ..errors import StopPass, is_out_of_memory
from ..mode import Mode
from ..replay.prefix import Prefix
from ..replay.replay import Replay
from ..structure import Layer
from .differentiator import Differentiator
from .forward_mode import along_directions
from .observer import Observer, example_means
from .records import HeadUse, Observations, Probe, Readout, Use
from .tangents import Tangents

Guess = Callable[[Tensor], Tensor]  # from rows of ∂L/∂h to rows of ∂L/∂y, for a layer's output y


@dataclass
class Reading:
    """The part of an observation that ranks share."""

    loss: Tensor
    value: float  # of the loss
    slopes: Tensor  # one for each direction, float64 on the CPU
    samples: list[
        list[tuple[Tensor, Tensor]]
    ]  # by Gaussian direction: keys, and their rows' tangents
    aligned: dict[int, bool]  # by hidden layer: whether its tokens were the output's
    seen: Observations
    found: bool  # whether the loss came through an output layer
    kept: bool  # whether the layers' inputs fitted, so that they need no pass of their own
    precision: float  # the machine epsilon of the output
    skips: bool  # whether later passes can skip the frozen prefix


class Observation:
    """One rank's batch, as the observing pass saw it."""

    def __init__(self, replay: Replay, probe: Probe) -> None:
        self.replay, self.params, self.probe = replay, replay.params, probe
        handler, loss, slopes, self._tangents = self._run_within_memory()
        assert handler.observer is not None
        seen, self.course, self.busy = handler.seen, handler.course, handler.busy
        self.uses, self.readouts = handler.observer.uses, handler.observer.readouts
        self._heads, self._direct = handler.heads, handler.direct
        self._gradients = handler.head.gradients(loss)
        # By readout: the rows that the loss depends on, and c there.
        self.contexts = {
            readout.target: _nonzero_rows(gradient)
            for readout in self.readouts
            if readout and (gradient := self._gradients[readout.target]) is not None
        }
        examples = loss.new_zeros(1, dtype=working_dtype(loss))  # GRPO's loss leaves some out
        for readout in self._live(self.readouts):
            places = readout.places[self.contexts[readout.target][0]]
            seen.outputs += len(places)
            counted = places.new_zeros(readout.grid[0]).index_fill_(0, places // readout.grid[1], 1)
            examples += counted.sum().to(loss.device)
            if probe.count:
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
        parts = [examples, loss[None], *([slopes.to(loss.device)] if probe.count else ())]
        examples, values = torch.cat(parts).cpu().double().tensor_split([1])
        seen.examples = int(examples)
        self.reading = Reading(
            loss,
            values[0].item(),
            values[1:],
            [self._samples(direction) for direction in range(len(probe.explore))],
            aligned,
            seen,
            found=bool(self.contexts),
            kept=all(use.rows is not None for use in self.uses),
            precision=max((torch.finfo(r.h.dtype).eps for r in self.readouts if r), default=0.0),
            skips=self.prefix is not None and self.prefix.safe and self.prefix.fits,
        )

    def _run_within_memory(self) -> tuple[Differentiator, Tensor, Tensor, list[Tensor]]:
        try:
            return self._run()
        except (RuntimeError, MemoryError) as error:
            if not (self.probe.room and self.probe.structure.hidden and is_out_of_memory(error)):
                raise
        self.probe = replace(self.probe, room=0, chunk=1, prefix_room=0)
        result = self._run()
        result[0].seen.out_of_memory = True
        return result

    def _handler(
        self, probe: Probe, direction: Tensor, running: range, take: Any = None
    ) -> Differentiator:
        along = [] if probe.along is None else [probe.along]
        tangents = Tangents(along, len(probe.explore), self.params, direction, running)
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

    def _fetch_inputs(self, receive: Callable[[Use, Tensor], None]) -> None:
        """By a pass of their own, where there was no room to keep them."""
        uses, probe = self.uses[::-1], replace(self.probe, explore=(), along=None)

        def take(new: Use, rows: Callable[[], Tensor]) -> None:
            if uses and ((use := uses.pop()).number, use.grid) == (new.number, new.grid):
                receive(use, rows())
            if not (uses or self.replay.weigh):  # other ranks may wait in the closure
                raise StopPass

        with suppress(StopPass):
            self.replay.run(
                partial(self._handler, probe, torch.zeros(()), range(0), take), self.prefix
            )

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
        wanted = use.grid[0], self.probe.structure.hidden[use.number].width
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
                if not self.probe.structure.hidden[number].by_token:
                    means = example_means(tangent.to(working_dtype(tangent)), readout.real)
                    samples.append((use.keys[:, 0], means))
                elif use.grid == readout.grid:
                    if readout.tangent not in self._real_places:
                        self._real_places[readout.tangent] = readout.real.flatten().nonzero()[:, 0]
                    real = self._real_places[readout.tangent]
                    samples.append(
                        (use.keys.flatten().to(real.device)[real], tangent.flatten(0, 1)[real])
                    )
        return samples

    def sums(
        self, guesses: Mapping[int, Guess | None], moments: Collection[int], share: float
    ) -> dict[int, LayerSums]:
        """By weight, the gradients of the heads and of the hidden layers that `guesses` numbers.

        Where a guess is None, the Gaussian directions' slopes estimate the gradient. The weights in
        `moments` get their inputs' moments too. This rank's loss is `share` of the whole.
        """
        structure, totals = self.probe.structure, dict[int, LayerSums]()

        def keep(weight: int, new: LayerSums) -> None:
            if new.count:
                totals[weight] = totals[weight] + new if weight in totals else new

        def add(layer: Layer, g: Tensor, x: Tensor) -> None:
            if len(g):
                like = self.params[layer.weight]
                g, x = (t.to(like.device, working_dtype(like)) for t in (g, x))
                factors = None if layer.down is None else (like, self.params[layer.down])
                rows = None if layer.rows is None else (layer.rows, like.shape[layer.transposed])
                new = LayerSums.of(g * share, x, factors, rows, moments=layer.weight in moments)
                keep(layer.weight, new)

        def take(use: Use, inputs: Tensor) -> None:
            for readout in self._paired(use) if use.number in guesses else ():
                g, x = self._rows(use, readout, inputs, guesses[use.number])
                add(structure.hidden[use.number], g, x)

        heads = {layer.weight for layer in structure.heads}
        penalties = {i: self._gradients[number] for i, (_, number) in self._direct.items()}
        for head in self._heads:
            gradient = None if head.target is None else self._gradients[head.target]
            if head.weight not in heads:
                continue
            if head.size is None:
                keep(head.weight, _whole_sums(head, gradient, penalties, self.params, share))
            elif gradient is not None:
                keep(head.weight, _head_sums(head, gradient, share, head.weight in moments))
        self._gradients.clear()
        gradient = None
        if self.reading.kept:
            for use in self.uses:
                assert use.rows is not None
                take(use, use.rows)
                use.rows = None
        elif guesses:
            self._fetch_inputs(take)
        self._tangents = []
        for layer in structure.heads + structure.hidden:
            for index in layer.members if layer.weight in totals else ():
                if (gradient := penalties.get(index)) is not None:
                    totals[layer.weight].totals[f"penalty {index}"] = share * gradient
        return totals

    def _rows(
        self, use: Use, readout: Readout, inputs: Tensor, guess: Guess | None
    ) -> tuple[Tensor, Tensor]:
        """The gradient at a layer's outputs and its inputs, by token or by example."""
        layer, (rows, c) = self.probe.structure.hidden[use.number], self.contexts[readout.target]
        places = readout.places[rows]
        tokens = inputs.shape[1] == use.grid[1]  # `by_token` may have changed since they were taken
        if tokens and layer.by_token and use.grid == readout.grid:
            owners, count = torch.arange(len(c), device=c.device), len(c)
            x = inputs.flatten(0, 1)[places.to(inputs.device)]
        else:
            owners, count = places // readout.grid[1], len(inputs)
            x = example_means(inputs, use.real) if tokens else inputs[:, 0]
        if guess is not None:
            return guess(c.new_zeros(count, c.shape[1]).index_add(0, owners, c)), x
        assert use.keys is not None
        directions = [n for n, number in enumerate(self.probe.explore) if number == use.number]
        keys = use.keys.expand(use.grid).to(c.device)
        keys = keys.flatten()[places] if use.grid == readout.grid else keys[owners, 0]
        slopes, g = self._row_slopes(readout), c.new_zeros(count, layer.outputs)
        for direction in directions:
            u = self.probe.noise.draw(direction, keys, layer.outputs, c)
            g.index_add_(0, owners, u * slopes[direction, :, None], alpha=1 / len(directions))
        return g, x


def _head_sums(head: HeadUse, gradient: Tensor, share: float, moments: bool) -> LayerSums:
    """The gradient has the size of the logits, so it is copied only if few of its rows count."""
    g = gradient.reshape(-1, gradient.shape[-1])
    rows, x = g.any(1).nonzero()[:, 0], head.x.reshape(-1, head.x.shape[-1]).to(working_dtype(g))
    counted = LayerSums.of(x.new_zeros(len(rows), 1), x[rows, None], None, moments=moments)
    if 2 * len(rows) < len(g):
        g, x = g[rows], x[rows]
    assert head.size is not None
    totals = counted.totals | {"size": head.size[rows].sum()}
    right = share * F.pad(x, (0, 1), value=1.0)
    return LayerSums(len(rows), g.to(x), right, totals).compact()


def _whole_sums(
    head: HeadUse, g: Tensor | None, direct: dict[int, Tensor | None], params: Params, share: float
) -> LayerSums:
    """For a head whose gradient autograd gave whole. Its first use takes that out of `direct`."""
    assert head.weight is not None
    if (weight := direct.pop(head.weight, None)) is None:
        weight = torch.zeros_like(params[head.weight])
    bias = None
    if head.bias is not None:
        bias = direct.pop(head.bias, None) if g is None else g.reshape(-1, g.shape[-1]).sum(0)
    return LayerSums.whole(weight.T if head.transposed else weight, bias, head.x, share)


def _aligned(use: Use, readout: Readout) -> bool:
    return use.grid == readout.grid and use.grid[1] > 1


def _nonzero_rows(gradient: Tensor) -> tuple[Tensor, Tensor]:
    matrix = gradient.reshape(-1, gradient.shape[-1])
    rows = matrix.any(1).nonzero()[:, 0]
    return rows, (matrix if len(rows) == len(matrix) else matrix[rows]).to(working_dtype(matrix))
