"""Carry an arm from a sublayer's write back to the layers that train in it.

Autograd follows only what lies between linear layers: an activation, a gate, a norm, RoPE or
attention. Every linear layer runs on a detached input. The graph begins at the outputs of those
that train, crosses the writer by a product with its weight, and ends at the write.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import Function
from torch.autograd.graph import saved_tensors_hooks

from ..._directions.layers import Outputs, live_rows
from ..._directions.streams import working_dtype
from ..._private import version_of
from ..duals import full_precision
from ..structure import Layer

_ALIGNMENT = 16  # elements
Carry = Callable[[Tensor], Tensor]  # from rows of arms at a layer's output to those at its input
Receiver = Callable[[Layer, Tensor, Tensor, Outputs], None]  # of its arms' and its inputs' rows


@dataclass
class _Contents:
    """What a graph's crossings need. They hold nothing else, since a cache may outlive them."""

    inputs: list[Tensor] = field(default_factory=list)
    carries: list[Carry | None] = field(default_factory=list)
    receiver: Receiver | None = None
    nbytes: int = 0  # of those inputs, and of what autograd saves

    def copy(self, x: Tensor) -> Tensor:
        """Inference code may write to its own."""
        self.nbytes += x.nbytes
        return x.detach().clone()

    def save(self, x: Tensor) -> Tensor:
        """A GPU's attention broadcasts and pads its mask, and its backward relies on that."""
        if type(x) is not Tensor or x.layout != torch.strided or x.is_contiguous():
            return self.copy(x)
        core = x[tuple(slice(None if stride else 1) for stride in x.stride())]
        copy, length = self.copy(core), core.shape[-1]
        if copy.stride() != core.stride() and length % _ALIGNMENT:
            copy = F.pad(copy.contiguous(), (0, -length % _ALIGNMENT))[..., :length]
        return copy.expand(x.shape)


@dataclass
class _Adapter:
    outputs: Outputs
    size: int  # of its result
    joins: int  # sums of that size, until it has joined its base


def _lengths(y: Tensor) -> Tensor:
    return torch.linalg.vector_norm(y.detach(), dim=-1, dtype=working_dtype(y)).flatten()


def _note_energy(outputs: Outputs, gradient: Tensor) -> None:
    outputs.energy = torch.linalg.vector_norm(gradient, dtype=working_dtype(gradient)).square()


class _Crossing(Function):
    """Stands for a linear layer that has already run."""

    @staticmethod
    def forward(
        ctx: Any, results: list[Tensor], crossing: Any, anchor: Tensor, x: Tensor
    ) -> Tensor:
        ctx.crossing, ctx.shape = crossing, x.shape
        return results.pop().detach()

    @staticmethod
    def backward(ctx: Any, arms: Tensor) -> tuple[None, None, None, Tensor | None]:
        contents, number, layer, inputs, outputs = ctx.crossing
        rows = arms.reshape(-1, arms.shape[-1]).to(working_dtype(arms))
        if layer is not None:
            contents.receiver(layer, rows, contents.inputs[inputs], outputs)
        if (carry := contents.carries[number]) is None:
            return None, None, None, None
        carried, live = rows.new_zeros(len(rows), ctx.shape[-1]), live_rows(rows)
        carried[live] = carry(rows[live])
        return None, None, None, carried.view(ctx.shape)


class LocalGraph:
    """Of one use of a sublayer."""

    def __init__(self) -> None:
        self.anchor = torch.zeros((), device="cpu", requires_grad=True)  # its one leaf
        self._contents = _Contents()
        self.saving = saved_tensors_hooks(self._contents.save, lambda x: x)
        self._inputs: dict[int, int] = {}  # by a layer's weight: its input's place in the contents
        self._latest: tuple[Tensor, int] | None = None  # an input and its version
        self._write: Tensor | None = None
        self._adapters: list[_Adapter] = []  # that have yet to join their base

    @property
    def nbytes(self) -> int:
        return self._contents.nbytes + (0 if self._write is None else self._write.nbytes)

    def keep_input(self, layer: Layer, x: Tensor) -> None:
        """Queries, keys and values share theirs."""
        inputs = self._contents.inputs
        if not (self._latest and self._latest[0] is x and self._latest[1] == version_of(x)):
            self._latest = x, version_of(x)
            inputs.append(self._contents.copy(x).reshape(-1, x.shape[-1]))
        self._inputs[layer.weight] = len(inputs) - 1

    def has_input(self, layer: Layer) -> bool:
        return layer.weight in self._inputs

    def cross(self, x: Tensor, result: Tensor, layer: Layer | None, carry: Carry | None) -> Tensor:
        """A linear layer's `result`. Its arms go to `layer`, and on to `x` if it has a `carry`."""
        inputs = outputs = None
        if layer is not None:
            inputs, outputs = self._inputs.pop(layer.weight), Outputs(_lengths(result))
            if layer.joins:
                self._adapters.append(_Adapter(outputs, result.numel(), layer.joins))
        crossing = self._contents, len(self._contents.carries), layer, inputs, outputs
        self._contents.carries.append(carry)
        return _Crossing.apply([result], crossing, self.anchor, x if carry else x.detach())

    def see_sum(self, total: Tensor) -> None:
        """Measure an adapter's outputs once they have joined the base's.

        The gradients on either side of that show how the adapter's outputs were scaled on the way.
        """
        for adapter in self._adapters:
            adapter.joins -= adapter.size == total.numel()
            if adapter.joins == 0 and total.requires_grad:
                adapter.outputs.lengths = _lengths(total.reshape(len(adapter.outputs.lengths), -1))
                total.register_hook(partial(_note_energy, adapter.outputs))
        self._adapters = [adapter for adapter in self._adapters if adapter.joins]

    def end(self, write: Tensor) -> None:
        self._write, self._latest = write, None

    def pull(
        self, arms: Tensor, receiver: Receiver, leaves: Sequence[Tensor] = ()
    ) -> Sequence[Tensor | None]:
        """Hand each layer its arms, and return the gradients of `leaves`. It works once."""
        write, self._contents.receiver = self._write, receiver
        assert write is not None
        found: Sequence[Tensor | None] = [None] * (1 + len(leaves))
        if write.requires_grad:
            # So short a graph is not worth handing to a device's own thread.
            with (
                full_precision([write.device.type]),
                torch.autograd.set_multithreading_enabled(False),
            ):
                arm = arms.to(write).view(write.shape)
                found = torch.autograd.grad(write, [self.anchor, *leaves], arm, allow_unused=True)
        self.release()
        return found[1:]

    def release(self) -> None:
        self._contents.inputs.clear()
        self._contents.carries.clear()
        self._contents.receiver = self._write = self._latest = None
