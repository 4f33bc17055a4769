"""The pass that looks at a closure."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from .._oracle.allocator import LARGE, make_room
from .._oracle.duals import Args, Kwargs, has_graph, tensors_in
from .._oracle.errors import HiddenUseError
from .._oracle.kernels.affine import Kernel
from .._oracle.kernels.examine import Verdict, runs_backward
from .._oracle.kernels.opaque import Opaque
from .._oracle.layout import Layout
from .._oracle.linear import Linear, is_other_layer, is_sum, is_weight
from .._oracle.mode import Mode
from .._oracle.names import learn_names, place_of
from .._oracle.operators import LOSSES
from .._oracle.passes.handler import Handler
from .._oracle.structure import Layer, Output
from .blocks import Blocks
from .weights import WeightBytes
from .wiring import Call, Wiring, nodes_of


class Surveyor(Handler):
    """If it `follows` the parameters, autograd records which of them lead to the loss."""

    def __init__(self, *, follows: bool) -> None:
        self.follows = self.surveys = follows
        self.layout, self.wiring, self.weights = Layout(), Wiring(), WeightBytes()
        self.hidden_use = self.reads_tokens = False
        self.input_sums: dict[int, Tensor] = {}
        self.other_uses: set[int] = set()  # anything but being the weight of `F.linear`
        self.pooled: list[int] = []  # weights that see one row for each example
        self.activations = Counter[int]()  # how often each size occurred
        self.roots: dict[nn.Module, None] = {}  # the modules that the closure itself called
        self.blocks = Blocks()
        self.kernels: dict[str, None] = {}
        self.blockers: list[tuple[Any, str]] = []  # a node or a parameter's id, and what stopped it
        self._backwards: dict[Any, bool] = {}
        self._embeddings: set[int] = set()
        self._linear_result: Any = None  # its node
        self._written = 0  # bytes, since room was last made

    def parameter(self, mode: Mode, index: int) -> Tensor:
        self.other_uses.add(index)
        return self._passed(mode, index)

    def _passed(self, mode: Mode, index: int) -> Tensor:
        param = mode.params[index]
        return param.view_as(param) if self.follows else param.detach()

    def attached(self, mode: Mode, tensor: Tensor) -> Tensor:
        try:
            return tensor if self.follows else super().attached(mode, tensor)
        except HiddenUseError:
            self.hidden_use = True
            return tensor.detach()

    def linear(self, mode: Mode, layer: Linear) -> Tensor:
        x, index = mode.swap(layer.x), mode.position(layer.weight)
        if index is None or layer.transposed:
            weight = mode.swap(layer.weight)
        else:
            weight = self._passed(mode, index)
            self.layout.add_input_sums(self.input_sums, index, x.detach())
        # The graph's small nodes break up what is freed, so even the layers' outputs add up.
        self._written = self._written * (self._written < LARGE) + layer.output_bytes
        make_room(self._written, x.device)
        result = layer(x, weight, mode.swap(layer.bias))
        call = self._record(mode, layer, [x.grad_fn, getattr(weight, "grad_fn", None)], result)
        if isinstance(weight, Kernel):
            call.verdict, self.kernels[mode.frames[-1].name] = weight.verdict, None
            weight.release()
        self.activations[result.nbytes] += 1
        self._linear_result = id(result)
        return result

    def fused_linear(self, mode: Mode, layer: Linear, call: Opaque) -> Any:
        """Such a function is taken for an output layer and its loss if it returns less."""
        if not self.follows or mode.stopped:
            return NotImplemented
        call = call.swapped(mode.swap)
        result, size = call.run(call.operands), layer.x.shape[:-1].numel() * layer.outputs
        if any(x.numel() >= size for x in tensors_in([result])):
            return NotImplemented
        if output := self._record(mode, layer, [layer.x.grad_fn, None], result).output:
            output.fused = True
        return result

    def _record(self, mode: Mode, layer: Linear, sources: list[Any], result: Any) -> Call:
        x, index = layer.x, mode.position(layer.weight)
        call = self._call(mode, sources)
        call.inputs, call.outputs = x.shape[-1], layer.outputs
        call.transposed, call.bias = layer.transposed, mode.position(layer.bias)
        if any(nodes_of([result])):
            name = mode.frames[-1].name
            call.output = Output(list(layer.weight.shape), layer.identity(index), name=name)
            call.output_grid = self.layout.locate(x)[0]
        call.grid = self.layout.enter_hidden_layer(x)
        if index is not None:
            call.layer = Layer(index, call.bias, call.inputs, call.outputs, layer.transposed)
            call.layer.tied = id(layer.weight) in self._embeddings
            self.pooled += [index] * (call.grid[1] == 1)
        self.wiring.add(result, call)
        self.weights.add(layer.weight, mode.frames[-1].module)
        return call

    def _call(self, mode: Mode, sources: list[Any]) -> Call:
        inside = any(frame.is_block for frame in mode.frames)
        return Call(sources, mode.frames[1:], blocks_before=len(self.blocks.names) - inside)

    def _lookup(self, mode: Mode, weight: Tensor, result: Tensor) -> None:
        call = self._call(mode, [weight.grad_fn])
        call.is_lookup, call.grid, call.outputs = True, self.layout.grid(result), weight.shape[1]
        self.wiring.add(result, call)

    def _other_layer(self, mode: Mode, args: Any, result: Any) -> None:
        self.wiring.add(result, self._call(mode, nodes_of(args)))
        for weight in filter(is_weight, args):
            self.weights.add(weight, mode.frames[-1].module)

    def opaque(self, mode: Mode, call: Opaque, verdict: Verdict) -> Any:
        operands = call.operands
        if not any(map(has_graph, operands)):
            return super().opaque(mode, call, verdict)
        if verdict.backward is not None:
            result = call.run(operands)
            if not self._has_backward(call, result):
                self.wiring.forward_only |= dict.fromkeys(filter(None, nodes_of([result])), verdict)
        else:  # a sum of nothing joins it to the graph
            link: Any = sum(x[None][:0].sum() for x in operands if has_graph(x))
            result = call.with_floats(lambda x: x + link.to(x))
            self.wiring.forward_only |= dict.fromkeys(filter(None, nodes_of([result])), verdict)
        if any(map(is_weight, call.leaves)):
            self._other_layer(mode, call.leaves, result)
        return result

    def _has_backward(self, call: Opaque, result: Any) -> bool:
        """An inference kernel may define one that only raises. A loss is too large to try."""
        if (key := (call.name, call.signature)) not in self._backwards:
            is_loss = all(x.ndim < 2 for x in tensors_in([result]))
            self._backwards[key] = is_loss or runs_backward(call)
        return self._backwards[key]

    def attention(self, call: Kwargs) -> None:
        self.layout.see_attention(call)

    def blocked(self, mode: Mode, how: str, value: Any) -> None:
        for x in filter(has_graph, tensors_in([value])):
            self.blockers.append((x.grad_fn or id(x), f"{mode.frames[-1].name} {how} it"))

    def after(
        self, mode: Mode, func: Callable[..., Any], args: Args, kwargs: Kwargs, result: Any
    ) -> Any:
        is_linear, self._linear_result = id(result) == self._linear_result, None
        if func is F.embedding:
            self.layout.see_tokens(args[0], kwargs["padding_idx"])
            self.reads_tokens = True
            self._embeddings.add(id(args[1]))
            if args[1].grad_fn is not None:
                self._lookup(mode, args[1], result)
        elif func in LOSSES:
            self.activations[args[0].nbytes] |= 1
        elif is_sum(func, args):
            # Later passes may replace a sum, which works only where the closure takes the result.
            result = result.clone() if result is args[0] else result
            self.wiring.see_sum(result)
        if is_other_layer(func, args) and not is_linear:
            self._other_layer(mode, (*args, *kwargs.values()), result)
        elif isinstance(result, Tensor) and not result.is_floating_point():
            self.blocked(
                mode, f"makes whole numbers (`{getattr(func, '__name__', func)}`) of", args
            )
        self.layout.note(result)
        return result

    def enter(self, mode: Mode, module: nn.Module) -> None:
        if len(mode.frames) == 1 and module not in self.roots:
            self.roots[module] = None
            if place_of(module).name == type(module).__name__:
                learn_names(module)  # it may have gained modules since

    def block(self, mode: Mode, module: nn.Module, args: Args) -> None:
        self.blocks.add(module, mode.params)

    def leave(self, mode: Mode, result: Any) -> Any:
        self.wiring.see_result(mode.frames[-1], result)
        return result
