"""Run the observing pass, and turn what it saw into samples and gradients."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._bandit.setbacks import arm_lengths
from ..._directions.batch import Params
from ..._directions.layers import LayerSums
from ..._directions.streams import working_dtype
from ..differentiator import Observations
from ..lanes import is_out_of_memory, run_lanes
from ..stem.player import Player
from ..stem.recorder import Recorder
from ..tangents import LaneTangents
from ..tracing.interceptor import Interceptor
from ..tracing.layout import Grid
from ..tracing.network import Layer
from ..tracing.patches import ModuleHandler
from ..tracing.replay import Replay
from ..tracing.transforms import plain
from .inputs import InputWatcher, example_means
from .observer import Observer
from .records import HeadUse, Probe, Readout, Use

Guess = Callable[[Tensor], Tensor]  # from rows of ∂L/∂h to rows of ∂L/∂y, for a layer's output y


@dataclass
class Reading:
    """The part of an observation that ranks share."""

    loss: Tensor
    value: float  # of the loss
    slopes: Tensor  # one for each lane, float64 on the CPU
    samples: list[list[tuple[Tensor, Tensor]]]  # by Gaussian lane: keys, and their rows' tangents
    aligned: dict[int, bool]  # by hidden layer: whether its tokens were the output's
    seen: Observations
    found: bool  # whether the loss came through an exit
    kept: bool  # whether the layers' inputs fitted, so that they need no pass of their own
    precision: float  # the machine epsilon of the output
    stem: bool  # whether it has one that later passes could skip


class _Collected(BaseException):
    """Ends a pass that has given all that is wanted of it."""


class _Collector(InputWatcher):
    """A plain pass that hands over the layers' inputs, where there was no room to keep them."""

    def __init__(self, observation: Observation, take: Callable[[Use, Tensor], None]) -> None:
        params, probe = observation.params, observation.probe
        none = LaneTangents([], 0, params, torch.zeros(()), range(0))
        super().__init__(params, none, probe.network, lift_no_grad=observation.replay.lift_no_grad)
        self._uses, self._receive = observation.uses[::-1], take
        self._may_stop = not observation.replay.weigh  # other ranks may wait in the closure

    def take_input(self, number: int, grid: Grid, real: Tensor, rows: Callable[[], Tensor]) -> None:
        use = self._uses.pop() if self._uses else None
        if use is not None and (use.number, use.grid) == (number, grid):
            self._receive(use, rows())
        if self._may_stop and not self._uses:
            raise _Collected


