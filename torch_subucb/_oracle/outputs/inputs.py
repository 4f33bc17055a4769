"""The inputs of hidden layers, in the form in which they reach the model's output.

A change u wᵀ of a weight moves its layer's output by u (w·x). So the input that stands for a token
is its own x; for an example, the mean of its tokens' x; and for a layer that makes attention's
values, x averaged as attention averages it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._directions.batch import Params
from ..._directions.streams import working_dtype
from ..._private import without_transforms
from ..differentiator import Differentiator
from ..rules.attention import attention_weights, query_blocks
from ..tangents import Tangents
from ..tracing.constants import is_marked
from ..tracing.interceptor import Args, Kwargs
from ..tracing.layout import ATTENTION_ARGUMENTS, SOFTMAXES, Grid, Layout, Linear, bind, is_mixing
from ..tracing.network import Layer, Network
from ..tracing.replay import full_precision
from ..tracing.transforms import plain

Shape = tuple[int, ...]


def example_means(rows: Tensor, real: Tensor) -> Tensor:
    """From (examples, tokens, ...) to (examples, ...), leaving out padding."""
    weights = real.to(rows) / real.sum(1, keepdim=True).clamp_min(1)
    return (weights[:, None] @ rows.flatten(2)).view(len(rows), *rows.shape[2:])


def attended(x: Tensor, weights: Callable[[slice], Tensor], shape: Shape, groups: int) -> Tensor:
    """(examples, queries, groups, n): `x` under the mean attention weights of each group.

    `weights(queries)` is a block of the weights, whose whole has the given `shape`.
    """
    result = x.new_empty(len(x), shape[2], groups, x.shape[2])
    for queries in query_blocks(shape):
        # Keys beyond the layer's own tokens come first: they are a cache or a prefix.
        block = weights(queries)[..., shape[3] - x.shape[1] :]
        block = block.unflatten(1, (groups, -1)).mean(2).transpose(1, 2).flatten(1, 2)
        result[:, queries] = (block.to(x) @ x[:, : block.shape[2]]).unflatten(1, (-1, groups))
    return result


def _merges(layer: Layer, x: Tensor) -> bool:
    """DoRA multiplies an adapter's factors by passing the identity matrix through them."""
    return layer.down is not None and x.shape == (layer.inputs, layer.inputs) and not is_marked(x)


class InputWatcher(Differentiator):
    """Calls `take_input` at each use of one of the network's hidden layers."""

    def __init__(
        self, params: Params, tangents: Tangents, network: Network, *, lift_no_grad: bool
    ) -> None:
        super().__init__(params, tangents, lift_no_grad=lift_no_grad)
        self.network, self.layout = network, Layout({x.width for x in network.hidden})
        first_weights = (x.weight if x.down is None else x.down for x in network.hidden)
        self._numbers = {index: number for number, index in enumerate(first_weights)}
        self._values: list[tuple[int, Tensor]] = []  # layers waiting for their attention
        self._softmax: torch.Size | None = None  # the shape of a hand-written attention's weights
        self.watched |= SOFTMAXES

    def take_input(self, number: int, grid: Grid, real: Tensor, rows: Callable[[], Tensor]) -> None:
        """`rows()` is (examples, tokens, groups, n), with one token unless it is by token."""
        raise NotImplementedError

    def after_attention(self, number: int, output: Tensor) -> Tensor:
        return output

    def linear(self, layer: Linear) -> Tensor:
        if not self.stopped:
            grid = self.layout.enter_hidden_layer(layer.x)
            number = self._numbers.get(self.position(layer.weight))  # type: ignore[arg-type]
            if number is not None and not _merges(self.network.hidden[number], layer.x):
                with without_transforms():
                    x = plain(layer.x).reshape(*grid, -1)
                if self.network.hidden[number].groups:
                    self._values.append((number, x))
                else:
                    self._take(number, grid, x.device, lambda: x[:, :, None])
        return super().linear(layer)

    def call(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        result = super().call(func, args, kwargs)
        if not self._values:
            return result
        if func is F.scaled_dot_product_attention:
            named = bind(ATTENTION_ARGUMENTS, args, kwargs).items()
            call = {name: plain(x) if isinstance(x, Tensor) else x for name, x in named}
            shape = (*result.shape[:3], call["key"].shape[2])
            return self._attention(result, partial(attention_weights, call), shape)
        if is_mixing(func, args, self._softmax):
            weights, self._softmax = plain(args[0]), None
            return self._attention(result, lambda rows: weights[:, :, rows], weights.shape)
        if func in SOFTMAXES and result.ndim == 4:
            self._softmax = result.shape
        return result

    def note(self, result: Any) -> None:
        self.layout.note(result)

    def _attention(
        self, output: Tensor, weights: Callable[[slice], Tensor], shape: Shape
    ) -> Tensor:
        values, self._values = self._values, []
        for number, x in values:
            if len(x) == shape[0] and x.shape[1] <= shape[3]:
                mixed = partial(attended, x, weights, shape, self.network.hidden[number].groups)
                self._take(number, (shape[0], shape[2]), x.device, mixed)
                output = self.after_attention(number, output)
        return output

    def _take(
        self, number: int, grid: Grid, device: torch.device, tokens: Callable[[], Tensor]
    ) -> None:
        real = plain(self.layout.real(grid, device))

        def rows() -> Tensor:
            x = tokens()
            if self.network.hidden[number].by_token:
                return x
            return example_means(x.to(working_dtype(x)), real)[:, None]

        with without_transforms(), full_precision([device.type]):
            self.take_input(number, grid, real, rows)
