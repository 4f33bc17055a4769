"""Tangents through an inference kernel. For y = W x + b, the tangent is W ẋ = f(ẋ) - f(0).

That needs no backward and no transposed weight. Each row of ẋ is first scaled
to the size of the layer's own inputs. Then it lies in the range of a kernel whose scale is fixed,
it is as large as its neighbours where the kernel picks a scale, and the bias cancels in 16 bits.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd import Function
from torch.func import debug_unwrap

from ..._directions.streams import working_dtype
from ..._packed import as_linear
from ..._private import outside_transforms
from ..._sizes import at_a_time
from ..duals import AllDirections, has_graph, plain, tensors_in, writable
from ..errors import is_out_of_memory
from .opaque import Opaque, typical_size, unpacked

EXACT = 0.01  # the relative error within which a map is affine, in 32 bits
ROUNDED = 0.3  # and within which it may be, if it rounds its inputs to as few as four bits
_PROBES = 16  # rows
_FEWEST = 2**19  # elements of a tangent that are sent through at a time
_LARGEST_BLOCK = 2**22  # elements of a weight that are read at a time


@dataclass
class Affine:
    """What a call's values showed: it maps each row of one operand by the same affine map."""

    input: int  # that operand
    any_rows: bool = True  # whether it takes inputs of other shapes too
    one_sided: bool = False  # whether its range leaves out most negative inputs, as after a GELU
    error: float = 0.0
    mixes: bool = True  # False if W is diagonal, as for a function that only rounds
    bias: int | None = None  # the operand that is added to the result, if any
    unread: tuple[int, ...] = ()  # operands that make no difference

    def covers(self, moving: Sequence[bool]) -> bool:
        """Whether the weight is frozen."""
        free = (self.input, self.bias, *self.unread)
        return all(slot in free for slot, moves in enumerate(moving) if moves)