class Observation:
    """One rank's batch, as the observing pass saw it."""

    def __init__(self, replay: Replay, params: Params, probe: Probe) -> None:
        self.replay, self.params, self.probe = replay, params, probe
        mode, loss, slopes, self._tangents = self._run_within_memory()
        # Empty unless counting calls of `F.linear` is enough to find the readouts again.
        counted = sum(map(bool, mode.course)) == sum(map(bool, mode.readouts))
        self.course = mode.course if counted and not mode.other_products else []
        self.uses, self._heads, self.readouts = mode.uses, mode.heads, mode.readouts
        self._fused_heads, self._penalties = mode.fused_heads, mode.penalties
        self._gradients = mode.tail.gradients(loss)
        # By readout: the rows that the loss depends on, and c there.
        self.contexts = {
            readout.target: _nonzero_rows(gradient)
            for readout in self.readouts
            if readout and (gradient := self._gradients[readout.target]) is not None
        }
        for readout in self._live(self.readouts):
            mode.seen.outputs += len(self.contexts[readout.target][0])
            mode.seen.examples += readout.grid[0]
            if probe.count:
                slopes = slopes + self._row_slopes(readout).sum(1).to(slopes.device)
        self._real_places: dict[int, Tensor] = {}
        self._heeded: dict[int, Tensor] = {}
        mode.seen.touched, stem = set(mode.touched), probe.stem
        replay.logit_bytes = mode.seen.logit_bytes
        mode.seen.stem_too_large = bool(stem and stem.blocks and not stem.kept)
        aligned: dict[int, bool] = {}
        for use in self.uses:
            for readout in self._paired(use):
                aligned[use.number] = aligned.get(use.number, True) and _aligned(use, readout)
        loss = plain(loss).clone()
        values = torch.cat([loss[None], slopes.to(loss.device)] if probe.count else [loss[None]])
        values = values.cpu().double()
        self.reading = Reading(
            loss,
            values[0].item(),
            values[1:],
            [self._samples(lane) for lane in range(len(probe.explore))],
            aligned,
            mode.seen,
            found=bool(self.contexts),
            kept=all(use.rows is not None for use in self.uses),
            precision=max((torch.finfo(r.h.dtype).eps for r in self.readouts if r), default=0.0),
            stem=bool(stem and stem.blocks and stem.kept),
        )

    def player(self, mode: Interceptor, *, skip: bool = True) -> Player | None:
        """For any pass after the first."""
        stem = self.probe.stem
        return Player(stem, mode, skip=skip and stem.trusted) if stem and stem.blocks else None

    def _run_within_memory(self) -> tuple[Observer, Tensor, Tensor, list[Tensor]]:
        try:
            return self._run()
        except (RuntimeError, MemoryError) as error:
            if not (self.probe.room and self.probe.network.hidden and is_out_of_memory(error)):
                raise
        self.probe = replace(self.probe, room=0, chunk=1)
        if self.probe.stem is not None:
            self.probe.stem.room = 0
        result = self._run()
        result[0].seen.out_of_memory = True
        return result

    def _run(self) -> tuple[Observer, Tensor, Tensor, list[Tensor]]:
        """The mode, the loss, its slopes by routes that pass no exit, and the output's tangents."""
        replay, probe, losses = self.replay, self.probe, list[Tensor]()

        def evaluate(lane: Tensor, running: range) -> tuple[Observer, list[Tensor]]:
            def run() -> tuple[tuple[Observer, Tensor], Observer, bool]:
                mode = Observer(self.params, probe, lane, running, lift_no_grad=replay.lift_no_grad)
                if probe.stem is not None and not running.start:
                    stem: ModuleHandler | None = Recorder(probe.stem, mode, mode.is_early)
                else:  # ranks have yet to agree on skipping
                    stem = self.player(mode, skip=not replay.weigh)
                mode.audited(loss := replay.loss(mode, stem))
                return (mode, loss), mode, not mode.readouts

            with torch.enable_grad():
                mode, loss = replay.differentiate(run)
            if not running.start:
                losses[:] = [torch.func.debug_unwrap(loss)]
            replay.fused_dropout |= mode.seen.fused_dropout
            slope = mode.slope(loss)
            return mode, [loss.new_zeros(()) if slope is None else slope, *mode.tangents]

        if probe.count:
            mode, (bypass, *tangents) = run_lanes(probe.count, probe.chunk or probe.count, evaluate)
        else:
            mode, bypass, tangents = evaluate(torch.zeros(()), range(0))[0], torch.zeros(0), []
        mode.tangents = []
        return mode, losses[0], bypass, tangents

    def _live(self, readouts: Collection[Readout | None]) -> list[Readout]:
        return [readout for readout in readouts if readout and readout.target in self.contexts]

    def _paired(self, use: Use) -> list[Readout]:
        """The readouts that have the same examples as `use`."""
        wanted = use.grid[0], self.probe.network.hidden[use.number].width
        return [r for r in self._live(use.readouts) if (r.grid[0], r.h.shape[-1]) == wanted]

    def _row_slopes(self, readout: Readout) -> Tensor:
        rows, c = self.contexts[readout.target]
        return (self._tangents[readout.tangent][:, readout.places[rows]].to(c) * c).sum(2)

    def _samples(self, lane: int) -> list[tuple[Tensor, Tensor]]:
        number, samples = self.probe.explore[lane], []
        for use in self.uses:
            if use.number != number or use.keys is None:
                continue
            for readout in {r.tangent: r for r in self._paired(use)}.values():
                tangent = self._tangents[readout.tangent][lane].view(*readout.grid, -1)
                if not self.probe.network.hidden[number].by_token:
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

        Where a guess is None, the Gaussian lanes' slopes estimate the gradient. The weights in
        `moments` get their inputs' moments too. This rank's loss is `share` of the whole.
        """
        network, totals = self.probe.network, dict[int, LayerSums]()

        def keep(weight: int, new: LayerSums) -> None:
            if new.count:
                totals[weight] = totals[weight] + new if weight in totals else new

        def add(layer: Layer, g: Tensor, x: Tensor) -> None:
            if len(g):
                like = self.params[layer.weight]
                g, x = (t.to(like.device, working_dtype(like)) for t in (g, x))
                factors = None if layer.down is None else (like, self.params[layer.down])
                new = LayerSums.of(g * share, x, factors, moments=layer.weight in moments)
                keep(layer.weight, new)

        def take(use: Use, inputs: Tensor) -> None:
            for readout in self._paired(use) if use.number in guesses else ():
                g, x = self._rows(use, readout, inputs, guesses[use.number])
                add(network.hidden[use.number], g, x)

        heads = {layer.weight: layer for layer in network.heads}
        for head in self._heads:
            if head.weight in heads and (gradient := self._gradients[head.target]) is not None:
                keep(head.weight, _head_sums(head, gradient, share, head.weight in moments))
        for fused in self._fused_heads:
            if fused.weight in heads and (gradient := self._gradients[fused.target]) is not None:
                bias = None if fused.bias is None else self._gradients[fused.bias]
                keep(fused.weight, LayerSums.whole(gradient, bias, fused.x, share))
        penalties = {i: self._gradients[number] for i, (_, number) in self._penalties.items()}
        self._gradients.clear()
        gradient = None
        if self.reading.kept:
            for use in self.uses:
                assert use.rows is not None
                take(use, use.rows)
                use.rows = None
        elif guesses:
            with suppress(_Collected):
                self.replay.loss(mode := _Collector(self, take), self.player(mode))
        self._tangents, self._heeded = [], {}
        for layer in network.heads + network.hidden:
            for index in layer.members if layer.weight in totals else ():
                if (gradient := penalties.get(index)) is not None:
                    totals[layer.weight].totals[f"penalty {index}"] = share * gradient
        return totals

    def _heed_setbacks(self, target: int) -> Tensor:
        c, record = self.contexts[target][1], self.probe.setbacks
        if target not in self._heeded:
            self._heeded[target] = c if record is None else c * arm_lengths(record, c)[:, None]
        return self._heeded[target]

    def _rows(
        self, use: Use, readout: Readout, inputs: Tensor, guess: Guess | None
    ) -> tuple[Tensor, Tensor]:
        """The gradient at a layer's outputs and its inputs, by token or by example."""
        layer, (rows, c) = self.probe.network.hidden[use.number], self.contexts[readout.target]
        places = readout.places[rows]
        tokens = inputs.shape[1] == use.grid[1]  # `by_token` may have changed since they were taken
        if tokens and layer.by_token and use.grid == readout.grid:
            owners, count = torch.arange(len(c), device=c.device), len(c)
            x = inputs.flatten(0, 1)[places.to(inputs.device)]
        else:
            owners, count = places // readout.grid[1], len(inputs)
            x = example_means(inputs, use.real) if tokens else inputs[:, 0]
        if guess is not None:
            c = self._heed_setbacks(readout.target)
            return guess(c.new_zeros(count, c.shape[1]).index_add(0, owners, c)), x
        assert use.keys is not None
        lanes = [n for n, number in enumerate(self.probe.explore) if number == use.number]
        keys = use.keys.expand(use.grid).to(c.device)
        keys = keys.flatten()[places] if use.grid == readout.grid else keys[owners, 0]
        slopes, g = self._row_slopes(readout), c.new_zeros(count, layer.outputs)
        for lane in lanes:
            u = self.probe.noise.draw(lane, keys, layer.outputs, c)
            g.index_add_(0, owners, u * slopes[lane, :, None], alpha=1 / len(lanes))
        return g, x


def _head_sums(head: HeadUse, gradient: Tensor, share: float, moments: bool) -> LayerSums:
    """The gradient has the size of the logits, so it is copied only if few of its rows count."""
    g = gradient.reshape(-1, gradient.shape[-1])
    rows, x = g.any(1).nonzero()[:, 0], head.x.reshape(-1, head.x.shape[-1]).to(working_dtype(g))
    counted = LayerSums.of(x.new_zeros(len(rows), 1), x[rows, None], None, moments=moments)
    if 2 * len(rows) < len(g):
        g, x = g[rows], x[rows]
    totals = counted.totals | {"size": head.size[rows].sum()}
    right = share * F.pad(x, (0, 1), value=1.0)
    return LayerSums(len(rows), g.to(x), right, totals).compact()


def _aligned(use: Use, readout: Readout) -> bool:
    return use.grid == readout.grid and use.grid[1] > 1


def _nonzero_rows(gradient: Tensor) -> tuple[Tensor, Tensor]:
    matrix = gradient.reshape(-1, gradient.shape[-1])
    rows = matrix.any(1).nonzero()[:, 0]
    return rows, (matrix if len(rows) == len(matrix) else matrix[rows]).to(working_dtype(matrix))
