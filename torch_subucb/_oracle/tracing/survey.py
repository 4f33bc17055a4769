"""One plain pass that learns how a closure uses the parameters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import Function
from torch.autograd.graph import saved_tensors_hooks

from ..._directions.batch import Params
from ..._directions.streams import working_dtype
from ..._directions.whitening import input_sums
from ..._private import base_of, tree_leaves, without_modes
from ..allocator import LARGE, make_room
from ..errors import HiddenUseError
from .interceptor import Args, Interceptor, Kwargs
from .layout import ATTENTION_ARGUMENTS, LOSSES, SOFTMAXES, Layout, Linear, bind, is_mixing
from .network import Exit, Layer, Network, identity_of
from .replay import Replay, full_precision
from .transforms import graph_leaves
from .wiring import Call, Wiring, has_weight, is_other_layer, is_weight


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
    pooled: list[int] = field(default_factory=list)  # weights that see one row for each example
    activations: Counter[int] = field(default_factory=Counter)  # how often each size occurred
    network: Network = field(default_factory=Network)
    lift_no_grad: bool = False


def add_input_sums(sums: dict[int, Tensor], index: int, x: Tensor, layout: Layout) -> None:
    with full_precision([x.device.type]):
        rows = x.reshape(-1, x.shape[-1]).to(working_dtype(x))
        new = input_sums(rows, layout.real(layout.grid(x), x.device))
    sums[index] = sums[index] + new if index in sums else new


def _nodes(args: Any) -> list[Any]:
    return [x.grad_fn for x in tree_leaves(args) if isinstance(x, Tensor)]


class _Surveyor(Interceptor):
    def __init__(self, params: Params, *, keep_graph: bool, lift_no_grad: bool) -> None:
        super().__init__(params, lift_no_grad=lift_no_grad)
        self.survey, self.layout, self.wiring = Survey(), Layout(), Wiring()
        self.keep_graph, self.alert = keep_graph, True
        self.other_uses: set[int] = set()  # anything but being the weight of `F.linear`
        self.weights: dict[int, int] = {}  # their bytes
        self._embeddings: set[int] = set()
        self._softmax: torch.Size | None = None
        self._written = 0  # bytes, since room was last made

    def stand_in(self, index: int) -> Tensor:
        self.other_uses.add(index)
        self.survey.depth.setdefault(index, len(self.weights))
        return self._passed(index)

    def _passed(self, index: int) -> Tensor:
        param = self.params[index]
        return param.view_as(param) if self.keep_graph else param.detach()

    def audited(self, tensor: Tensor) -> Tensor:
        try:
            return tensor if self.keep_graph else super().audited(tensor)
        except HiddenUseError:
            self.survey.hidden_use = True
            return tensor.detach()

    def call(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        self.layout.see(func, args, kwargs)
        self.wiring.see(func, args)
        if func is F.embedding:
            self.survey.reads_tokens = True
            self._embeddings.add(id(args[1]))
        if func in LOSSES:
            self.survey.activations[args[0].nbytes] |= 1
        elif func is F.scaled_dot_product_attention:
            named = bind(ATTENTION_ARGUMENTS, args, kwargs)
            self.wiring.see_scores([named["query"], named["key"]])
            self.wiring.see_values(named["value"])
        elif func in SOFTMAXES and args[0].ndim == 4:
            self.wiring.see_scores(args[:1])
            self._softmax = args[0].shape
        elif is_mixing(func, args, self._softmax):
            self.wiring.see_values(args[1])
            self._softmax = None
        if (layer := Linear.match(func, args, kwargs)) is not None:
            result = self._linear(layer)
        else:
            result = super().call(func, args, kwargs)
            if is_other_layer(func, args):
                self._other_layer(result, (*args, *kwargs.values()))
        return result

    def note(self, result: Any) -> None:
        self.layout.note(result)

    def call_function(self, function: type[Function], apply: Callable[..., Any], args: Args) -> Any:
        result = apply(*args)
        with without_modes():
            layer = Linear.fused(args)
            if layer is not None and layer.is_consumed_in(result):
                self._record(layer, _nodes((layer.x, layer.weight)), result, len(layer.weight))
            elif has_weight(args):
                self._other_layer(result, args)
        return result

    def _other_layer(self, result: Any, args: Args) -> None:
        self.wiring.add(result, Call(_nodes(args)))
        for weight in filter(is_weight, args):
            base = base_of(weight)
            self.weights[id(weight if base is None else base)] = weight.nbytes

    def _linear(self, linear: Linear) -> Tensor:
        x, index = self.swap(linear.x), self.position(linear.weight)
        if index is None or linear.transposed:
            weight = self.swap(linear.weight)
        else:
            weight = self._passed(index)
            self.survey.depth.setdefault(index, len(self.weights))
            add_input_sums(self.survey.input_sums, index, x.detach(), self.layout)
        # The graph's small nodes break up what is freed, so even the layers' outputs add up.
        self._written = self._written * (self._written < LARGE) + linear.output_bytes
        make_room(self._written, x.device)
        output = linear(x, weight, self.swap(linear.bias))
        self._record(linear, _nodes((x, weight)), output, output.shape[-1])
        self.survey.activations[output.nbytes] += 1
        return output

    def _record(self, linear: Linear, sources: list[Any], result: Any, outputs: int) -> None:
        x, index = linear.x, self.position(linear.weight)
        call = Call(sources, inputs=x.shape[-1], outputs=outputs)
        if any(_nodes(result)):
            call.exit = Exit(list(linear.weight.shape), identity_of(linear.weight, index))
            call.output_grid = self.layout.locate(x)[0]
        call.grid = self.layout.enter_hidden_layer(x)
        if index is not None:
            bias = self.position(linear.bias)
            call.layer = Layer(index, bias, call.inputs, outputs, linear.transposed)
            call.layer.tied = id(linear.weight) in self._embeddings
            self.survey.pooled += [index] * (call.grid[1] == 1)
        self.wiring.add(result, call)
        self.weights[id(linear.weight)] = linear.weight.nbytes


def survey_closure(
    replay: Replay, params: Params, *, differentiable: bool
) -> tuple[Tensor, Survey]:
    """The loss, and what its evaluation showed.

    For a `differentiable` closure autograd records which parameters lead to the loss. It is
    given no activations to keep, and the graph is only read, never run.
    """

    def run() -> tuple[tuple[Tensor, _Surveyor], Interceptor, bool]:
        lift = replay.lift_no_grad or not differentiable
        mode = _Surveyor(params, keep_graph=differentiable, lift_no_grad=lift)
        with saved_tensors_hooks(lambda _: None, lambda _: torch.empty(0)):
            loss = replay.loss(mode)
        return (loss, mode), mode, not loss.requires_grad

    loss, surveyor = replay.differentiate(run) if differentiable else run()[0]
    survey = surveyor.survey
    used: Collection[int] = surveyor.touched
    if differentiable:
        leaves = graph_leaves(loss)
        # With no graph, the forward-mode pass has the last word.
        used = [index for index, param in params.items() if id(param) in leaves] or used or params
        survey.network = surveyor.wiring.network(loss, {i: params[i] for i in used})
    else:
        survey.hidden_use |= not used
        used = params if survey.hidden_use else used
    survey.used, survey.lift_no_grad = sorted(used), replay.lift_no_grad
    linear = set(used) - surveyor.other_uses
    survey.input_sums = {i: sums for i, sums in survey.input_sums.items() if i in linear}
    survey.layers, survey.weight_bytes = len(surveyor.weights), sum(surveyor.weights.values())
    return loss.detach().clone(), survey
