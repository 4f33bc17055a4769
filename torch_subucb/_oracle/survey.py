"""One plain pass that learns how a closure uses the parameters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from .._directions.batch import Params
from .._directions.streams import working_dtype
from .._directions.whitening import input_sums
from .errors import HiddenUseError
from .interceptor import Args, Interceptor, Kwargs, graph_leaves
from .layout import LOSSES, Layout, Linear
from .replay import Replay, full_precision, scalar_loss


@dataclass
class Survey:
    """What the pass saw. Parameters are named by index."""

    used: list[int] = field(default_factory=list)
    hidden_use: bool = False
    input_sums: dict[int, Tensor] = field(default_factory=dict)  # of weights only `F.linear` reads
    depth: dict[int, int] = field(default_factory=dict)  # linear layers run before the first use
    layers: int = 0
    weight_bytes: int = 0
    reads_tokens: bool = False
    lengths: dict[int, int] = field(default_factory=dict)  # input rows per example, if they line up
    loss_rows: int = 0  # per example; 0 if the loss cannot be told apart by example
    lane_bytes: int = 0  # about what one more direction adds to a forward-mode pass


def add_input_sums(sums: dict[int, Tensor], index: int, x: Tensor, layout: Layout) -> None:
    with full_precision([x.device.type]):
        new = input_sums(x.reshape(-1, x.shape[-1]).to(working_dtype(x)), layout.mask(x))
    sums[index] = sums[index] + new if index in sums else new


def lane_bytes(activations: Counter[int]) -> int:
    """The memory of one tangent, from how often each activation size occurred.

    A size that recurs belongs to a layer, which holds a few such at a time. Those that occur once,
    the logits above all, are alive together at the end.
    """
    recurring = max((size for size, count in activations.items() if count > 1), default=0)
    return max(4 * recurring, sum(size for size, count in activations.items() if count == 1))


class _Surveyor(Interceptor):
    def __init__(self, params: Params, *, keep_graph: bool) -> None:
        super().__init__(params)
        self.survey, self.layout, self.keep_graph = Survey(), Layout(), keep_graph
        self.activations: Counter[int] = Counter()
        self.other_uses: set[int] = set()  # anything but being the weight of `F.linear`
        self.unaligned: set[int] = set()
        self.in_this_batch: set[int] = set()
        self.layers = 0
        self.weights: dict[int, int] = {}

    def stand_in(self, index: int) -> Tensor:
        self.other_uses.add(index)
        self.survey.depth.setdefault(index, self.layers)
        return self._passed(index)

    def _passed(self, index: int) -> Tensor:
        return self.params[index] if self.keep_graph else self.params[index].detach()

    def audited(self, tensor: Tensor) -> Tensor:
        try:
            return tensor if self.keep_graph else super().audited(tensor)
        except HiddenUseError:
            self.survey.hidden_use = True
            return tensor.detach()

    def call(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        self.layout.see(func, args, kwargs)
        self.survey.reads_tokens |= func is F.embedding
        if func in LOSSES:
            self._see_loss(args[0])
        layer = Linear.match(func, args, kwargs)
        if layer is None:
            return super().call(func, args, kwargs)
        index = None if layer.transposed else self.position(layer.weight)
        if index is None:
            output = super().call(func, args, kwargs)
        else:
            x = self.swap(layer.x)
            self._see_weight(index, x.detach())
            output = layer(x, self._passed(index), self.swap(layer.bias))
        self.layers += 1
        self.weights[id(layer.weight)] = layer.weight.nbytes
        self.survey.layers = max(self.survey.layers, self.layers)
        self.activations[output.nbytes] += 1
        return output

    def _see_weight(self, index: int, x: Tensor) -> None:
        self.survey.depth.setdefault(index, self.layers)
        add_input_sums(self.survey.input_sums, index, x, self.layout)
        length = self.layout.length(x)
        if length is None or index in self.in_this_batch:
            self.unaligned.add(index)
        else:
            self.survey.lengths[index] = length
        self.in_this_batch.add(index)

    def _see_loss(self, prediction: Tensor) -> None:
        if self.layout.splits(prediction):
            self.survey.loss_rows = len(prediction) // self.layout.examples
        self.activations[prediction.nbytes] |= 1
        self.layout, self.in_this_batch, self.layers = Layout(), set(), 0


def survey_closure(
    replay: Replay, params: Params, *, differentiable: bool
) -> tuple[Tensor, Survey]:
    """The loss, and what its evaluation showed.

    For a `differentiable` closure autograd records which parameters lead to the loss. It is
    given no activations to keep, and the graph is only read, never run.
    """
    surveyor = _Surveyor(params, keep_graph=differentiable)
    with saved_tensors_hooks(lambda _: None, lambda _: torch.empty(0)):
        loss = scalar_loss(surveyor.swap(replay(surveyor.active())))
    survey = surveyor.survey
    used: Collection[int] = surveyor.touched
    if differentiable:
        leaves = graph_leaves(loss)
        # With no graph, as under `no_grad`, the forward-mode pass has the last word.
        used = [index for index, param in params.items() if id(param) in leaves] or used or params
    else:
        survey.hidden_use |= not used
        used = params if survey.hidden_use else used
    survey.used = sorted(used)
    linear = set(used) - surveyor.other_uses
    survey.input_sums = {i: sums for i, sums in survey.input_sums.items() if i in linear}
    survey.lengths = {i: n for i, n in survey.lengths.items() if i in linear - surveyor.unaligned}
    survey.lane_bytes = lane_bytes(surveyor.activations)
    survey.weight_bytes = sum(surveyor.weights.values())
    return loss.detach().clone(), survey
