"""One call of a linear layer, however it was written, and which of the calls are outputs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._private import base_of
from .allocator import make_room
from .duals import Args, is_packed
from .kernels.affine import Kernel
from .operators import ADDITIONS, OTHER_LAYERS, PRODUCTS
from .structure import Output

FROM_WEIGHTS = "_from_weights"  # tags a tensor made of weights alone, or names what it transposes


@dataclass
class Linear:
    """`x Wᵀ + bias`, or `x W + bias` if `transposed`, as in GPT-2."""

    x: Tensor
    weight: Any  # a matrix, or a `Kernel`
    bias: Tensor | None
    transposed: bool = False
    is_stored: bool = field(init=False)  # whether `weight` is a matrix that the model holds

    def __post_init__(self) -> None:
        self.is_stored = is_weight(self.weight)

    @property
    def outputs(self) -> int:
        return self.weight.shape[self.transposed]

    @property
    def output_bytes(self) -> int:
        return self.x.shape[:-1].numel() * self.outputs * self.x.element_size()

    def __call__(self, x: Tensor, weight: Any, bias: Tensor | None = None) -> Tensor:
        make_room(self.output_bytes, x.device, x.shape[-1])
        if isinstance(weight, Kernel):
            return weight(x, bias)
        if not self.transposed:
            return F.linear(x, weight, bias)
        return x @ weight if bias is None else torch.addmm(bias, x, weight)

    def tangent(self, dx: Tensor, weight: Any) -> Tensor:
        return weight.tangent(dx) if isinstance(weight, Kernel) else self(dx, weight)


def is_weight(x: Any) -> bool:
    """Whether it is a matrix of weights, a view of one, or a quantised one."""
    if not isinstance(x, Tensor) or x.ndim < 2:
        return False
    quantised = is_packed(x) or x.dtype in (torch.uint8, torch.int8)
    return quantised or isinstance(x, nn.Parameter) or isinstance(base_of(x), nn.Parameter)


def is_other_layer(func: Callable[..., Any], args: Args) -> bool:
    return func in OTHER_LAYERS or (func in PRODUCTS and any(map(is_weight, args)))


def is_sum(func: Callable[..., Any], args: Args) -> bool:
    """Whether it adds two tensors of one size, as a write joins a residual stream."""
    both = func in ADDITIONS and len(args) == 2 and all(torch.is_tensor(x) and x.ndim for x in args)
    return both and args[0].numel() == args[1].numel()


class OutputFinder:
    """Follows a structure's outputs as the closure runs."""

    def __init__(self, outputs: Sequence[Output]) -> None:
        self._outputs, self.shapes = outputs, {tuple(output.shape) for output in outputs}
        self._uses = Counter[int]()
        self._joins = self._size = 0

    def find(self, layer: Linear, weight: int | str) -> Output | None:
        """To be asked of each linear layer that has one of the `shapes` and that moves."""
        wanted = list(layer.weight.shape), weight
        for number, output in enumerate(self._outputs):
            if (output.shape, output.weight) == wanted:
                self._uses[number] += 1
                return None if self._uses[number] % (output.hidden_uses + 1) else output
        return None

    def is_fused(self, layer: Linear) -> bool:
        """Whether a function that takes this layer's operands may hold the output layer."""
        return any(x.fused and tuple(x.shape) == layer.weight.shape for x in self._outputs)

    def expect(self, layer: Linear, joins: int) -> None:
        """To be told of every linear layer: after how many additions the output is complete."""
        self._joins = joins
        if joins:
            self._size = layer.x.shape[:-1].numel() * layer.outputs

    def is_last_join(self, func: Callable[..., Any], args: Args) -> bool:
        """To be asked of every other operator."""
        if self._joins and is_sum(func, args) and args[0].numel() == self._size:
            self._joins -= 1
            return self._joins == 0
        return False
