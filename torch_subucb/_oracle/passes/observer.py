"""What the minibatch rule needs of a pass: Gaussian pushes on writes, local graphs, and h."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._directions.noise import KEYS
from ..._private import without_transforms
from ..duals import Args, Kwargs, has_graph, in_own_vmap, join, plain, plus, split, without_graph
from ..kernels.affine import Kernel
from ..kernels.held import HeldWeight
from ..layout import Layout, row_hashes
from ..linear import Linear, is_sum
from ..replay.constants import is_marked, mark
from .base import Pass, Stage
from .local_graph import Carry, LocalGraph
from .records import Probe, Pushes, Readout, Use
from .residual_path import ResidualPath
from .tangents import Tangents

_UNSURE_BITS = 20  # of a float32, left out of a key because rounding may change them


@dataclass
class _Flow:
    """One pass through the model, such as a micro-batch's."""

    readouts: list[Readout] = field(default_factory=list)
    hashes: dict[int, Tensor] = field(default_factory=dict)  # of its first input, by examples
    path: ResidualPath = field(default_factory=ResidualPath)


class Observer:
    """It runs the directions of `pushes` that are in `running`, or else makes local graphs.

    It keeps the latest that fit in `free_bytes`. If `take` is given, each goes there instead.
    """

    def __init__(
        self,
        probe: Probe,
        tangents: Tangents,
        pushes: Pushes | None = None,
        running: range = range(0),
        take: Callable[[Use], None] | None = None,
    ) -> None:
        self._probe, self._tangents, self._running, self._take = probe, tangents, running, take
        self._pushes, self._taught = pushes, pushes.taught if pushes else ()
        self.structure, self.late = probe.structure, pushes is not None
        self.members = probe.structure.members
        self._sublayers = sublayers = probe.structure.sublayers
        self.layout = Layout({sublayer.width for sublayer in sublayers})
        self._owners = {
            index: (number, layer)
            for number, sublayer in enumerate(sublayers)
            for layer in sublayer.layers
            for index in (layer.weight, layer.down)
            if index is not None
        }
        self.anchors: dict[int, Tensor] = {}  # of the local graphs, by id
        self._open: dict[int, LocalGraph | None] = {}  # the sublayers that have yet to write
        self._joining: dict[int, torch.Size] = {}  # those that have written, and the write's shape
        self._flow = _Flow()
        self._source: Tensor | None = None
        self._free_bytes, self._dropped = probe.free_bytes, 0
        self.uses: list[Use] = []
        self.readouts: list[Readout | None] = []  # None at a layer of the head that reads another
        self.tangents: list[Tensor] = []  # of h, and of the writes that a direction teaches
        self._source_tangent: int | None = None  # the number of the latest h's

    def is_early(self) -> bool:
        return not self._open and (not self.uses or bool(self.uses[-1].readouts))

    def see_input(self, x: Tensor) -> None:
        """Of a block or a layer. A flow's first gives its examples their keys."""
        if self._flow.readouts:
            self._flow = _Flow()
        if self._pushes and x.ndim and (grid := self.layout.grid(x))[0] not in self._flow.hashes:
            with without_transforms():
                if (bare := plain(x)).shape == x.shape:
                    hashes = row_hashes(bare, dropped_bits=_UNSURE_BITS)
                    self._flow.hashes[grid[0]] = hashes.view(grid)

    def linear(self, run: Pass, layer: Linear, index: int | None, result: Tensor) -> Tensor:
        """What the closure gets for a hidden layer's `result`, which has no graph."""
        x = layer.x
        self.layout.enter_hidden_layer(x)
        self.see_input(x)
        if in_own_vmap([x]):
            return result
        number, owner = self._owners.get(index, (None, None))  # type: ignore[arg-type]
        graph = None if number is None else self._begin(run, number)
        # DoRA multiplies an adapter's factors by passing the identity matrix through them.
        is_data = x.shape != (x.shape[-1],) * 2 or is_marked(x)
        if owner and graph and (owner.down is None or (index == owner.down and is_data)):
            graph.keep_input(owner, x)
        trains = (
            owner if owner and graph and index == owner.weight and graph.has_input(owner) else None
        )
        writing = self._writing(run, index) if self.anchors and has_graph(x) else None
        if writing is not None and (graph := self._open[writing]):
            result = graph.cross(x, result, trains, self._carry(run, writing, layer))
        elif graph and trains:
            result = graph.cross(x, result, trains, None)
        if number is not None and self._sublayers[number].writer == index:
            return self._written(run, number, result)
        return result

    def _begin(self, run: Pass, number: int) -> LocalGraph | None:
        if number not in self._open and not self._running:
            graph = self._open[number] = LocalGraph()
            self.anchors[id(graph.anchor)], run.saving = graph.anchor, graph.saving
        return self._open.setdefault(number, None)

    def _writing(self, run: Pass, index: int | None) -> int | None:
        """The open sublayer whose writer is running."""
        names = [index, *(frame.name for frame in run.frames)]
        return next((n for n in self._open if self._sublayers[n].writer in names), None)

    def _carry(self, run: Pass, number: int, layer: Linear) -> Carry:
        """A float weight serves as it is, and so does a `Packed` one. Any other is read, and held.

        So is one that FSDP is about to free, unless it is only an adapter's factor.
        """
        weight, sublayer = layer.weight, self._sublayers[number]
        key, is_freed = sublayer.key, any(frame.is_sharded for frame in run.frames)
        is_base = weight.shape.numel() == sublayer.inputs * sublayer.outputs
        if layer.is_stored and not (is_freed and is_base):
            weight = weight.clone() if is_freed else weight
            return partial(_times, weight if not layer.transposed else weight.T)
        if isinstance(weight, Kernel) and weight.packed is not None:
            return partial(_times, weight.packed)
        if key not in self._probe.writers:
            self._probe.writers[key] = HeldWeight.of(weight, transposed=layer.transposed)
        return self._probe.writers[key].carry

    def lookup(self, run: Pass, sources: set[int], result: Tensor) -> Tensor:
        """What the closure gets from an embedding computed from the parameters `sources`."""
        for number, sublayer in enumerate(self._sublayers):
            if sublayer.rows and sublayer.key in sources and not run.stopped:
                self.see_input(result)
                self._begin(run, number)
                return self._end(run, [number], result)
        return without_graph(result)

    def leave(self, run: Pass, result: Any) -> Any:
        """What the closure gets for the result of a module, which may be a writer."""
        name = run.frames[-1].name
        for number in self._open:
            if self._sublayers[number].writer == name and isinstance(result, Tensor):
                with run.paused():
                    mark(result := self._written(run, number, result))
                break
        return result

    def _written(self, run: Pass, number: int, write: Tensor) -> Tensor:
        if not self._sublayers[number].joins:
            return self._end(run, [number], write)
        self._joining[number] = write.shape
        return write

    def after(
        self, run: Pass, func: Callable[..., Any], args: Args, kwargs: Kwargs, result: Any
    ) -> Any:
        """A write that joins the stream ends there, so that a norm or a scale on the way counts."""
        if self.uses and not self._flow.readouts:
            self._flow.path.see(func, args, kwargs, result)
        if not is_sum(func, args):
            return result
        for graph in filter(None, self._open.values()):
            graph.see_sum(result)
        size = result.numel(), result.shape[-1]
        numbers = [n for n, shape in self._joining.items() if (shape.numel(), shape[-1]) == size]
        if numbers:
            result = self._flow.path.stream = self._end(run, numbers, result)
        return result

    def _end(self, run: Pass, numbers: list[int], write: Tensor) -> Tensor:
        self.see_input(write)
        grid, (primal, tangent) = self.layout.grid(write), split(write)
        real = plain(self.layout.real(grid, write.device))
        flow = self._flow
        for number in numbers:
            self._joining.pop(number, None)
            token, graph = self._sublayers[number].placeholder, self._open.pop(number)
            with without_transforms():
                placed = token is not None and self.layout.owners(grid[0] * grid[1], token)
                owners, examples = placed or (None, grid[0])
                norms = len(flow.path.norms)
                use = Use(number, grid, real, examples, owners, graph, flow.readouts, norms)
                if any(taught[0] == number for taught in self._taught):
                    use.keys = self._keys(use, write)
            self.uses.append(use)
            if use.graph is not None:
                use.graph.end(write)
                (self._take or self._keep)(use)
            scored = self._scored()
            if (u := self._direction(use, write, scored)) is not None:
                tangent = plus(tangent, u.expand(*grid, -1).reshape(write.shape))
                run.stage = Stage.TANGENTS
            if scored is not None and any(number in taught for taught in self._taught):
                use.tangent = self._keep_tangent(primal, tangent, scored.to(write.device))
        run.saving = next((x.saving for x in reversed(self._open.values()) if x), nullcontext())
        return join(primal.detach() if has_graph(primal) else primal, tangent)

    def _scored(self) -> Tensor | None:
        """Return the places of the latest use's tokens that have a loss, if they are known."""
        scored = self._pushes.scored if self._pushes else ()
        return scored[len(self.uses) - 1] if len(self.uses) <= len(scored) else None

    def _keep_tangent(self, primal: Tensor, tangent: Tensor | None, rows: Any = slice(None)) -> int:
        """Keep some rows of a tangent, and return its number."""
        tangent = torch.zeros_like(primal) if tangent is None else tangent
        self.tangents.append(tangent.reshape(-1, primal.shape[-1])[rows])
        return len(self.tangents) - 1

    def _keep(self, use: Use) -> None:
        """The earliest graphs go first, so that the pass which makes them again can stop early."""
        assert use.graph is not None
        self._free_bytes -= use.graph.nbytes
        while self._free_bytes < 0 and self._dropped < len(self.uses):
            if (graph := (earliest := self.uses[self._dropped]).graph) is not None:
                self._free_bytes += graph.nbytes
                graph.release()
            earliest.graph, self._dropped = None, self._dropped + 1

    def _keys(self, use: Use, write: Tensor) -> Tensor:
        grid, real = use.grid, use.real
        if use.owners is not None:
            rows = row_hashes(plain(write), dropped_bits=_UNSURE_BITS).flatten().to(use.owners)
            return rows.new_zeros(use.examples).index_add_(0, use.owners, rows)[:, None] % KEYS
        hashes = self._flow.hashes[grid[0]].to(real.device)
        counted = plain(self.layout.real((grid[0], hashes.shape[1]), real.device))
        keys = (hashes % 65521 * (2 * counted.cumsum(1) + 1) * counted).sum(1, keepdim=True)
        if self._sublayers[use.number].by_token:
            keys = keys + 40503 * real.cumsum(1)
        return keys % KEYS

    def _direction(self, use: Use, like: Tensor, scored: Tensor | None) -> Tensor | None:
        """This direction's u on the write, as (examples, tokens or 1, outputs).

        Only the tokens that have a loss are pushed, since the others would add only noise.
        """
        if self._pushes is None or use.keys is None:
            return None
        size, total = self._sublayers[use.number].outputs, None
        for n in self._running:
            if self._taught[n][0] == use.number:
                u = self._pushes.noise.draw(n, use.keys, size, like).to(like.dtype)
                u = u if use.owners is None else u[use.owners].view(*use.grid, size)
                total = plus(total, u * self._tangents.is_direction(n, like.device))
        if total is None or scored is None:
            return total
        mask = like.new_zeros(use.real.numel()).index_fill(0, scored.to(like.device), 1)
        return total * mask.view(*use.grid, 1)

    def read(self, h: Tensor, target: int) -> None:
        grid, source, places = self.layout.locate(h)
        if self._pushes and source is not self._source:
            self._source_tangent = self._keep_tangent(*split(source))
        self._source, real = source, plain(self.layout.real(grid, h.device))
        tangent, norms = self._source_tangent, list(self._flow.path.norms)
        readout = Readout(plain(h), grid, real, plain(places), target, norms, tangent)
        self.layout.end_flow()
        self.readouts.append(readout)
        self._flow.readouts.append(readout)


def _times(weight: Tensor, arms: Tensor) -> Tensor:
    return (arms.to(weight) @ weight).to(arms)
