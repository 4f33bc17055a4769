"""Record each layer's inputs, and a separate autograd graph for each sublayer.

A graph is cut at its sublayer's write, so no gradient passes into another sublayer.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge, saved_tensors_hooks

from .._directions.streams import working_dtype
from .._private import base_of, version_of
from .._tensors import full_precision, is_packed
from .hooks import Hooks, first_tensor
from .model import Model
from .rows import Batch
from .structure import Layer, Structure, Sublayer
from .trace import inline_checkpoints

_OVERWRITTEN = 'A sublayer overwrites a tensor that its gradient needs. Pass reverse="head".'


class Saved:
    """This is a tensor that a sublayer's gradient needs.

    It can be let go while the graph lives on.
    """

    def __init__(self, x: Tensor) -> None:
        self.tensor = x.detach()
        self._version = None if x.is_inference() else version_of(x)
        self.is_weight = nn.Parameter in (type(x), type(base_of(x)))

    def place(self) -> int:
        """Return a number that copies of one tensor share."""
        return self.tensor.data_ptr() if type(self.tensor) is Tensor else id(self)

    def is_intact(self) -> bool:
        return self._version is None or version_of(self.tensor) == self._version

    def read(self) -> Tensor:
        if not self.is_intact():
            raise RuntimeError(_OVERWRITTEN)
        return self.tensor


@dataclass(eq=False)
class LayerCall:
    layer: Layer
    x: Saved
    edge: Any  # of the graph, at the result of the layer's `up`
    lengths: Tensor  # of the rows of the layer's outputs
    real: Tensor | None


@dataclass(eq=False)
class Write:
    """This is one run of a sublayer."""

    sublayer: Sublayer
    calls: list[LayerCall] = field(default_factory=list)
    saved: WeakSet[Saved] = field(default_factory=WeakSet)
    number: int = 0  # among its sublayer's writes
    shape: torch.Size = field(default_factory=torch.Size)
    real: Tensor | None = None
    edge: Any = None
    nbytes: int = 0
    is_kept: bool = True

    # An observation fills these in.
    reading: Any = None  # of the h that it leads to
    norms_before: int = 0  # on the residual stream
    match: Any = None  # a `Match`

    def release(self) -> None:
        """Free its activations. A cache of keys and values may hold its graph for longer."""
        for saved in self.saved:
            del saved.tensor
        self.calls, self.saved, self.edge, self.is_kept = [], WeakSet(), None, False


class Recorder:
    """A recorder hands each finished `Write` to `take`, and the head's calls to `take_head`."""

    def __init__(
        self,
        hooks: Hooks,
        structure: Structure,
        model: Model,
        take: Callable[[Write], None],
        take_head: Callable[[LayerCall], None] = lambda _: None,
    ) -> None:
        self._take, self._take_head = take, take_head
        self._open: dict[Sublayer, Write] = {}
        self._counts = Counter[Sublayer]()
        self._saving = hooks.enter_context(ExitStack())
        self.batch, self.ran = Batch(hooks, model), set[nn.Module]()
        if structure.has_reentrant:
            inline_checkpoints(hooks)
        for block in structure.quiet:
            hooks.around(block, _without_graph)
        for linear in structure.crossed:
            linear.cross(hooks)
        for layer in structure.heads:
            self._watch(hooks, layer, None)
        for sublayer in structure.sublayers:
            for layer in sublayer.layers:
                self._watch(hooks, layer, sublayer)
            sublayer.at_write(hooks, partial(self._end, sublayer))

    def _watch(self, hooks: Hooks, layer: Layer, sublayer: Sublayer | None) -> None:
        """DoRA first sends the identity through an adapter, so the latest calls are what counts."""
        found: dict[str, Any] = {}

        def down(forward: Any, x: Tensor) -> Tensor:
            found["x"] = self._begin(sublayer, x)
            return forward(x)

        def up(forward: Any, x: Tensor) -> Tensor:
            if layer.down is None:
                found["x"] = self._begin(sublayer, x)
            y = forward(x)
            found["edge"] = get_gradient_edge(y) if y.requires_grad else None
            return y

        def whole(call: Any, /, *args: Any, **kwargs: Any) -> Any:
            y: Any = first_tensor(result := call(*args, **kwargs))
            if layer.up is None:
                found.update(x=Saved(y), edge=None)
            if found:
                lengths = torch.linalg.vector_norm(y.detach(), dim=-1, dtype=working_dtype(y))
                x, edge = found.pop("x"), found.pop("edge")
                record = LayerCall(layer, x, edge, lengths, self.batch.real(x.tensor))
                (self._take_head if sublayer is None else self._open[sublayer].calls.append)(record)
                self.ran.add(layer.module)
            return result

        if layer.down is not None:
            hooks.inside(layer.down.module, down)
        if layer.up is not None:
            hooks.inside(layer.up.module, up)
        hooks.around(layer.module, whole)

    def _begin(self, sublayer: Sublayer | None, x: Tensor) -> Saved:
        """Open the sublayer. Hooks on saved tensors also keep a checkpoint from repeating it."""
        x = x.dequantize() if is_packed(x) else x
        if sublayer is None:
            return Saved(x)
        if sublayer not in self._open:
            write = self._open[sublayer] = Write(sublayer)
            self._saving.close()
            self._saving.enter_context(
                saved_tensors_hooks(partial(_saved, write.saved), Saved.read)
            )
        return _saved(self._open[sublayer].saved, x)

    def _end(self, sublayer: Sublayer, y: Tensor) -> Tensor:
        number = self._counts[sublayer]
        self._counts[sublayer] += 1
        if sublayer not in self._open and not sublayer.rows:  # none of its layers has run
            return y
        self._saving.close()
        write = self._open.pop(sublayer, None) or Write(sublayer)
        write.number, write.shape, write.real = number, y.shape, self.batch.real(y)
        write.edge = get_gradient_edge(y) if y.requires_grad else None
        write.nbytes = sum(
            {x.place(): x.tensor.nbytes for x in write.saved if not x.is_weight}.values()
        )
        self._take(write)
        return y.detach()


def _saved(collection: WeakSet[Saved], x: Tensor) -> Saved:
    collection.add(saved := Saved(x))
    return saved


def _without_graph(call: Any, /, *args: Any, **kwargs: Any) -> Any:
    with torch.no_grad():
        return call(*args, **kwargs)


def gradients(
    outputs: Sequence[Any], targets: Sequence[Any], given: Any = None, **options: Any
) -> Sequence[Tensor | None]:
    """Run autograd in this thread, as such short graphs are not worth handing to a device's own."""
    if not (outputs and targets):
        return [None] * len(targets)
    with full_precision(("cpu", "cuda")), torch.autograd.set_multithreading_enabled(False):
        return torch.autograd.grad(outputs, targets, given, allow_unused=True, **options)
