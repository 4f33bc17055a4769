"""The pass that reads a closure at the model's output h.

Lanes carry tangents forward from hidden layers to h. There the tangents are taken off, and autograd
gives c = ∂L/∂h from the output layer and the loss alone. A lane's slope is c·ḣ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function
from torch.func import debug_unwrap

from ..._directions.batch import Params
from ..._directions.noise import KEYS
from ..._directions.streams import working_dtype
from ..._private import tree_map_only, without_modes, without_transforms
from ..allocator import make_room
from ..rules.operators import plus, split
from ..tangents import LaneTangents
from ..tracing.constants import mark
from ..tracing.interceptor import Args, Kwargs
from ..tracing.layout import Grid, Linear, row_hashes
from ..tracing.network import ExitFinder
from ..tracing.transforms import has_graph, plain
from ..tracing.wiring import is_other_layer
from .inputs import InputWatcher
from .records import FusedHead, HeadUse, Probe, Readout, Use

_SIZE_SAMPLE = 1024  # outputs
_UNSURE_BITS = 20  # of a float32, left out of a key because rounding may change them


@dataclass
class _Flow:
    """One pass through the model, such as a micro-batch's."""

    readouts: list[Readout] = field(default_factory=list)
    hashes: dict[int, Tensor] = field(default_factory=dict)  # of its first input, by examples


