"""What the minibatch rule needs of a pass: Gaussian pushes on hidden layers, their inputs, and h.

A change u wᵀ of a weight moves its layer's output by u (w·x). So the input that stands for a token
is its own x; for an example, the mean of its tokens' x; and for a layer that makes attention's
values, x averaged as attention averages it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from ..._directions.noise import KEYS
from ..._directions.streams import working_dtype
from ..._private import without_transforms
from ..duals import full_precision, plain, plus, split
from ..layout import Grid, Layout, row_hashes
from ..replay.constants import is_marked
from ..rules.attention import query_blocks
from .handler import Weights
from .records import Probe, Readout, Use
from .tangents import Tangents

_UNSURE_BITS = 20  # of a float32, left out of a key because rounding may change them


def example_means(rows: Tensor, real: Tensor) -> Tensor:
    """From (examples, tokens, ...) to (examples, ...), leaving out padding."""
    weights = real.to(rows) / real.sum(1, keepdim=True).clamp_min(1)
    return (weights[:, None] @ rows.flatten(2)).view(len(rows), *rows.shape[2:])


def _attended(x: Tensor, weights: Weights, shape: tuple[int, ...], groups: int) -> Tensor:
    """(examples, queries, groups, n): `x` under the mean attention weights of each group."""
    result = x.new_empty(len(x), shape[2], groups, x.shape[2])
    for queries in query_blocks(shape):
        # Keys beyond the layer's own tokens come first: they are a cache or a prefix.
        block = weights(queries)[..., shape[3] - x.shape[1] :]
        block = block.unflatten(1, (groups, -1)).mean(2).transpose(1, 2).flatten(1, 2)
        result[:, queries] = (block.to(x) @ x[:, : block.shape[2]]).unflatten(1, (-1, groups))
    return result


@dataclass
class _Flow:
    """One pass through the model, such as a micro-batch's."""

    readouts: list[Readout] = field(default_factory=list)
    hashes: dict[int, Tensor] = field(default_factory=dict)  # of its first input, by examples