class Kernel:
    """The weight of one call, which is known only by running the call. `result` is the call's."""

    def __init__(self, call: Opaque, affine: Affine, result: Tensor, traits: Any = None) -> None:
        self.traits = traits
        self.call, self._affine, self._results = call, affine, [result]
        self._operands = [plain(x) for x in call.operands]
        self._x = self._operands[affine.input]
        self.shape = torch.Size([result.shape[-1], self._x.shape[-1]])
        linear = as_linear(call.function, *call.arguments)
        self.packed = None if linear is None else linear[1]  # if it is one that we can read

    def run(self, x: Tensor, others: Mapping[int, Tensor] | None = None) -> Tensor:
        changed = {self._affine.input: x, **(others or {})}
        with torch.no_grad():
            operands = [changed.get(slot, operand) for slot, operand in enumerate(self._operands)]
            return unpacked(self.call.run(operands))

    def __call__(self, x: Tensor, bias: Tensor | None) -> Tensor:
        """The call's result, once. It is in autograd's graph if `x` or `bias` is."""
        if not (has_graph(x) or has_graph(bias)):
            return writable(self._results.pop())
        with outside_transforms():
            plain_bias = None if bias is None else debug_unwrap(bias)
            return _WithBackward.apply(self, self._results, debug_unwrap(x), plain_bias)

    def release(self) -> None:
        """Let go of the call's activations. A graph that is only read must not hold them."""
        del self.call, self._operands, self._x

    def tangent(self, dx: Tensor) -> Tensor:
        """The directions share calls."""
        return AllDirections.apply(lambda rows: [self.product(rows)], dx)[0]

    @cached_property
    def _sizes(self) -> tuple[Tensor, Tensor]:
        """The typical size of the inputs, and the largest."""
        typical = typical_size(self._x)
        return typical, self._x.max().maximum(-self._x.min()).maximum(typical)

    def product(self, x: Tensor) -> Tensor:
        """`x Wᵀ`, for bare rows of any size."""
        rows = x.reshape(-1, x.shape[-1]).to(working_dtype(x))
        typical, largest = self._sizes
        scales = rows.norm(dim=1) / (typical * rows.shape[1] ** 0.5)
        scales = scales.maximum(rows.amax(1).maximum(-rows.amin(1)) / largest)[:, None]
        # A direction that begins at a later layer is still zero. A GPU would stall to find out.
        live = (
            scales[:, 0].nonzero()[:, 0]
            if rows.is_cpu
            else torch.arange(len(rows), device=x.device)
        )
        result = rows.new_zeros(len(rows), self.shape[0])
        # A kernel may dequantise for each call, so calls are never smaller than the weight.
        height = max(at_a_time(_FEWEST, rows) // max(self.shape), min(self.shape))
        for part in live.split(height) if len(live) else ():
            result.index_copy_(0, part, self.difference(rows.index_select(0, part), scales[part]))
        return result.view(*x.shape[:-1], result.shape[1])

    def difference(self, rows: Tensor, scales: Tensor) -> Tensor:
        """scales · (f(rows / scales) - f(0)), in one call."""
        scaled = rows.new_empty(len(rows) + 1, rows.shape[1])
        torch.div(rows, scales.where(scales > 0, 1.0), out=scaled[:-1])
        scaled[-1] = 0
        if self._affine.one_sided:
            ahead, behind = self._on_rows(torch.cat([scaled, -scaled]).relu_()).tensor_split(2)
            return (ahead - behind)[:-1].mul_(scales)
        outputs = self._on_rows(scaled)
        return outputs[:-1].sub_(outputs[-1].clone()).mul_(scales)

    def _on_rows(self, rows: Tensor) -> Tensor:
        x, count = self._x, len(rows)
        if self._affine.any_rows and x.ndim > 1:
            blocks = [rows.to(x.dtype).view(*[1] * (x.ndim - 2), *rows.shape)]
        else:
            padded = F.pad(rows, (0, 0, 0, -count % x.shape[:-1].numel()))
            blocks = list(padded.to(x.dtype).view(-1, *x.shape))
        outputs = [self.run(block).reshape(-1, self.shape[0]) for block in blocks]
        if sum(map(len, outputs)) < count:
            raise ValueError(f"`{self.call.name}` does not give a row for each row.")
        return (outputs[0] if len(outputs) == 1 else torch.cat(outputs))[:count].to(rows.dtype)

    def columns(self) -> Iterator[Tensor]:
        """The rows of Wᵀ, a block at a time, from running the kernel on the identity."""
        (outputs, inputs), x = self.shape, self._x
        height = max(_LARGEST_BLOCK // max(outputs, inputs), 1)
        for ones in torch.arange(inputs, device=x.device).split(height):
            yield self.product(x.new_zeros(len(ones), inputs).scatter_(1, ones[:, None], 1.0))

    def transposed(self, g: Tensor) -> Tensor:
        """`g W`."""
        if self.packed is not None:
            return g @ self.packed
        if not self._affine.mixes:
            return self.product(g)
        rows = g.reshape(-1, g.shape[-1])
        parts = [rows @ columns.T.to(rows) for columns in self.columns()]
        return torch.cat(parts, dim=1).view(*g.shape[:-1], self.shape[1])

    def probes(self) -> Tensor:
        """Fixed Gaussian rows, within the range of the inputs."""
        with outside_transforms():
            stream = torch.Generator().manual_seed(0)
            rows = torch.randn(2 * _PROBES, self.shape[1], generator=stream, device="cpu")
            typical, largest = self._sizes
            return rows.to(typical) * typical.minimum(largest / 3)


class _WithBackward(Function):
    """For a kernel that is in the model's head, which autograd runs through."""

    @staticmethod
    def forward(ctx: Any, kernel: Kernel, results: list[Tensor], *_: Any) -> Tensor:
        ctx.kernel = kernel
        return results.pop().detach()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[None, None, Tensor, Tensor | None]:
        bias = g.reshape(-1, g.shape[-1]).sum(0) if ctx.needs_input_grad[3] else None
        with outside_transforms():
            return None, None, ctx.kernel.transposed(g), bias


def relative_error(found: Tensor, expected: Tensor) -> float:
    return ((found - expected).norm() / expected.norm()).nan_to_num(torch.inf).item()


def _affine_error(kernel: Kernel, scale: float) -> float:
    """f(a) - f(b) against 2 f((a - b) / 2), and against the same rows in other places."""
    a, b = (scale * kernel.probes()).tensor_split(2)
    fa, fb, half = kernel.difference(torch.cat([a, b, (a - b) / 2]), a.new_ones(())).tensor_split(3)
    moved = kernel.difference(a.flip(0)[1:], a.new_ones(()))
    return max(relative_error(2 * half, fa - fb), relative_error(moved, fa.flip(0)[1:]))


def find_affine(call: Opaque, result: Any, moving: Sequence[bool]) -> Affine | None:
    """The affine map that `call` applies to rows, up to rounding. Call it outside `jvp`."""
    if not (isinstance(result, Tensor) and result.is_floating_point() and result.numel() > 1):
        return None
    operands = [plain(x) for x in call.operands]
    fits = [n for n, x in enumerate(operands) if x.ndim and x.shape[:-1] == result.shape[:-1]]
    if not fits or any(_routes(x, operands[fits[0]], result) for x in tensors_in(call.leaves)):
        return None
    alone = all(isinstance(call.operands[n], nn.Parameter) or result.ndim < 2 for n in fits[1:])
    for any_rows in (True, False)[not alone :]:
        for one_sided in (False, True):
            affine = Affine(fits[0], any_rows, one_sided)
            kernel = Kernel(call, affine, result)
            try:
                if _holds(kernel, affine, result.dtype) and not (
                    one_sided and _clips(call, affine, result)
                ):
                    _add_details(kernel, affine, operands, moving)
                    return affine
            except Exception as error:  # a kernel that was built for one shape may raise anything
                if is_out_of_memory(error):
                    raise
                break
        else:
            break
    return None


def _routes(other: Tensor, x: Tensor, result: Tensor) -> bool:
    """Whether it may say which weights serve which rows of `x`, as experts' offsets or ids do.

    Probes move rows and change their number, so a kernel would then read out of bounds.
    """
    whole = other.dtype in (torch.int32, torch.int64) and not isinstance(other, nn.Parameter)
    if whole and other.ndim == 1:
        return len(other) not in (x.shape[-1], result.shape[-1]) or len(other) == x[..., 0].numel()
    return whole and other.ndim > 1 and other.shape[:-1].numel() == x.shape[:-1].numel()


def _holds(kernel: Kernel, affine: Affine, dtype: torch.dtype) -> bool:
    """A smooth function's error shrinks with its inputs. A rounding error does not."""
    affine.error = error = _affine_error(kernel, 1.0)
    negligible = error <= min(16 * torch.finfo(dtype).eps, 2 * EXACT)
    return error <= ROUNDED and (negligible or _affine_error(kernel, 1 / 8) >= error / 2)


def _clips(call: Opaque, affine: Affine, result: Tensor) -> bool:
    """Whether the negative inputs that it really gets are lost too, as they are in a ReLU."""
    x = plain(call.operands[affine.input])
    rows = x.reshape(-1, x.shape[-1])[: 2 * _PROBES].to(working_dtype(x))
    kernels = (Kernel(call, replace(affine, one_sided=side), result) for side in (True, False))
    found, true = (kernel.difference(rows, rows.new_ones(())) for kernel in kernels)
    return relative_error(found, true) > 3 * affine.error + EXACT


def _add_details(
    kernel: Kernel, affine: Affine, operands: list[Tensor], moving: Sequence[bool]
) -> None:
    outputs, inputs = kernel.shape
    if outputs == inputs:
        column = kernel.product(F.pad(kernel.probes()[:1, :1], (0, inputs - 1)))[0]
        affine.mixes = bool(column[1:].norm() > 1e-3 * column[0].abs())
    x = operands[affine.input]
    x = x[(slice(1),) * (x.ndim - 1)] if affine.any_rows else x
    for slot in (slot for slot, moves in enumerate(moving) if moves and slot != affine.input):
        operand, before = operands[slot], kernel.run(x.clone())
        shift = (typical_size(before) / 2).to(operand)
        change = kernel.run(x.clone(), {slot: operand + shift}) - before
        if not change.any():
            affine.unread += (slot,)
        elif operand.shape == (outputs,) and relative_error(change, shift.expand_as(change)) <= 0.1:
            affine.bias = slot
