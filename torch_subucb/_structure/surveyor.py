"""The pass that looks at a closure."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._oracle.allocator import LARGE, make_room
from .._oracle.duals import Args, Kwargs, graph_leaves, has_graph, tensors_in
from .._oracle.errors import HiddenUseError
from .._oracle.findings import CallTraits
from .._oracle.kernels.affine import Kernel
from .._oracle.kernels.examine import runs_backward
from .._oracle.kernels.opaque import Opaque
from .._oracle.layout import Layout
from .._oracle.linear import Linear, is_other_layer, is_sum, is_weight
from .._oracle.names import Frame
from .._oracle.operators import LOSSES, SCATTERS
from .._oracle.passes.base import BlockCall, Pass, Scene
from .._oracle.structure import Layer, Output
from .blocks import Blocks
from .weights import WeightBytes
from .wiring import Call, Wiring, nodes_of


class Surveyor(Pass):
    """If it `follows` the parameters, autograd records which of them lead to the loss."""

    def __init__(self, scene: Scene, *, follows: bool) -> None:
        self.follows = self.graphs = follows
        super().__init__(scene)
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
        self._written = 0  # bytes, since the heap was last trimmed

    def parameter(self, index: int) -> Tensor:
        self.other_uses.add(index)
        return self._passed(index)

    def _passed(self, index: int) -> Tensor:
        param = self.params[index]
        return param.view_as(param) if self.follows else param.detach()

    def attached(self, tensor: Tensor) -> Tensor:
        try:
            return tensor if self.follows else super().attached(tensor)
        except HiddenUseError:
            self.hidden_use = True
            return tensor.detach()

    def linear(self, layer: Linear) -> Tensor:
        x, index = self.swap(layer.x), self.position(layer.weight)
        if index is None or layer.transposed:
            weight = self.swap(layer.weight)
        else:
            weight = self._passed(index)
            self.layout.add_input_sums(self.input_sums, index, x.detach())
        # The graph's small nodes break up what is freed, so even the layers' outputs add up.
        self._written = self._written * (self._written < LARGE) + layer.output_bytes
        make_room(self._written, x.device)
        result = layer(x, weight, self.swap(layer.bias))
        call = self._record(layer, [x.grad_fn, getattr(weight, "grad_fn", None)], result)
        if isinstance(weight, Kernel):
            call.traits, self.kernels[self.frames[-1].name] = weight.traits, None
            weight.release()
        self.activations[result.nbytes] += 1
        self._linear_result = id(result)
        return result

    def fused_linear(self, layer: Linear, call: Opaque) -> Any:
        """Such a function is taken for an output layer and its loss if it returns less."""
        if not self.follows or self.stopped:
            return NotImplemented
        call = call.swapped(self.swap)
        result, size = call.run(call.operands), layer.x.shape[:-1].numel() * layer.outputs
        if any(x.numel() >= size for x in tensors_in([result])):
            return NotImplemented
        if output := self._record(layer, [layer.x.grad_fn, None], result).output:
            output.fused = True
        return result

    def _record(self, layer: Linear, sources: list[Any], result: Any) -> Call:
        x, index = layer.x, self.position(layer.weight)
        call = self._call(sources)
        call.inputs, call.outputs = x.shape[-1], layer.outputs
        if (module := self.frames[-1].module) is not None:  # `nn.MultiheadAttention` does this
            owners = (x for x in module.children() if getattr(x, "weight", None) is layer.weight)
            call.owners = [Frame(x, self.findings.names.of(x).name) for x in owners]
        call.transposed, call.bias = layer.transposed, self.position(layer.bias)
        if any(nodes_of([result])):
            name = self.frames[-1].name
            call.output = Output(
                list(layer.weight.shape), name if index is None else index, name=name
            )
            call.weight = id(layer.weight) if layer.is_stored else name
            call.output_grid = self.layout.locate(x)[0]
        call.grid = self.layout.enter_hidden_layer(x)
        if index is not None:
            call.layer = Layer(index, call.bias, call.inputs, call.outputs, layer.transposed)
            call.layer.tied = id(layer.weight) in self._embeddings
            self.pooled += [index] * (call.grid[1] == 1)
        self.wiring.add(result, call)
        self.weights.add(layer.weight, self.frames[-1].module)
        return call

    def _call(self, sources: list[Any]) -> Call:
        inside = any(frame.is_block for frame in self.frames)
        return Call(sources, self.frames[1:], blocks_before=len(self.blocks.names) - inside)

    def _lookup(self, weight: Tensor, result: Tensor) -> None:
        call = self._call([weight.grad_fn])
        call.is_lookup, call.grid, call.outputs = True, self.layout.grid(result), weight.shape[1]
        self.wiring.add(result, call)

    def _other_layer(self, args: Any, result: Any) -> None:
        self.wiring.add(result, self._call(nodes_of(args)))
        for weight in filter(is_weight, args):
            self.weights.add(weight, self.frames[-1].module)

    def opaque(self, call: Opaque, traits: CallTraits) -> Any:
        operands = call.operands
        if not any(map(has_graph, operands)):
            return super().opaque(call, traits)
        if traits.backward is not None:
            result = call.run(operands)
            if not self._has_backward(call, result):
                self.wiring.forward_only |= dict.fromkeys(filter(None, nodes_of([result])), traits)
        else:  # a sum of nothing joins it to the graph
            link: Any = sum(x[None][:0].sum() for x in operands if has_graph(x))
            result = call.with_floats(lambda x: x + link.to(x))
            self.wiring.forward_only |= dict.fromkeys(filter(None, nodes_of([result])), traits)
        if any(map(is_weight, call.leaves)):
            self._other_layer(call.leaves, result)
        return result

    def _has_backward(self, call: Opaque, result: Any) -> bool:
        """An inference kernel may define one that only raises. A loss is too large to try."""
        if (key := call.key(call.name)) not in self._backwards:
            is_loss = all(x.ndim < 2 for x in tensors_in([result]))
            self._backwards[key] = is_loss or runs_backward(call)
        return self._backwards[key]

    def attention(self, call: Kwargs) -> None:
        self.layout.see_attention(call)

    def note_drop(self, how: str, value: Any = None) -> None:
        super().note_drop(how, value)
        self._blocked(how, value)

    def _blocked(self, how: str, value: Any) -> None:
        for x in filter(has_graph, tensors_in([value])):
            self.blockers.append((x.grad_fn or id(x), f"{self.frames[-1].name} {how} it"))

    def after(self, func: Callable[..., Any], args: Args, kwargs: Kwargs, result: Any) -> Any:
        is_linear, self._linear_result = id(result) == self._linear_result, None
        if func is F.embedding:
            self.layout.see_tokens(args[0], kwargs["padding_idx"])
            self.reads_tokens = True
            self._embeddings.add(id(args[1]))
            if args[1].grad_fn is not None:
                self._lookup(args[1], result)
        elif func in LOSSES:
            self.activations[args[0].nbytes] |= 1
        elif func in SCATTERS and len(args) == 3 and torch.is_tensor(args[1]):
            if has_graph(args[2]) and (token := self.layout.placeholder(args[1])) is not None:
                self.wiring.see_placement(args[2], token)
        elif is_sum(func, args):
            # Later passes may replace a sum, which works only where the closure takes the result.
            result = result.clone() if result is args[0] else result
            self.wiring.see_sum(result)
        if is_other_layer(func, args) and not is_linear:
            self._other_layer((*args, *kwargs.values()), result)
        elif isinstance(result, Tensor) and not result.is_floating_point():
            self._blocked(f"makes whole numbers (`{getattr(func, '__name__', func)}`) of", args)
        self.layout.note(result)
        return result

    def enter(self, module: nn.Module) -> None:
        if self.follows or self.findings.names.of(module).root == id(module):
            self.roots[module] = None
            self.classifier().learn_names(module)

    def block(self, call: BlockCall) -> Any:
        self.blocks.add(call.module, self.findings.names.of(call.module), self.params)
        with self.paused():
            inputs = set(nodes_of((call.args, call.kwargs)))
        result = call.watched()
        with self.paused():
            leaves = [graph_leaves(node, inputs) for node in nodes_of([result])]
        self.blocks.reads[call.name].update(*leaves)
        return result

    def leave(self, result: Any) -> Any:
        self.wiring.see_result(self.frames[-1], result)
        return result