class Observer:
    """For the directions in `running`. Each use of a layer goes to `take`, if it is given."""

    def __init__(
        self,
        probe: Probe,
        tangents: Tangents,
        running: range,
        take: Callable[[Use, Callable[[], Tensor]], None] | None = None,
    ) -> None:
        self._probe, self._tangents, self._running, self._take = probe, tangents, running, take
        self.structure, self.late = probe.structure, running.start > 0
        hidden = self.structure.hidden
        self.layout = Layout({layer.width for layer in hidden})
        self._reading = {x.weight if x.down is None else x.down: n for n, x in enumerate(hidden)}
        self._writing = {x.weight: n for n, x in enumerate(hidden) if not x.groups}
        self._values: list[tuple[int, Tensor]] = []  # layers that wait for their attention
        self._latest: dict[int, Use] = {}
        self._flow = _Flow()
        self._source: Tensor | None = None
        self._room = 0 if self.late else probe.room
        self.uses: list[Use] = []
        self.readouts: list[Readout | None] = []  # None at an output layer that reads another
        self.tangents: list[Tensor] = []  # of h

    def is_early(self) -> bool:
        return not self.uses or bool(self.uses[-1].readouts)

    def see_input(self, x: Tensor) -> None:
        """Of a block or a layer. A flow's first gives its examples their keys."""
        if self._flow.readouts:
            self._flow = _Flow()
        if (
            self._probe.explore
            and x.ndim
            and (grid := self.layout.grid(x))[0] not in self._flow.hashes
        ):
            with without_transforms():
                if (bare := plain(x)).shape == x.shape:
                    hashes = row_hashes(bare, dropped_bits=_UNSURE_BITS)
                    self._flow.hashes[grid[0]] = hashes.view(grid)

    def linear(self, x: Tensor, index: int | None, output: Tensor) -> Tensor | None:
        """Note a hidden layer's input, and return this direction's push on its output."""
        grid = self.layout.enter_hidden_layer(x)
        self.see_input(x)
        if index is not None and (number := self._reading.get(index)) is not None:
            layer = self.structure.hidden[number]
            # DoRA multiplies an adapter's factors by passing the identity matrix through them.
            if layer.down is None or x.shape != (layer.inputs,) * 2 or is_marked(x):
                with without_transforms():
                    tokens = plain(x).reshape(*grid, -1)
                if layer.groups:
                    self._values.append((number, tokens))
                else:
                    self._use(number, grid, x.device, lambda: tokens[:, :, None])
        use = self._latest.pop(self._writing.get(index, -1), None)  # type: ignore[arg-type]
        if use is None or (u := self._direction(use, output)) is None:
            return None
        return u.expand(*use.grid, -1).reshape(output.shape)

    def attention(self, weights: Weights, keys: int, output: Tensor) -> Tensor | None:
        """Likewise for the layers that made this attention's values."""
        values, self._values, total = self._values, [], None
        shape = (*output.shape[:3], keys)
        for number, x in values:
            if output.ndim == 4 and len(x) == shape[0] and x.shape[1] <= keys:
                mixed = partial(_attended, x, weights, shape, self.structure.hidden[number].groups)
                self._use(number, (shape[0], shape[2]), x.device, mixed)
                if (u := self._direction(self._latest.pop(number), output)) is not None:
                    u = u.unflatten(2, (-1, output.shape[3]))  # several heads may share values
                    u = u.repeat_interleave(output.shape[1] // u.shape[2], dim=2)
                    total = plus(total, u.transpose(1, 2))
        return total

    def _use(
        self, number: int, grid: Grid, device: torch.device, tokens: Callable[[], Tensor]
    ) -> None:
        def rows() -> Tensor:
            """(examples, tokens, groups, n), with one token unless the layer is by token."""
            x = tokens()
            if self.structure.hidden[number].by_token:
                return x
            return example_means(x.to(working_dtype(x)), real)[:, None]

        real = plain(self.layout.real(grid, device))
        with without_transforms(), full_precision([device.type]):
            keys = self._keys(number, grid, real) if number in self._probe.explore else None
            use = self._latest[number] = Use(number, grid, real, keys, None, self._flow.readouts)
            self.uses.append(use)
            (self._take or self._keep)(use, rows)

    def _keep(self, use: Use, rows: Callable[[], Tensor]) -> None:
        if self._room > 0:
            use.rows = rows().clone()  # the closure may yet write to its own
            self._room -= use.rows.nbytes
            # Give up at once where the other layers are sure not to fit.
            if self._room < use.rows.nbytes * (len(self.structure.hidden) - len(self.uses)) // 2:
                self._room = 0
            for earlier in self.uses if self._room <= 0 else ():
                earlier.rows = None

    def _keys(self, number: int, grid: Grid, real: Tensor) -> Tensor:
        hashes = self._flow.hashes[grid[0]].to(real.device)
        counted = plain(self.layout.real((grid[0], hashes.shape[1]), real.device))
        keys = (hashes % 65521 * (2 * counted.cumsum(1) + 1) * counted).sum(1, keepdim=True)
        if self.structure.hidden[number].by_token:
            keys = keys + 40503 * real.cumsum(1)
        return keys % KEYS

    def _direction(self, use: Use, like: Tensor) -> Tensor | None:
        """This direction's u on the layer's outputs, as (examples, tokens or 1, outputs)."""
        explore, size, total = self._probe.explore, self.structure.hidden[use.number].outputs, None
        for n in self._running:
            if n < len(explore) and explore[n] == use.number:
                assert use.keys is not None
                u = self._probe.noise.draw(n, use.keys, size, like).to(like.dtype)
                total = plus(total, u * self._tangents.is_direction(n, like.device))
        return total

    def read(self, h: Tensor, target: int) -> None:
        grid, source, places = self.layout.locate(h)
        if self._probe.count and source is not self._source:
            primal, tangent = split(source)
            tangent = torch.zeros_like(primal) if tangent is None else tangent
            self.tangents.append(tangent.reshape(-1, h.shape[-1]))
        self._source, real = source, plain(self.layout.real(grid, h.device))
        readout = Readout(plain(h), grid, real, plain(places), target, len(self.tangents) - 1)
        self.readouts.append(readout)
        self._flow.readouts.append(readout)