class Observer(InputWatcher):
    _tangents: LaneTangents

    def __init__(
        self, params: Params, probe: Probe, lane: Tensor, running: range, *, lift_no_grad: bool
    ) -> None:
        along = [] if probe.along is None else [probe.along]
        tangents = LaneTangents(along, len(probe.explore), params, lane, running)
        super().__init__(params, tangents, probe.network, lift_no_grad=lift_no_grad)
        self._probe, self._running = probe, running
        self._exits, self._flow = ExitFinder(probe.network.exits), _Flow()
        self.watched |= self._exits.watched
        self._written = {x.weight: n for n, x in enumerate(self.network.hidden) if not x.groups}
        self._latest: dict[int, Use] = {}
        self._source: Tensor | None = None
        self._room = 0 if running.start else probe.room
        self._in_layer = False
        self.penalties: dict[int, tuple[Tensor, int]] = {}  # by parameter: a leaf of the tail
        self.uses: list[Use] = []
        self.readouts: list[Readout | None] = []  # None at an output layer that reads another
        self.course: list[Readout | None] = []  # for each layer that has an exit's shape
        self.tangents: list[Tensor] = []
        self.heads: list[HeadUse] = []
        self.fused_heads: list[FusedHead] = []

    @property
    def wants_gradients(self) -> bool:
        """The first pass gives c for all the lanes."""
        return bool(self.cuts) if self._running.start else super().wants_gradients

    def is_early(self) -> bool:
        """Whether this pass through the model has yet to reach a hidden layer that trains."""
        return not self.uses or bool(self.uses[-1].readouts)

    def stand_in(self, index: int) -> Tensor:
        if index not in self.network.penalised or self._in_layer:
            return super().stand_in(index)
        if index not in self.penalties:
            self.penalties[index] = self.tail.open(self.params[index])
        leaf = self.penalties[index][0]
        return self.dual(leaf.view_as(leaf), self._tangents.whole(index))

    def call(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        if self.readouts and is_other_layer(func, args):
            args, kwargs = tree_map_only(Tensor, self._out_of_tail, (args, kwargs))
        result = super().call(func, args, kwargs)
        if self._exits.is_last_join(func, args):
            return self._read(result).clone()
        return result

    def _out_of_tail(self, x: Tensor) -> Tensor:
        """Autograd must not follow the output layer's result into a hidden layer."""
        if has_graph(x) and self.position(x) is None:
            return self.audited(self.swap(x)).detach()
        return x

    def linear(self, layer: Linear) -> Tensor:
        self._in_layer = True
        output = self._linear(layer)
        self._in_layer = False
        return output

    def call_function(self, function: type[Function], apply: Callable[..., Any], args: Args) -> Any:
        with without_modes():
            if (layer := self._exits.fused_output_layer(self, args)) is not None:
                args = self._open_fused(layer, self.position(layer.weight), args)
        return super().call_function(function, apply, args)

    def _open_fused(self, layer: Linear, index: int | None, args: Args) -> Args:
        """The inputs of a function that holds the output layer, as leaves of the tail."""
        leaves = {id(layer.x): self._read(self.swap(layer.x))}
        if index is not None:
            leaves[id(layer.weight)], target = self.tail.open(layer.weight)
            self.fused_heads.append(FusedHead(index, plain(layer.x), target, None))
            if layer.bias is not None and self.position(layer.bias) is not None:
                leaves[id(layer.bias)], self.fused_heads[-1].bias = self.tail.open(layer.bias)
        mark(list(leaves.values()))
        return tuple(leaves.get(id(x), x) for x in args)

    def _linear(self, layer: Linear) -> Tensor:
        layer.x, index = self.swap(layer.x), self.position(layer.weight)
        self.position(layer.bias)
        self.other_products |= layer.transposed and layer.weight.shape in self._exits.shapes
        if self.moving and self._exits.is_output_layer(layer.x, layer.weight, index):
            output = self._output_layer(layer, index)
            self.course.append(self.readouts[-1])
            return output
        self.course += [None] * (layer.weight.shape in self._exits.shapes)
        layer.x = self._out_of_tail(layer.x)
        if not self.stopped and (self._probe.explore or self._flow.readouts):
            self._begin_flow(layer.x)
        output = super().linear(layer)
        use = self._latest.pop(self._written.get(index, -1), None)  # type: ignore[arg-type]
        if use is not None and (u := self._direction(use, output)) is not None:
            return self._pushed(output, u.expand(*use.grid, -1).reshape(output.shape))
        return output

    def _begin_flow(self, x: Tensor) -> None:
        if self._flow.readouts:
            self._flow = _Flow()
        grid = self.layout.grid(x)
        if self._probe.explore and grid[0] not in self._flow.hashes:
            with without_transforms():
                hashes = row_hashes(plain(x), dropped_bits=_UNSURE_BITS)
                self._flow.hashes[grid[0]] = hashes.view(grid)

    def take_input(self, number: int, grid: Grid, real: Tensor, rows: Callable[[], Tensor]) -> None:
        keys = self._keys(number, grid, real) if number in self._probe.explore else None
        use = self._latest[number] = Use(number, grid, real, keys, None, self._flow.readouts)
        self.uses.append(use)
        if self._room > 0:
            use.rows = rows().clone()  # the closure may yet write to its own
            self._room -= use.rows.nbytes
            # Give up at once where the other layers are sure not to fit.
            if self._room < use.rows.nbytes * (len(self.network.hidden) - len(self.uses)) // 2:
                self._room = 0
            for earlier in self.uses if self._room <= 0 else ():
                earlier.rows = None

    def _keys(self, number: int, grid: Grid, real: Tensor) -> Tensor:
        hashes = self._flow.hashes[grid[0]].to(real.device)
        counted = plain(self.layout.real((grid[0], hashes.shape[1]), real.device))
        keys = (hashes % 65521 * (2 * counted.cumsum(1) + 1) * counted).sum(1, keepdim=True)
        if self.network.hidden[number].by_token:
            keys = keys + 40503 * real.cumsum(1)
        return keys % KEYS

    def _direction(self, use: Use, like: Tensor) -> Tensor | None:
        """This lane's u on the layer's outputs, as (examples, tokens or 1, outputs)."""
        explore, size = self._probe.explore, self.network.hidden[use.number].outputs
        lanes = [n for n in self._running if n < len(explore) and explore[n] == use.number]
        total = None
        for lane in lanes:
            assert use.keys is not None
            u = self._probe.noise.draw(lane, use.keys, size, like).to(like.dtype)
            total = plus(total, u * self._tangents.is_lane(lane, like.device))
        return total

    def _pushed(self, output: Tensor, u: Tensor) -> Tensor:
        primal, tangent = split(output)
        self.seen.activations[output.nbytes] += 1
        return self.dual(primal, plus(tangent, u))

    def after_attention(self, number: int, output: Tensor) -> Tensor:
        u = self._direction(self._latest.pop(number), output)
        if u is None:
            return output
        u = u.unflatten(2, (-1, output.shape[3]))
        u = u.repeat_interleave(output.shape[1] // u.shape[2], dim=2)  # heads that share values
        return self._pushed(output, u.transpose(1, 2))

    def _output_layer(self, layer: Linear, index: int | None) -> Tensor:
        if has_graph(layer.x):
            x = debug_unwrap(layer.x)
            self.readouts.append(None)
        else:
            x = self._read(layer.x)
        weight, bias = plain(layer.weight), None if layer.bias is None else plain(layer.bias)
        self.seen.logit_bytes = max(self.seen.logit_bytes, layer.output_bytes)
        make_room(layer.output_bytes, x.device)
        with without_transforms():
            output = layer(x, weight, bias)
            if index is not None:
                sample = output.detach()[..., :_SIZE_SAMPLE].to(working_dtype(output))
                size = sample.square().mean(-1).sqrt().flatten()
                self.heads.append(HeadUse(index, x.detach(), size, self.tail.watch(output)))
        return output.view_as(output)

    def _read(self, h: Tensor) -> Tensor:
        grid, source, places = self.layout.locate(h)
        if self._probe.count and source is not self._source:
            primal, tangent = split(source)
            tangent = torch.zeros_like(primal) if tangent is None else tangent
            self.tangents.append(tangent.reshape(-1, h.shape[-1]))
        self._source, self.alert = source, True
        leaf, target = self.tail.open(h)
        real = plain(self.layout.real(grid, h.device))
        readout = Readout(plain(leaf), grid, real, plain(places), target, len(self.tangents) - 1)
        self.readouts.append(readout)
        self._flow.readouts.append(readout)
        return leaf
